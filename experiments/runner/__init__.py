"""Running simulations: one under Hydra, or a grid of them with a cache."""
