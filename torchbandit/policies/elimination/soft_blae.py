"""Soft BLAE: an arm that looks bad gets a price, and is dropped only once it is certainly worse.

It weighs a log-det design by estimated gaps, after Zhu, Foster, Langford and Mineiro (ICML 2022), on
the grid and Lemma 1 of Yu and Oh (ICML 2025). docs/soft-blae.md has the argument for its bound.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchbandit._options import choice, number
from torchbandit.design.approximate import SOLVERS
from torchbandit.design.basis import rank_of
from torchbandit.models.ridge import Ridge
from torchbandit.models.totals import Totals
from torchbandit.policies.base import Policy
from torchbandit.policies.elimination import soft_steps as steps
from torchbandit.policies.elimination.steps import survivors
from torchbandit.policies.parts.allocation import best_among, cut, only
from torchbandit.policies.parts.confidence import failure_chance
from torchbandit.policies.parts.schedule import max_batches

# The first batch, as a share of the size at which it would cost as much as the others.
FIRST_SHARE = 0.4
# Earlier batches count as long as that widens the clamps by no more than this factor.
POOLING_LIMIT = 3.0
# The ridge never falls below this share of an arm's squared norm, or rounding would take it.
_LEAST_RIDGE = 1e-12
_STATS = ("design_gap", "certificate", "estimated_cost", "widest_clamp", "clamped_arms")


class SoftBLAE(Policy):
    """The order of BLAE's bound at far less regret, in at most max(1, ceil(log2 log2 T)) batches.

    Args:
        shrink: no batch but the last is planned with more than horizon / shrink pulls, or the arms' rank.
        exploration: higher makes arms that look bad cheaper to pull. Any value keeps the bound's order.
        delta: the chance that a clamp misses the truth; by default 1 / horizon.
        noise_scale: the sub-Gaussian scale of the noise.
        theta_bound: a bound on the norm of theta.
        solver: "autograd" or "newton".
    """

    def __init__(
        self,
        arms: Any,
        horizon: int,
        *,
        seed: int = 0,
        shrink: float = 15.0,
        exploration: float = 0.3,
        delta: float | None = None,
        noise_scale: float = 1.0,
        theta_bound: float = 1.0,
        solver: str = "autograd",
    ) -> None:
        super().__init__(arms, horizon, seed=seed)
        self.shrink = number("shrink", shrink, 1)
        self.exploration = number("exploration", exploration, 1e-6, 1e6)
        self.delta = failure_chance(delta, self.horizon)
        self.noise_scale = number("noise_scale", noise_scale, 0, 1e50)
        self.theta_bound = number("theta_bound", theta_bound, 0, 1e50)
        self.solver = choice("solver", solver, SOLVERS)
        if not (self.noise_scale or self.theta_bound):
            raise ValueError("noise_scale and theta_bound are both 0, so every reward is 0; raise either")
        self.rank = rank_of(self.arms, self._given_arms.dtype).clamp_min(1).to(self.arms.dtype)
        longest = torch.linalg.vector_norm(self.arms, dim=-1).amax(-1)
        self.longest = longest.where(longest > 0, 1.0)
        self.estimates = torch.zeros_like(self.totals.sums)
        self.stats = {name: torch.zeros_like(self.rank) for name in _STATS}

    def plan(self) -> Tensor:
        leader, num_arms = self.recommend(), self.arms.shape[-2]
        exploring = (self.batch_index + 1 < self._batches) & (self.in_play.sum(-1) > 1) & (self.remaining > 0)
        if not exploring.any():
            return only(leader, self.remaining, num_arms)

        # 1. Price each arm by how far it trails the leader.
        gaps = (self.estimates.gather(-1, leader[:, None]) - self.estimates) * self.in_play
        size, last = self._sizes()
        unit = self.exploration * self._radius(self._multiplier())
        prices = steps.price(gaps / unit[:, None], self.rank / size, self.rank / last)

        # 2. Spend a fixed budget on the design that adds most to what is known.
        earlier = self.totals.counts * self._pools(self.batch_index + 1)[:, None]
        pulls, gap = steps.priced_design(self._ridge(earlier), prices, self.rank, self.in_play, self.solver)

        # 3. Round up no more than the design's certificate needs. A batch is never empty.
        floored = self._ridge(earlier + pulls.floor())
        counts, certificate = steps.whole_pulls(pulls, floored, prices, self.in_play)
        counts = counts + only(leader, (~counts.any(-1)).long(), num_arms)

        self._note(exploring, design_gap=gap, certificate=certificate, estimated_cost=(counts * gaps).sum(-1))
        counts = cut(counts, self.remaining, first=leader)
        return counts.where(exploring[:, None], only(leader, self.remaining, num_arms))

    def update(self, batch: Totals) -> None:
        # 4. Estimate from all rewards, but stay within what the bounds cover; drop what is certainly worse.
        pools, played = self._pools(self.batch_index), batch.counts.any(-1)
        covered = self._ridge(
            self.totals.counts.where(pools[:, None], batch.counts),
            self.totals.sums.where(pools[:, None], batch.sums),
        )
        multiplier = self._pooled_multiplier(self.batch_index).where(pools, self._multiplier())
        centres, room = covered.means(), self._radius(multiplier)[:, None] * covered.widths()
        free = centres if pools.all() else self._ridge(self.totals.counts, self.totals.sums).means()
        estimates = free.clamp(centres - room, centres + room)

        self.estimates = estimates.where(played[:, None], self.estimates)
        self.in_play = survivors(centres, room, self.in_play).where(played[:, None], self.in_play)
        clamped = ((estimates != free) & self.in_play).sum(-1)
        self._note(played, widest_clamp=(room * self.in_play).amax(-1), clamped_arms=clamped)

    def recommend(self) -> Tensor:
        return best_among(self.estimates, self.in_play)

    @property
    def _batches(self) -> int:
        return max(1, max_batches(self.horizon) - 1)

    @property
    def _log_risk(self) -> float:
        return math.log(self._batches) - math.log(self.delta)

    @property
    def _noise_share(self) -> Tensor:
        """The noise over the largest mean that the bounds allow, at most 1, `[runs]`."""
        return (self.noise_scale / (self.theta_bound * self.longest)).clamp_max(1)

    @property
    def _regularization(self) -> Tensor:
        """(noise / theta_bound)^2 `[runs]`, but less than one pull tells, in case theta_bound is too low."""
        return self.longest.square() * self._noise_share.square().clamp_min(_LEAST_RIDGE).minimum(
            1 / self.rank
        )

    def _ridge(self, counts: Tensor, sums: Tensor | None = None) -> Ridge:
        sums = torch.zeros_like(self.estimates) if sums is None else sums
        return Ridge(self._points, counts, sums, self._regularization)

    def _sizes(self) -> tuple[Tensor, Tensor]:
        """The most real pulls in the coming batch, and in the last that explores, `[runs]` each."""
        last = self.rank.clamp_min(self.horizon / self.shrink)
        first = (FIRST_SHARE * self._noise_share * (self.rank * last).sqrt()).maximum(self.rank)
        count = self._batches - 1
        return steps.batch_size(first, last, (self.batch_index + 1).clamp_max(count), count), last

    def _multiplier(self) -> Tensor:
        return steps.multiplier(self.arms.shape[-2], self.rank, self._log_risk)

    def _pooled_multiplier(self, batches: Tensor) -> Tensor:
        return steps.pooled_multiplier(batches * self.rank, self._log_risk)

    def _pools(self, batches: Tensor) -> Tensor:
        """Whether the clamps after so many `batches` `[runs]` rest on them all, or on the latest alone."""
        return (batches > 1) & (self._pooled_multiplier(batches) <= POOLING_LIMIT * self._multiplier())

    def _radius(self, multiplier: Tensor) -> Tensor:
        """In the rewards' units and with the ridge's bias, `[runs]`."""
        return self.noise_scale * multiplier + self.theta_bound * self._regularization.sqrt()

    def _note(self, runs: Tensor, **figures: Tensor) -> None:
        for name, values in figures.items():
            self.stats[name] = torch.where(runs, values, self.stats[name])
