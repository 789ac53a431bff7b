"""E4's allocation programme, as a G-optimal design."""

import math
import warnings

import torch
from torch import Tensor

from torchbandit._linalg import take_arms
from torchbandit._memory import chunks
from torchbandit._tensors import in_working_dtype
from torchbandit.design import optimal_design
from torchbandit.design.approximate import ConvergenceWarning, Design
from torchbandit.design.basis import find_basis

# Gaps below this share of the largest are ties, which would need infinitely many pulls.
_TIE = 1e-5
_TIGHT, _LOOSE = 1e-5, 1e-2
_NEWTON_ARMS, _NEWTON_STEPS = 512, 600


def cheapest_allocation(arms: Tensor, means: Tensor) -> Tensor:
    """The w `[runs, K]` with the least regret sum_i w_i D_i that has |x_i|^2 <= D_i^2 / 2 for all gaps D_i.

    The norm is that of (sum_j w_j x_j x_j^T)^-1, for arms `[runs, K, d]`; gaps are of `means` `[runs, K]`.
    The leader costs nothing, so its weight is infinite, which leaves of each arm the part z_i outside
    its direction. Shares of the regret are then a G-optimal design on the arms z_i / sqrt(D_i) for the
    targets sqrt(2) z_i / D_i, and the design's value is the regret.
    """
    parts = chunks(len(arms), 32 * arms[0].numel())
    return torch.cat([_allocate(arms[part], means[part]) for part in parts])


def _allocate(arms: Tensor, means: Tensor) -> Tensor:
    top, leader = means.max(-1, keepdim=True)
    unit = (top - means.amin(-1, keepdim=True)).clamp_min(math.sqrt(torch.finfo(means.dtype).tiny))
    gaps = ((top - means) / unit).clamp_min(_TIE)[..., None]
    rest = _outside_direction(_in_span(arms), leader)
    design = _g_design(rest / gaps.sqrt(), math.sqrt(2) * rest / gaps)
    weights = design.value[:, None] * design.weights / gaps[..., 0] / unit.square()
    return weights.scatter(-1, leader, math.inf)


def _g_design(arms: Tensor, targets: Tensor) -> Design:
    """The closest rival takes most of the regret, so the others' small shares want a tight tolerance.

    On a factorial table every arm ties at the optimum and Newton's method crawls, at a cost cubic in
    their number. So it gets few arms and few steps. Either way the constraints hold exactly.
    """
    if arms.shape[-2] <= _NEWTON_ARMS:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            design = optimal_design(
                arms, 0.0, "G", "newton", _TIGHT, targets=targets, max_steps=_NEWTON_STEPS
            )
        if (design.gap <= _LOOSE).all():
            return design
    return optimal_design(arms, 0.0, "G", "autograd", _LOOSE, targets=targets)


def _in_span(given: Tensor) -> Tensor:
    """The arms in coordinates of their span, judged at the precision given. The programme is the same."""
    arms = in_working_dtype(given)
    everything = torch.ones_like(arms[..., 0], dtype=torch.bool)
    return find_basis(arms, everything, arms.new_zeros(len(arms)), None, given.dtype).vectors(arms)


def _outside_direction(arms: Tensor, leader: Tensor) -> Tensor:
    """Turn the arm `leader` `[runs, 1]` onto the first axis and zero that axis, so no rounding is left."""
    direction = take_arms(arms, leader)
    turned = arms @ torch.linalg.qr(direction.mT, mode="complete").Q
    turned[..., 0] *= ~direction.any(-1)
    return turned.scatter(-2, leader[..., None].expand_as(direction), 0.0)
