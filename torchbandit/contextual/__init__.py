"""Batched bandits that see a context in every round: rules, the policies that make them, and logs."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
