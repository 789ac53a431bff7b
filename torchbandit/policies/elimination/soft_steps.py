"""The steps of Soft BLAE, as functions of tensors. docs/soft-blae.md says what each one guarantees.

Shapes: `arms` are `[runs, K, d]`, values for each arm `[runs, K]`, and values for each run `[runs]`.
"""

import torch
from torch import Tensor

from torchbandit._linalg import matvec, take_arms
from torchbandit._memory import chunks
from torchbandit.design import optimal_design
from torchbandit.models.ridge import Ridge
from torchbandit.policies.parts.allocation import best_among

# A price is linear in the gap beyond this many of the smallest gaps that the batches tell apart.
KNEE = 24.0
# After a batch, no arm in play has a variance above this many times its price.
SLACK = 2.0
DESIGN_TOL = 0.03


def batch_size(first: Tensor, last: Tensor, batch: Tensor, count: int) -> Tensor:
    """The size of `batch`, of `count` that are numbered from 1, on BLAE's grid from `first` to `last`.

    Each size is the same multiple of the root of the one before.
    """
    end = 0.5 ** (count - 1)
    way_left = (0.5 ** (batch.to(last.dtype) - 1) - end) / (1 - end) if count > 1 else 0
    return last * (first / last) ** way_left


def price(gaps: Tensor, floor: Tensor, finest: Tensor) -> Tensor:
    """What a pull of each arm costs the design: `floor` `[runs]`, plus a Huber function of the gap.

    `gaps` are in units of the width that one pull leaves, and `finest` `[runs]` is the last batch's floor.
    """
    return gaps * gaps.minimum(KNEE * finest.sqrt()[:, None]) + floor[:, None]


def priced_design(
    known: Ridge, prices: Tensor, budget: Tensor, in_play: Tensor, solver: str = "autograd"
) -> tuple[Tensor, Tensor]:
    """The real pulls that add most to log det of what is `known`, and whose prices add up to `budget`.

    Returns them, and the design's gap `[runs]`. A budget of the arms' rank leaves no arm in play with
    a variance above 1 + gap times its price.
    """
    designs = []
    for part in chunks(len(prices), 16 * known.arms[0].numel()):
        # In these coordinates, what is known is the identity: a ridge.
        points = known.arms[part] @ known.whitener[part] / prices[part, :, None].sqrt()
        designs.append(optimal_design(points, 1 / budget[part], "D", solver, DESIGN_TOL, mask=in_play[part]))
    weights, gap = torch.cat([one.weights for one in designs]), torch.cat([one.gap for one in designs])
    return budget[:, None] * weights / prices, gap


def whole_pulls(pulls: Tensor, floored: Ridge, prices: Tensor, in_play: Tensor) -> tuple[Tensor, Tensor]:
    """Round `pulls` down, and then up one arm at a time, until no variance exceeds `SLACK` prices.

    `floored` is what is known with the pulls rounded down. Returns the counts, and the largest ratio
    `[runs]` of a variance to its price. Rounding all up would double a small batch, with bad arms.
    """
    arms, whitener, counts = floored.arms, floored.whitener, pulls.floor()
    ratios = floored.widths().square() / prices * in_play
    while (short := (ratios.amax(-1) > SLACK) & (counts < pulls).any(-1)).any():
        arm = best_among(ratios, counts < pulls)[:, None]
        counts = counts.scatter_add(-1, arm, short[:, None].to(counts.dtype))
        # Sherman and Morrison's update, on the square root.
        point = (take_arms(arms, arm) @ whitener)[:, 0] * short[:, None]
        reach, norm = matvec(whitener, point), (1 + point.square().sum(-1, keepdim=True)).sqrt()
        ratios = ratios - (matvec(arms, reach) / norm).square() / prices * in_play
        whitener = whitener - (reach / (norm * (norm + 1)))[:, :, None] * point[:, None]
    return counts.long(), ratios.amax(-1)


def multiplier(num_arms: int, rank: Tensor, log_risk: float) -> Tensor:
    """How many widths, at unit noise, a fixed design's estimate errs at most, except with chance e^-log_risk.

    It is the better of a union over the signed arms and a bound on the whole vector of errors.
    """
    by_arms = (2 * (log_risk + torch.full_like(rank, 2 * num_arms).log())).sqrt()
    return by_arms.minimum(pooled_multiplier(rank, log_risk))


def pooled_multiplier(dim: Tensor, log_risk: float) -> Tensor:
    """The bound on the norm of a sub-Gaussian vector. Pooling l batches takes l times the rank for `dim`."""
    return dim.sqrt() + (2 * log_risk) ** 0.5
