"""Policies that fit a network to the rewards."""
