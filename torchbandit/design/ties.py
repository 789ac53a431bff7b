"""Choices that rounding does not decide. It varies with the threads, and grids are full of ties."""

import torch
from torch import Tensor

# Scores this close, as a share of their size, are tied. The floor is for scores that are 0 but for rounding.
_TOLERANCE, _FLOOR = 1e-7, 1e-13


def scramble(index: Tensor) -> Tensor:
    """A fixed number in (0, 1] that looks random, for each entry of `index`."""
    return index.double().add(1).sin_().abs_().mul_(43758.5453).frac_().clamp_min_(1e-9)


def scramble_for(like: Tensor) -> Tensor:
    """`scramble` of the positions along the last axis of `like`."""
    return scramble(torch.arange(like.shape[-1], device=like.device))


def highest(scores: Tensor, count: int) -> Tensor:
    """The indices of the `count` highest `scores` `[K]`, ascending. Ties go by `scramble`."""
    if not count:
        return torch.zeros(0, dtype=torch.int64, device=scores.device)
    last = scores.max() if count == 1 else scores.topk(count, sorted=False).values.min()
    near = (scores >= last - _margin(last)).nonzero()[:, 0]
    priority = scramble(near) + (scores[near] > last + _margin(last))
    return near[priority.topk(count).indices].sort().values


def ranking(scores: Tensor) -> Tensor:
    """The indices of `scores` `[K]`, highest first. Ties go by `scramble`."""
    values, order = scores.sort(descending=True)
    level = (-values.diff(prepend=values[:1]) > _margin(values)).cumsum(0)
    return order[(level + scramble(order)).argsort()]


def _margin(scores: Tensor) -> Tensor:
    return _TOLERANCE * scores.abs().nan_to_num(posinf=0) + _FLOOR
