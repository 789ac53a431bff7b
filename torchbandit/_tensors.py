"""Turn what users pass into checked tensors. Each error says where the bad entry is."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Squares of larger numbers, summed over a horizon, would overflow.
LARGEST_MAGNITUDE = 1e100


def working_dtype(device: torch.device) -> torch.dtype:
    """float64, or a refusal of a device that lacks it."""
    _refuse_mps(device)
    return torch.float64


def as_real(name: str, values: Any, device: torch.device | None = None) -> Tensor:
    """A finite tensor in the dtype given; lists and scalars become float64 or int64."""
    if not isinstance(values, Tensor):
        try:
            array = np.asarray(values)
            dtype = np.float64 if array.dtype == np.longdouble else array.dtype.newbyteorder("=")
            values = torch.from_numpy(np.require(array, dtype, ["C", "W"]))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of real numbers") from error
    _refuse_mps(values.device if device is None else torch.device(device))
    if values.is_complex():
        raise ValueError(f"{name} must be real, not {values.dtype}")
    if values.is_floating_point() and values.numel():
        stored = _stored(values.detach())
        low, high = torch.aminmax(stored)
        if not -LARGEST_MAGNITUDE <= float(low) <= float(high) <= LARGEST_MAGNITUDE:
            reject(name, stored, ~stored.isfinite(), "must be finite")
            reject(name, stored, stored.abs() > LARGEST_MAGNITUDE, "is too large: rescale it")
    return values if device is None else values.to(device)


def as_arms(arms: Any, name: str = "arms") -> Tensor:
    """Arms `[K, d]` or `[runs, K, d]`, still in the dtype given."""
    arms = as_real(name, arms)
    if arms.ndim not in (2, 3) or 0 in arms.shape:
        raise ValueError(
            f"{name} must have shape [K, d] or [runs, K, d], none of them 0, not {[*arms.shape]}"
        )
    return arms


def is_tracked(values: Any) -> bool:
    """Whether anything differentiates `values`. `requires_grad` tells only of the innermost transform."""
    if not isinstance(values, Tensor):
        return False
    while not values.requires_grad and torch._C._functorch.is_functorch_wrapped_tensor(values):
        values = torch._C._functorch.get_unwrapped(values)
    return bool(values.requires_grad)


def in_working_dtype(values: Tensor) -> Tensor:
    """Convert to float64. Arms that runs share stay shared."""
    if values.dtype == torch.float64 or is_tracked(values):
        return values.double()
    return _stored(values).double().expand(values.shape)


def as_values(
    name: str, values: Any, shape: Sequence[int], device: torch.device, *, broadcast: bool = False
) -> Tensor:
    """Finite float64 values of exactly this shape, or with `broadcast`, expanded to it."""
    values, shape = in_working_dtype(as_real(name, values, device)), tuple(shape)
    if values.shape == shape:
        return values
    if broadcast and values.shape == shape[len(shape) - values.ndim :]:
        return values.expand(shape)
    raise ValueError(f"{name} must have shape {[*shape]}, not {[*values.shape]}")


def as_counts(
    name: str, counts: Any, shape: Sequence[int], device: torch.device, *, broadcast: bool = False
) -> Tensor:
    """Whole numbers of at least 0 as int64, shaped as in `as_values`."""
    values = as_values(name, counts, shape, device, broadcast=broadcast).detach()
    bad = (values < 0) | (values > 2**53) | (values != values.round())
    reject(name, values, bad, "must be a whole number from 0 to 2^53")
    return values.long()


def reject(name: str, values: Tensor, bad: Tensor, rule: str) -> None:
    """Raise for the first entry of `values` that `bad` marks."""
    if bad.any():
        index = bad.nonzero()[0].tolist()
        raise ValueError(f"{name}{index or ''} is {values[tuple(index)].item():g}, but {rule}")


def _refuse_mps(device: torch.device) -> None:
    if device.type == "mps":
        raise ValueError("the device 'mps' has no float64, in which torchbandit computes; use 'cpu'")


def _stored(values: Tensor) -> Tensor:
    """The one slice behind a tensor whose first axis is expanded."""
    return values[:1] if values.ndim > 1 and values.stride(0) == 0 else values
