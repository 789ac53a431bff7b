"""Problems whose gaps have a chosen size, which a worst case is taken over."""

from typing import Any

import torch

import torchbandit as tb
from torchbandit._options import number, whole


def faint(num_arms: int, dim: int, length: float, **common: Any) -> "tb.envs.Environment":
    """The instances of `sphere`, with theta shrunk to `length`."""
    length, full = number("length", length, 0, 1), tb.envs.sphere(num_arms, dim, **common)
    if full.noise == "bernoulli":
        raise ValueError("Bernoulli noise rescales the means, which would undo length; use another noise")
    return tb.envs.Environment(full.arms, length * full.means, full.noise_scale, noise=full.noise)


def orthogonal(num_arms: int, gap: float, **common: Any) -> "tb.envs.Environment":
    """Arms that tell nothing of each other. The last is better than the rest by `gap`."""
    arms = torch.eye(whole("num_arms", num_arms, 1, 1000), dtype=torch.float64, device="cpu")
    means = number("gap", gap, 0) * arms[-1]
    return tb.envs.from_instances(lambda _: (arms, means), **common)
