# @package _global_
planner:
  _target_: torchbandit.planners.ArmNetwork
  hidden: 32  # the width of the network
rehearse: true  # false trains it on the true means, as any other planner is
