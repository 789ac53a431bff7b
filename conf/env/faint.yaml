_target_: experiments.benchmarks.problems.faint
num_arms: 30
dim: 4
length: 0.1  # of theta; the arms are those of sphere
noise_scale: 1.0
