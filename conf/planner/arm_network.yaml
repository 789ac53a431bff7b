# @package _global_
planner:
  _target_: torchbandit.planners.ArmNetwork
  hidden: 32  # the width of the network
rehearse: auto  # true trains it in its Gaussian prior, false on the true means; auto asks if the prior fits
