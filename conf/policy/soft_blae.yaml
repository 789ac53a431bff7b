_target_: torchbandit.policies.SoftBLAE
shrink: 15.0  # no batch but the last has more than horizon / shrink pulls
exploration: 0.3  # higher makes arms that look bad cheaper to pull
delta: null  # null is 1 / horizon
noise_scale: null  # null is the environment's
theta_bound: 1.0
solver: autograd  # or newton
