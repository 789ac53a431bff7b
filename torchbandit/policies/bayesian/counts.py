"""Whole counts under a cap per arm. Everywhere, `size` is `[runs]` and `room` is `[runs, K]`."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit._linalg import squared_norms, take_arms
from torchbandit.models.ridge import Ridge
from torchbandit.policies.parts.allocation import cut, growing_blocks, whole_counts


def scale_within(shares: Tensor, size: Tensor, room: Tensor) -> Tensor:
    """min(room, t * shares) `[runs, K]`, with the t that makes it add up to `size` if any does."""
    shares = shares / shares.sum(-1, keepdim=True).clamp_min(torch.finfo(shares.dtype).tiny)
    size, room = size.to(shares.dtype)[:, None], room.to(shares.dtype)
    if (size * shares <= room).all():
        return size * shares
    # Had the arms before each place in this order filled up, t would be its factor; the largest is right.
    order = (room / shares.clamp_min(1e-30)).argsort(dim=-1, stable=True)
    sorted_room = (room * (shares > 0)).gather(-1, order)
    others = shares.gather(-1, order).flip(-1).cumsum(-1).flip(-1)
    factors = (size - sorted_room.cumsum(-1) + sorted_room) / others.clamp_min(1e-30)
    return (factors.amax(-1, keepdim=True) * shares).minimum(room)


def apportion(shares: Tensor, size: Tensor, room: Tensor, generator: torch.Generator) -> Tensor:
    """Counts within one of `scale_within`, rounded without bias by systematic sampling."""
    return cut(whole_counts(scale_within(shares, size, room), generator).long().minimum(room), size)


def in_order(scores: Tensor, size: Tensor, room: Tensor) -> Tensor:
    """Counts that fill the arm with the highest score first, then the next."""
    order = scores.argsort(dim=-1, descending=True, stable=True)
    return torch.zeros_like(room).scatter_(-1, order, cut(room.gather(-1, order), size))


def level(issued: Tensor, size: Tensor, room: Tensor) -> tuple[Tensor, Tensor]:
    """Counts that level the pulls `issued` as far as `size` goes round; and who may have one more."""
    low, high = torch.zeros_like(size), issued.amax(-1) + size + 1

    def up_to(level: Tensor) -> Tensor:
        return (level[:, None] - issued).clamp_min(0).minimum(room)

    while (high - low > 1).any():
        middle = (low + high) // 2
        fits = up_to(middle).double().sum(-1) <= size
        low, high = middle.where(fits, low), high.where(fits, middle)
    return up_to(low), up_to(low + 1) - up_to(low)


def widest(
    features: Tensor, issued: Tensor, size: Tensor, room: Tensor, generator: torch.Generator
) -> Tensor:
    """Counts that go greedily where a linear prediction from `features` `[runs, K, d]` is least sure."""
    counts, design = torch.zeros_like(room), pad(features, (0, 1), value=1.0)
    # Ties are broken at random, since the order of a table is seldom innocent.
    jitter = 1 + 1e-6 * torch.rand(room.shape, generator=generator, dtype=design.dtype, device=design.device)
    for block in growing_blocks(size, growth=0.03):
        pulls, tried = (issued + counts).topk(max(1, int((issued + counts).count_nonzero(-1).max())))
        whitener = Ridge(take_arms(design, tried), pulls, design.new_zeros(pulls.shape)).whitener
        widths = squared_norms(design, whitener).sqrt_()
        counts += in_order(widths * jitter, block, room - counts)
    return counts
