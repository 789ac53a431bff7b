"""Policies that plan from a `Posterior`."""
