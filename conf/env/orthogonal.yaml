_target_: experiments.benchmarks.problems.orthogonal
num_arms: 2
gap: 0.25  # between the last arm and each of the others
noise_scale: 1.0
