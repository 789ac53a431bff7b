"""Planners: modules that choose a batch's real-valued pulls, and learn from the gradient of regret."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
