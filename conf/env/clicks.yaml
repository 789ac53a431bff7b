defaults:
  - override /policy@_global_.policy: neural_ensemble
  - override /network@_global_.network: two_layers

_target_: torchbandit.envs.clicks
num_arms: 10
dim: 10
rate: 0.02  # of clicks under uniform play
effect: 0.5  # the sd that the context gives the log odds
per_arm: false  # true gives each arm its own features
availability: 1.0  # the chance that an arm can be played in a round
