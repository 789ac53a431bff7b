"""Models of the mean reward of each arm in a context. Each is a function of a dict of tensors."""
