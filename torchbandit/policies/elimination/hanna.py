"""Algorithm 3 of "Contexts can be Cheap" (Hanna, Yang and Fragouli, 2023), reduced to fixed arms.

The paper eliminates within a net of (6T)^d parameters, each standing for the average of the arms it
would pick. On fixed arms that average is one of the arms, so we eliminate among the arms and never
build the net. Its size stays in the threshold. docs/reproduction.md lists how gaps in the text are read.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchbandit._options import choice, number
from torchbandit.design.approximate import SOLVERS
from torchbandit.models.ridge import Ridge
from torchbandit.models.totals import Totals
from torchbandit.policies.base import Policy
from torchbandit.policies.elimination.steps import design_weights, design_width, eliminate, scaled_radius
from torchbandit.policies.parts.allocation import best_among, round_up
from torchbandit.policies.parts.confidence import failure_chance, pooled_ridge
from torchbandit.policies.parts.schedule import phase_size

# Least squares within the span of the arms, as a ridge this small beside their squared entries.
_VANISHING_RIDGE = 1e-10


class Hanna(Policy):
    """Phased elimination by least squares on each batch alone, in 2 log2 log2 T batches and a last one.

    Args:
        delta: the chance that a confidence bound fails; by default 1 / horizon.
        noise_scale: the sub-Gaussian scale of the noise.
        width_scale: multiplies the threshold. Below 1 it gives up the guarantee.
        solver: "autograd" or "newton".
    """

    def __init__(
        self,
        arms: Any,
        horizon: int,
        *,
        seed: int = 0,
        delta: float | None = None,
        noise_scale: float = 1.0,
        width_scale: float = 1.0,
        solver: str = "autograd",
    ) -> None:
        super().__init__(arms, horizon, seed=seed)
        self.noise_scale = number("noise_scale", noise_scale, 0)
        self.solver = choice("solver", solver, SOLVERS)
        self.regularization = _VANISHING_RIDGE * (
            float(torch.linalg.vector_norm(self.arms, math.inf)) ** 2 or 1.0
        )
        self.phases = max(1, math.ceil(2 * math.log2(math.log2(max(self.horizon, 2)))))
        log_net = self.arms.shape[-1] * math.log(6 * self.horizon)
        log_risk = math.log(self.phases) + log_net - math.log(failure_chance(delta, self.horizon))
        # Half the threshold, since an arm goes when it trails by two widths.
        radius = scaled_radius(5 * math.sqrt(log_risk), self.noise_scale, self.regularization)
        self.radius = radius * number("width_scale", width_scale, 0)

    def plan(self) -> Tensor:
        size = torch.where(self.batch_index < self.phases, self._length(self.batch_index + 1), self.remaining)
        return round_up(size[:, None] * design_weights(self, self.solver))

    def update(self, batch: Totals) -> None:
        estimate = Ridge(self.arms, batch.counts, batch.sums, self.regularization)
        width = self.radius * design_width(estimate, self.in_play, self._length(self.batch_index - 1))
        self.in_play = eliminate(estimate, width, self.in_play, batch.counts.any(-1) & (self.batch_index > 1))

    def recommend(self) -> Tensor:
        return best_among(pooled_ridge(self, self.regularization).means(), self.in_play)

    def _length(self, batch: Tensor) -> Tensor:
        """T_m of batch m `[runs]`, counted from 1: each length but the first comes twice."""
        return phase_size(self.horizon, batch // 2 + 1).floor()
