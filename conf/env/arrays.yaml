_target_: torchbandit.envs.arrays
path: ???  # a .npz file with arms, and theta or means; or a .npy file of arms
theta: null  # a file of theta, if path has neither
means: null  # or a file of the mean rewards
noise: gaussian  # or heavy_tailed; or bernoulli, if the means are probabilities
noise_scale: 1.0
