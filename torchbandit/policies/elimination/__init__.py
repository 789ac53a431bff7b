"""Policies that explore by an optimal design and drop arms for good."""
