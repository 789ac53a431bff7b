"""The parts of `experiments.bench`, their instruments and their peers."""
