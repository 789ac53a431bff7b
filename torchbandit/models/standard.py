"""Standard units, in which nothing depends on the units that a user chose."""

import torch
from torch import Tensor


def standardize(arms: Tensor) -> tuple[Tensor, Tensor]:
    """Columns of mean 0 and variance 1 `[runs, K, d]`, and their factors `[runs, d]`; 0 if constant."""
    if len(arms) > 1 and arms.stride(0) == 0:
        features, slopes = standardize(arms[:1])
        return features.expand_as(arms), slopes.expand(len(arms), -1)
    size = arms.abs().amax(-2, keepdim=True).clamp_min(torch.finfo(arms.dtype).tiny)
    centred = arms / size
    centred -= centred.mean(-2, keepdim=True)
    spread = centred.square().mean(-2, keepdim=True).sqrt()
    factor = torch.where(spread > 64 * torch.finfo(arms.dtype).eps, 1 / spread, 0.0)
    # The first arm well away from the mean fixes the sign, so that a reversed column changes nothing.
    first = (centred.abs() > 0.371 * spread).byte().argmax(-2, keepdim=True)
    factor = factor * centred.gather(-2, first).sign()
    return snap(centred.mul_(factor)), (factor / size)[:, 0]


def snap(values: Tensor) -> Tensor:
    """Drop the last digits, through which the units as given would otherwise decide ties."""
    return (values * 2.0**32).round_().div_(2.0**32)
