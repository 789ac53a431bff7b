"""E4: explore, estimate, eliminate, exploit (Ren, Jin and Xu, 2024), as in its authors' code.

Two departures. Designs are sparse and optimal, as in `PhaElimD`. And the second batch's allocation
is solved accurately, where that code stops at a tolerance that can leave a constraint violated.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchbandit._linalg import squared_norms, take_arms
from torchbandit._options import choice, number, positive
from torchbandit.design.approximate import SOLVERS
from torchbandit.models.ridge import Ridge
from torchbandit.models.totals import Totals
from torchbandit.policies.base import Policy
from torchbandit.policies.elimination.e4_allocation import cheapest_allocation
from torchbandit.policies.elimination.phaelimd import phase_counts, phase_width
from torchbandit.policies.elimination.steps import eliminate
from torchbandit.policies.parts.allocation import best_among, only, round_up
from torchbandit.policies.parts.confidence import pooled_ridge
from torchbandit.policies.parts.schedule import phase_size


class E4(Policy):
    """Plays a design, then the cheapest allocation that would confirm the leader, and tests for it.

    If the test passes, the third batch commits to the leader. If not, phased elimination follows,
    with a first phase at the rate (log T)^(1 + gamma).

    Args:
        gamma: at 10, the authors' value, that phase outlasts any horizon that one can run. It is
            cut at the horizon in the order of the arms, so the design's first arm gets all of it.
        regularization: the ridge, lambda.
        noise_scale: the sub-Gaussian scale of the noise.
        solver: "autograd" or "newton", for the designs; the allocation chooses its own.
    """

    def __init__(
        self,
        arms: Any,
        horizon: int,
        *,
        seed: int = 0,
        gamma: float = 10.0,
        regularization: float = 1.0,
        noise_scale: float = 1.0,
        solver: str = "autograd",
    ) -> None:
        super().__init__(arms, horizon, seed=seed)
        self.regularization = positive("regularization", regularization)
        self.noise_scale = number("noise_scale", noise_scale, 0)
        self.solver = choice("solver", solver, SOLVERS)
        self.log_horizon = math.log(max(self.horizon, 3))  # log log T must be positive.
        self.third_rate = self.log_horizon ** (1 + number("gamma", gamma, 0, 100))

    def plan(self) -> Tensor:
        second = self.batch_index == 1
        if second.all():
            return self._confirming_batch()
        counts = phase_counts(self, self._rate(self.batch_index), self.solver)
        return torch.where(second[:, None], self._confirming_batch(), counts) if second.any() else counts

    def update(self, batch: Totals) -> None:
        estimate, played = pooled_ridge(self, self.regularization), batch.counts.any(-1)
        rate = self._rate(self.batch_index - 1)
        width = phase_width(self, estimate, rate, self.noise_scale, self.regularization)
        self.in_play = eliminate(estimate, width, self.in_play, played & (self.batch_index > 2))
        if (tested := played & (self.batch_index == 2)).any():
            leader = estimate.means().argmax(-1)
            alone = only(leader, tested, self.arms.shape[-2])
            stop = tested & self._is_confirmed(estimate, leader)
            self.in_play = torch.where(stop[:, None], alone, self.in_play)

    def recommend(self) -> Tensor:
        return best_among(pooled_ridge(self, self.regularization).means(), self.in_play)

    def _rate(self, batch_index: Tensor) -> Tensor:
        """The rate after `batch_index` `[runs]` batches. After the third it starts again from sqrt(T)."""
        rate = phase_size(self.horizon, (batch_index - 2).clamp_min(1))
        return rate.masked_fill(batch_index == 2, self.third_rate)

    def _confirming_batch(self) -> Tensor:
        num_arms, dim = self.arms.shape[-2:]
        log_log = math.log(self.log_horizon)
        alpha = (1 + 1 / log_log) * (1 + dim * log_log / self.log_horizon)
        cap = min(self.third_rate, self.horizon / (2 * num_arms))
        weights = cheapest_allocation(self._given_arms, pooled_ridge(self, self.regularization).means())
        pulls = torch.where(weights.isinf(), cap, weights * self.noise_scale**2 * alpha * self.log_horizon)
        return round_up(pulls.clamp_max(cap))

    def _is_confirmed(self, estimate: Ridge, leader: Tensor) -> Tensor:
        """Chernoff's stopping rule `[runs]`: `leader` `[runs]` beats every arm that is not a copy of it."""
        means = estimate.means()
        gaps = means.gather(-1, leader[:, None]) - means
        variances = squared_norms(self.arms - take_arms(self.arms, leader[:, None]), estimate.whitener)
        log_rounds = self.rounds.to(means.dtype).log()
        beta = (self.arms.shape[-1] / 2 * log_rounds + self.log_horizon) / 2
        beaten = gaps.square() > 2 * self.noise_scale**2 * beta[:, None] * variances
        return (beaten | (variances == 0)).all(-1)
