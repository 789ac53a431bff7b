"""Ways to turn scores and shares into whole counts."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad


def round_up(pulls: Tensor) -> Tensor:
    """The ceiling as int64, except that a float within rounding error of a whole number is that number."""
    slack = (1e-12 * pulls).clamp_max(1e-3)
    return (pulls - slack).ceil().clamp(0, 2**53).long()


def whole_counts(pulls: Tensor, generator: torch.Generator) -> Tensor:
    """Round `pulls` `[runs, K]` up or down without bias, and so their total too, by systematic sampling."""
    offset = torch.empty_like(pulls[:, :1]).uniform_(generator=generator)
    return pulls.floor() + pad((pulls.frac().cumsum(-1) + offset).floor(), (1, 0)).diff(dim=-1)


def apportion(shares: Tensor, size: Tensor) -> Tensor:
    """Counts `[..., K]` that add up to `size` `[...]`, each within 1 of its part by `shares` `[..., K]`."""
    reached = shares.cumsum(-1)
    reached = (reached / reached[..., -1:] * size.unsqueeze(-1)).round().long()
    return reached.diff(dim=-1, prepend=torch.zeros_like(reached[..., :1]))


def cut(counts: Tensor, budget: Tensor, first: Tensor | None = None) -> Tensor:
    """Cut counts `[..., K]` to `budget` `[...]`, serving arm `first` `[...]`, then by index."""
    if first is not None:
        served = torch.minimum(counts, only(first, budget, counts.shape[-1]))
        return served + cut(counts - served, budget - served.sum(-1))
    # In floats, since many huge counts would overflow int64; sums within a horizon are exact.
    total = counts.cumsum(-1, dtype=torch.float64).clamp_max(budget.unsqueeze(-1)).long()
    return total.diff(dim=-1, prepend=torch.zeros_like(total[..., :1]))


def only(arm: Tensor, pulls: Tensor, num_arms: int) -> Tensor:
    """`pulls` `[...]` on `arm` `[...]` and 0 elsewhere, `[..., K]`."""
    return pulls.new_zeros(*arm.shape, num_arms).scatter_(-1, arm.unsqueeze(-1), pulls.unsqueeze(-1))


def best_among(scores: Tensor, allowed: Tensor) -> Tensor:
    """The allowed arm `[...]` with the highest score; the lowest index on ties."""
    return scores.masked_fill(~allowed, -math.inf).argmax(-1)


def growing_blocks(size: Tensor, growth: float = 0.1) -> Iterator[Tensor]:
    """Split batches of `size` `[...]` into blocks: single pulls at first, then `growth` of those so far.

    An optimistic policy gives each block to one arm and shrinks its widths before the next.
    """
    filled, largest = 0, int(size.max())
    while filled < largest:
        block = max(1, int(growth * filled))
        yield (size - filled).clamp(0, block)
        filled += block
