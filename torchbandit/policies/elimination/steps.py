"""Elimination on a design: what PhaElimD, E4 and the three contextual algorithms share."""

import math

import torch
from torch import Tensor

from torchbandit.design import optimal_design
from torchbandit.models.ridge import Ridge
from torchbandit.policies.base import Policy


def survivors(means: Tensor, widths: Tensor, in_play: Tensor) -> Tensor:
    """The arms in play whose upper bound reaches the best lower bound in play. All are `[..., K]`."""
    floor = (means - widths).masked_fill(~in_play, -math.inf).amax(-1, keepdim=True)
    return in_play & (means + widths >= floor)


def eliminate(estimate: Ridge, widths: Tensor, in_play: Tensor, played: Tensor) -> Tensor:
    """`in_play` `[..., K]` after a test by `widths` `[..., K or 1]`, in the runs that `played` `[...]`."""
    return torch.where(played[..., None], survivors(estimate.means(), widths, in_play), in_play)


def design_weights(policy: Policy, solver: str) -> Tensor:
    """The D-optimal, and so G-optimal, weights `[..., K]` of the arms in play. Notes the gap in `stats`."""
    design = optimal_design(policy._given_arms, solver=solver, mask=policy.in_play)
    policy.stats["design_gap"] = design.gap
    return design.weights


def scaled_radius(at_unit_noise: float, noise_scale: float, regularization: float) -> float:
    """A paper's multiplier of the widths, at our noise scale.

    However small the noise, it must cover the ridge's bias, at most sqrt(lambda) for |theta| <= 1.
    """
    return max(noise_scale * at_unit_noise, math.sqrt(regularization))


def design_width(estimate: Ridge, in_play: Tensor, planned: Tensor) -> Tensor:
    """A bound `[..., 1]` on the width of every arm `in_play` `[..., K]`, after `planned` `[...]` pulls.

    It is sqrt(d / planned) if the design was played. If the batch was cut short, or other arms were
    pulled, it is the true maximum, so that no arm is dropped on evidence never gathered.
    """
    largest = estimate.widths().masked_fill(~in_play, 0).amax(-1).square()
    return largest.maximum(estimate.arms.shape[-1] / planned)[..., None].sqrt()
