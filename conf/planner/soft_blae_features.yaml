# @package _global_
planner:
  _target_: torchbandit.planners.RelaxedSoftBLAE
  features:
    _target_: torchbandit.planners.FeatureNetwork
    width: 16  # the number of features
    hidden: 64
steps: 1500
runs: 32
