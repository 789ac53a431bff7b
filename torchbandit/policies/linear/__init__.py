"""Optimism and Thompson sampling on a ridge estimate."""
