"""BLAE: Algorithm 1 of Yu and Oh (ICML 2025), with the thresholds of their Lemma 2.

Two departures. The design maximises log det, as the paper's proof does, unless `criterion="G"`.
Past a work limit, the largest distance between arms is replaced by an upper bound.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbandit._options import choice, number, positive
from torchbandit._state import State
from torchbandit._tensors import as_values, reject
from torchbandit.design import optimal_design
from torchbandit.design.approximate import SOLVERS
from torchbandit.models.diameter import diameter
from torchbandit.models.ridge import Ridge
from torchbandit.models.totals import Totals
from torchbandit.policies.base import Policy
from torchbandit.policies.elimination.steps import survivors
from torchbandit.policies.parts.allocation import apportion, best_among, cut, only, round_up
from torchbandit.policies.parts.confidence import failure_chance
from torchbandit.policies.parts.schedule import Schedule, max_batches, phase_size, phase_sizes


def _add_width_scale_and_batches(state: State) -> None:
    state.setdefault("width_scale", 1.0)
    state.setdefault("batch_sizes", None)


class BLAE(Policy):
    """Regularised optimal design with arm elimination, in at most 1 + ceil(log2 log2 T) batches.

    To vary it, a subclass replaces `next_batch_size` or `elimination_threshold`.

    Args:
        regularization: the ridge, lambda.
        delta: the chance that a confidence bound fails; by default 1 / horizon.
        exploration_rate: the share c of a batch that follows the design, the rest going to the best
            arm so far. By default the share of arms still active. Always 1 in the first batch.
        noise_scale: the sub-Gaussian scale of the noise.
        theta_bound: a bound on the norm of theta.
        criterion: "D" or "G", for each batch's design.
        solver: "autograd" or "newton".
        width_scale: multiplies the thresholds; below 1 gives up the guarantee.
        batches: a number of batches, whose sizes grow as the paper's do; or a list of sizes that add
            up to the horizon. Either is kept to exactly. None is the paper's grid, which rounds up.
    """

    state_upgrades = (_add_width_scale_and_batches,)

    def __init__(
        self,
        arms: Any,
        horizon: int,
        *,
        seed: int = 0,
        regularization: float = 1.0,
        delta: float | None = None,
        exploration_rate: float | None = None,
        noise_scale: float = 1.0,
        theta_bound: float = 1.0,
        criterion: str = "D",
        solver: str = "autograd",
        width_scale: float = 1.0,
        batches: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__(arms, horizon, seed=seed)
        self.regularization = positive("regularization", regularization)
        self.delta = failure_chance(delta, self.horizon)
        self.exploration_rate = (
            None if exploration_rate is None else positive("exploration_rate", exploration_rate, 1)
        )
        self.noise_scale = number("noise_scale", noise_scale, 0)
        self.theta_bound = number("theta_bound", theta_bound, 0)
        self.criterion = choice("criterion", criterion, ("D", "G"))
        self.solver = choice("solver", solver, SOLVERS)
        self.width_scale = positive("width_scale", width_scale)
        given = Schedule(self.horizon, batches)
        self.batch_sizes = given.sizes or (phase_sizes(self.horizon, given.count) if given.count else None)
        self.leader = torch.zeros_like(self.rounds)

    def plan(self) -> Tensor:
        size = self._per_run("next_batch_size()", self.next_batch_size())
        reject("next_batch_size()", size, (size <= 0) & (self.remaining > 0), "must be above 0")
        size = size.clamp_min(1)
        rate = self._rate()
        design = optimal_design(
            self._points, self.regularization / (rate * size), self.criterion, self.solver, mask=self.in_play
        )
        self.stats["design_gap"] = design.gap
        shares = rate[:, None] * design.weights + only(self.leader, 1 - rate, self.arms.shape[-2])
        counts = apportion(shares, round_up(size)) if self.batch_sizes else round_up(size[:, None] * shares)
        return cut(counts, self.remaining, first=self.leader)

    def update(self, batch: Totals) -> None:
        # This batch alone: earlier rewards chose its arms, so they would break Lemma 1.
        # A subclass's threshold may read the estimate in the arms' own coordinates.
        is_ours = type(self).elimination_threshold is BLAE.elimination_threshold
        estimate = Ridge(
            self._points if is_ours else self.arms, batch.counts, batch.sums, self.regularization
        )
        means = estimate.means()
        leader = best_among(means, self.in_play)
        threshold = self._per_run("elimination_threshold()", self.elimination_threshold(estimate))
        reject("elimination_threshold()", threshold, threshold < 0, "must be at least 0")
        close = survivors(means, threshold[:, None] / 2, self.in_play)  # Within the threshold of the leader.

        played = batch.counts.any(-1)
        self.leader = torch.where(played, leader, self.leader)
        self.in_play = torch.where(played[:, None], close, self.in_play)
        self.stats["threshold"] = torch.where(played, threshold, self.stats.get("threshold", threshold))

    def recommend(self) -> Tensor:
        return self.leader

    def next_batch_size(self) -> Tensor:
        """The pulls `[runs]` of the batch that follows `batch_index` others; they need not be whole."""
        if self.batch_sizes is None:
            return phase_size(self.horizon, self.batch_index + 1)
        last = len(self.batch_sizes) - 1
        sizes = self.rounds.new_tensor(self.batch_sizes)[self.batch_index.clamp_max(last)]
        return torch.where(self.batch_index < last, sizes, self.remaining).to(self.arms.dtype)

    def elimination_threshold(self, estimate: Ridge) -> Tensor:
        """How far `[runs]` an arm may trail the leader and stay, by the `estimate` of the latest batch."""
        return self.width_scale * diameter(estimate.arms, estimate.whitener, self.in_play) * self._beta()

    def _per_run(self, name: str, values: Any) -> Tensor:
        """What a subclass's method returned, checked, `[runs]`."""
        return as_values(name, values, self.rounds.shape, self.arms.device, broadcast=True)

    def _rate(self) -> Tensor:
        """c for the coming batch, `[runs]`."""
        rate = self.in_play.to(self.arms.dtype).mean(-1)
        if self.exploration_rate is None:
            return rate
        return torch.ones_like(rate).masked_fill(self.batch_index > 0, self.exploration_rate)

    def _beta(self) -> Tensor:
        """min(beta_1, beta_2) of Lemma 2, `[runs]`, in logs since (15/64)^(d-1) underflows."""
        dim = self.arms.shape[-1]
        batches = len(self.batch_sizes) if self.batch_sizes else max_batches(self.horizon)
        log_risk = math.log(batches / self.delta)
        log_cover = math.log(8 * math.pi * dim) + (dim - 1) * math.log(64 / 15) + 2 * log_risk
        active = self.in_play.sum(-1).to(self.arms.dtype)
        log_pairs = (active * (active - 1)).clamp_min(1).log() + log_risk
        bias = self.theta_bound * math.sqrt(self.regularization)
        beta_1 = 2 * (self.noise_scale * math.sqrt(log_cover) + bias)
        beta_2 = self.noise_scale * (2 * log_pairs).sqrt() + bias
        return beta_2.clamp_max(beta_1)
