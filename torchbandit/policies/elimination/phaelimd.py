"""Phased elimination with D-optimal design (Esfandiari et al., 2021), at the rates T^(1 - 2^-l).

It follows the code of Ren, Jin and Xu (2024), which the BLAE paper used. One departure: each design
is solved to optimality within the span of the arms in play, so arms off its support get no pull.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchbandit._options import choice, number, positive
from torchbandit.design.approximate import SOLVERS
from torchbandit.models.ridge import Ridge
from torchbandit.models.totals import Totals
from torchbandit.policies.base import Policy
from torchbandit.policies.elimination.steps import design_weights, design_width, eliminate, scaled_radius
from torchbandit.policies.parts.allocation import best_among, round_up
from torchbandit.policies.parts.confidence import pooled_ridge
from torchbandit.policies.parts.schedule import phase_size


class PhaElimD(Policy):
    """A phase at rate n plays the design 2n times, then drops the arms that trail by more than 2 eps.

    The estimate uses all rounds so far, and eps = noise_scale * sqrt(d log(K T^2) / n).

    Args:
        regularization: the ridge, lambda.
        noise_scale: the sub-Gaussian scale of the noise.
        solver: "autograd" or "newton".
    """

    def __init__(
        self,
        arms: Any,
        horizon: int,
        *,
        seed: int = 0,
        regularization: float = 1.0,
        noise_scale: float = 1.0,
        solver: str = "autograd",
    ) -> None:
        super().__init__(arms, horizon, seed=seed)
        self.regularization = positive("regularization", regularization)
        self.noise_scale = number("noise_scale", noise_scale, 0)
        self.solver = choice("solver", solver, SOLVERS)

    def plan(self) -> Tensor:
        return phase_counts(self, phase_size(self.horizon, self.batch_index + 1), self.solver)

    def update(self, batch: Totals) -> None:
        estimate, rate = pooled_ridge(self, self.regularization), phase_size(self.horizon, self.batch_index)
        width = phase_width(self, estimate, rate, self.noise_scale, self.regularization)
        self.in_play = eliminate(estimate, width, self.in_play, batch.counts.any(-1))

    def recommend(self) -> Tensor:
        return best_among(pooled_ridge(self, self.regularization).means(), self.in_play)


def phase_counts(policy: Policy, rate: Tensor, solver: str) -> Tensor:
    """The pulls `[runs, K]` of a phase at `rate` `[runs]`. The last arm in play gets all that remain."""
    size = torch.where(policy.in_play.sum(-1) == 1, policy.remaining, 2 * rate)
    return round_up(size[..., None] * design_weights(policy, solver))


def phase_width(policy: Policy, estimate: Ridge, rate: Tensor, noise_scale: float, ridge: float) -> Tensor:
    """eps `[runs, 1]`, after a phase at `rate` `[runs]`."""
    at_unit_noise = math.sqrt(2 * math.log(policy.arms.shape[-2] * policy.horizon**2))
    return scaled_radius(at_unit_noise, noise_scale, ridge) * design_width(estimate, policy.in_play, 2 * rate)
