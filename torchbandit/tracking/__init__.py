"""Loggers for `simulate`, and a reader of stored results. Each imports its library when it is used."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
