defaults:
  - _self_
  - env: uniform
  - planner: arm_network
  - override hydra/job_logging: none

horizon: 100000
batches: 5
objective: regret  # or best: the shortfall of the recommendation
vary: {}  # values to draw from at each step, as in +vary.batches=[5,8] +vary.env.dim=[5,10]
steps: 2000
minutes: null  # ends the training sooner, if the steps would take longer
runs: 48  # fresh instances in each step
learning_rate: 0.01
held_out: 500  # instances on which the planner is played, ten times in a training
resume: null  # the planner.pt of an interrupted training, whose settings then apply
seed: 0
device: cpu  # or cuda, cuda:1

hydra:
  job:
    name: train
    chdir: false
  run:
    dir: outputs/train_${training_name:}_${now:%m%d-%H%M%S}
  sweep:
    dir: outputs/train_sweep_${now:%m%d-%H%M%S}
  hydra_logging:
    formatters:
      simple:
        format: "%(message)s"
  help:
    app_name: python -m experiments.train
    header: |
      Train a planner on the gradient of regret, for example: env=gaussian planner=arm_network batches=8
    template: |
      ${hydra.help.header}
      planner= is arm_network, soft_blae or soft_blae_features, and env= is any with fixed arms.
      Either may be a file in your own conf/. These settings can be changed, as in env.dim=10:

      $CONFIG
