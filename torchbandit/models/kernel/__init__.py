"""A kernel beside the linear part, an effect per arm and an offset per batch, for results as they come."""
