"""Phased elimination with D-optimal design (Esfandiari et al., 2021), at the rates T^(1 - 2^-l).

It follows the code of Ren, Jin and Xu (2024), which the BLAE paper used. One departure: each design
is solved to optimality within the span of the arms in play, so arms off its support get no pull.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchbandit.models.ridge import Ridge
from torchbandit.models.totals import Totals
from torchbandit.policies.elimination.steps import EliminationPolicy
from torchbandit.policies.parts.allocation import round_up
from torchbandit.policies.parts.schedule import phase_size


class PhaElimD(EliminationPolicy):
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
        super().__init__(
            arms, horizon, seed=seed, regularization=regularization, noise_scale=noise_scale, solver=solver
        )

    def plan(self) -> Tensor:
        alone = self.in_play.sum(-1) == 1
        size = torch.where(alone, self.remaining, 2 * self._rate(self.batch_index))
        return round_up(size[..., None] * self._design())

    def update(self, batch: Totals) -> None:
        self._end_phase(self._estimate(), batch.counts.any(-1))

    def _end_phase(self, estimate: Ridge, played: Tensor) -> None:
        variance = self._design_variance(estimate, 2 * self._rate(self.batch_index - 1))
        radius = self._radius(math.sqrt(2 * math.log(self.arms.shape[-2] * self.horizon**2)))
        self._eliminate(estimate, radius * variance.sqrt(), played)

    def _rate(self, batch_index: Tensor) -> Tensor:
        """n for the batch that follows `batch_index` `[...]` others."""
        return phase_size(self.horizon, batch_index + 1)
