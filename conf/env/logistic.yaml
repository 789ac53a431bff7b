_target_: torchbandit.envs.logistic
num_arms: 50
dim: 5
theta_norm: 3.0  # the log odds lie within plus and minus this
