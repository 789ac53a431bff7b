defaults:
  - override /policy@_global_.policy: neural_ensemble
  - override /network@_global_.network: two_layers

_target_: torchbandit.envs.contextual_linear
num_arms: 10
dim: 10
per_arm: false  # true gives each arm its own features
availability: 1.0  # the chance that an arm can be played in a round
noise: gaussian  # or bernoulli, heavy_tailed
noise_scale: 1.0
