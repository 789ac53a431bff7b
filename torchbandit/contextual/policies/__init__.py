"""The protocol and the algorithms. A policy pairs a model with a way to explore."""
