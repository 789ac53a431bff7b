_target_: torchbandit.policies.Learned
checkpoint: null  # the planner.pt that python -m experiments.train wrote
batches: null  # null is those of its training
noise_scale: null  # null is the environment's
