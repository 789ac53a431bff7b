"""Batched bandits and optimal experimental design in PyTorch.

The public interface is what `__all__` lists here and in each subpackage. The modules behind those
names are private.
"""

import lazy_loader

__version__ = "0.1.0"
# The names are those of __init__.pyi. Lazy, so that `torchbandit --help` answers without loading torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
