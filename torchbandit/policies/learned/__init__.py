"""The policy that plays a planner: asking it, and reading its checkpoint."""
