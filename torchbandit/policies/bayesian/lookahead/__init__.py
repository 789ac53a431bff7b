"""Lookahead: each batch minimises its own expected regret plus the regret expected after it."""
