"""Elimination on a design: what PhaElimD, E4 and the three contextual algorithms share."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbandit._options import choice
from torchbandit.design import optimal_design
from torchbandit.design.approximate import SOLVERS
from torchbandit.models.ridge import Ridge
from torchbandit.policies.parts.confidence import RidgePolicy


def survivors(means: Tensor, widths: Tensor, in_play: Tensor) -> Tensor:
    """The arms in play whose upper bound reaches the best lower bound in play. All are `[..., K]`."""
    floor = (means - widths).masked_fill(~in_play, -math.inf).amax(-1, keepdim=True)
    return in_play & (means + widths >= floor)


class EliminationPolicy(RidgePolicy):
    """A policy that explores by an optimal design on the arms in play, and drops arms for good."""

    def __init__(
        self, arms: Any, horizon: int, *, seed: int, regularization: float, noise_scale: float, solver: str
    ) -> None:
        super().__init__(arms, horizon, seed=seed, regularization=regularization, noise_scale=noise_scale)
        self.solver = choice("solver", solver, SOLVERS)

    def _design(self) -> Tensor:
        """The D-optimal weights `[..., K]`. Without a ridge they are also G-optimal."""
        design = optimal_design(self._given_arms, solver=self.solver, mask=self.in_play)
        self.stats["design_gap"] = design.gap
        return design.weights

    def _radius(self, at_unit_noise: float) -> float:
        """A paper's multiplier of the widths, at our noise scale.

        However small the noise, it must cover the ridge's bias, at most sqrt(lambda) for |theta| <= 1.
        """
        return max(self.noise_scale * at_unit_noise, math.sqrt(self.regularization))

    def _eliminate(self, estimate: Ridge, widths: Tensor, played: Tensor) -> None:
        """Drop arms by `widths` `[..., K]` or `[..., 1]`, in the runs that `played` `[...]` marks."""
        kept = survivors(estimate.means(), widths, self.in_play)
        self.in_play = torch.where(played[..., None], kept, self.in_play)

    def _design_variance(self, estimate: Ridge, planned: Tensor) -> Tensor:
        """A bound `[..., 1]` on the squared width of every arm in play, after `planned` `[...]` pulls.

        It is d / planned if the design was played. If the batch was cut short, or other arms were
        pulled, it is the true maximum, so that no arm is dropped on evidence never gathered.
        """
        largest = estimate.widths().masked_fill(~self.in_play, 0).amax(-1).square()
        return largest.maximum(self.arms.shape[-1] / planned)[..., None]
