"""The start of a policy that learns its features, when nothing yet tells one arm from another."""

import math

import torch
from torch import Tensor

MOST_FIRST_ARMS = 4096


def compares_arms(pulls: Tensor) -> bool:
    """Whether the `pulls` `[K]` so far cover two arms, or the only one: the least to learn from."""
    return int(pulls.count_nonzero()) >= min(2, len(pulls))


def needs_spread(pulls: Tensor, size: Tensor, horizon: int) -> bool:
    """Whether to spread the batch of `size` that follows `pulls` `[K]`.

    Small batches are spread for sqrt(horizon) rounds, or until every arm is pulled. A network that has
    seen only a few arms takes their range of rewards for the whole, and never looks further.
    """
    early = pulls.sum() + size <= math.isqrt(horizon)
    return not compares_arms(pulls) or bool(early and not pulls.all())


def spread_evenly(pulls: Tensor, size: Tensor, generator: torch.Generator) -> Tensor:
    """Counts `[K]`: `size` pulls shared evenly among random arms that have no `pulls` `[K]` yet."""
    order = torch.randperm(len(pulls), generator=generator, device=pulls.device)
    chosen = order[pulls[order] == 0][:MOST_FIRST_ARMS]
    extra = torch.arange(len(chosen), device=pulls.device) < size % len(chosen)
    return torch.zeros_like(pulls).scatter_(0, chosen, size // len(chosen) + extra)
