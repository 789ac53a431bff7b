"""What several test files share."""

from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

ROOT = Path(__file__).resolve().parents[1]
DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]


def public_table(name):
    """A public data set that is kept outside the repository; skips the test without it."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.is_file():
        pytest.skip(f"{name} is not available")
    return path


def _checked(operation, args, kwargs):
    result = operation(*args, **(kwargs or {}))
    strays = [leaf for leaf in tree_leaves(result) if getattr(leaf, "is_meta", False)]
    assert not strays, f"{operation} made a tensor without device="
    return result


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _checked(operation, args, kwargs)


class _Functions(TorchFunctionMode):
    def __torch_function__(self, operation, types, args=(), kwargs=None):
        return _checked(operation, args, kwargs)


@contextmanager
def no_default_device():
    """Stands in for a GPU: a tensor made on the default device, not its inputs', fails the test."""
    with torch.device("meta"), _Operations(), _Functions():
        yield
