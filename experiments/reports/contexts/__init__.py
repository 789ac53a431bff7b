"""The parts of `experiments.contexts`."""
