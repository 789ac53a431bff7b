"""Which device `device=` stands for. A GPU is tried before it is trusted."""

import sys
from collections.abc import Callable
from typing import Any

import torch

from torchbandit._options import suggest
from torchbandit._tensors import working_dtype

# Numbers in the arms of all runs. Below this, launching a GPU's kernels should cost more than they save.
SMALLEST_FOR_GPU = 10**6


def choose_device(name: Any, size: Callable[[], int]) -> torch.device:
    """`size` counts the numbers in the arms. It is called only if there is a choice."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() and _gpu_suits(size()) else "cpu")
    if str(name).partition(":")[0] == "mps":
        working_dtype(torch.device("mps"))  # Refuses it, and says why.
    if name == "cpu":
        return torch.device("cpu")
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0)]
    present = ["cuda", *gpus] if gpus else []
    if name not in present:
        raise ValueError(f"device {name!r} is not available here; {suggest(name, ['auto', 'cpu', *present])}")
    if fault := _fault_of(torch.device(name)):
        raise ValueError(f"device {name!r} does not work ({fault}); use device=cpu")
    return torch.device(name)


def _gpu_suits(size: int) -> bool:
    if size < SMALLEST_FOR_GPU:
        print("note: using the CPU, since this problem is small; device=cuda takes the GPU", file=sys.stderr)
        return False
    if fault := _fault_of(torch.device("cuda")):
        print(f"note: using the CPU, since the GPU does not work ({fault})", file=sys.stderr)
    return not fault


def _fault_of(device: torch.device) -> str | None:
    """Why `device` cannot draw, multiply and factorise in float64, as every simulation does."""
    try:
        generator = torch.Generator(device)
        rows = torch.randn(8, 2, generator=generator, dtype=torch.float64, device=device)
        torch.linalg.cholesky_ex(rows.mT @ rows).L.cpu()  # The copy waits for errors that come late.
    except Exception as error:  # A driver, a build and a missing library each raise their own kind.
        return str(error).strip().partition("\n")[0] or type(error).__name__
    return None
