_target_: torchbandit.policies.BLAE
regularization: 1.0
delta: null  # null is 1 / horizon
exploration_rate: null  # null is the share of arms still active
noise_scale: null  # null is the environment's
theta_bound: 1.0
criterion: D  # or G
solver: autograd  # or newton
width_scale: 1.0  # multiplies the thresholds; below 1 gives up the guarantee
batches: null  # null is the paper's grid; or a number, or a list of sizes
