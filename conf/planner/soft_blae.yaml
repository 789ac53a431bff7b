# @package _global_
planner:
  _target_: torchbandit.planners.RelaxedSoftBLAE
steps: 300
learning_rate: 0.03
