"""The policy that plays a planner: asking it, rounding its pulls, and reading its checkpoint."""
