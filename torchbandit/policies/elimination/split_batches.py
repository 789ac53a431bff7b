"""What the contextual algorithms of Ruan et al. (2021) and Zhang et al. (2025) share, on fixed arms.

Both filter each round's arm set by the confidence bounds of all earlier batches, and learn the next
batch's exploration policy from the arm sets of the later half of a batch. Three reductions apply
when every arm set is the same:

- The filters leave one shrinking set, so a policy is one distribution over its arms, and a batch is
  one multinomial draw.
- The later half has nothing to teach about arm sets, so its rewards join the estimate.
- The steps of a stage of learning are all alike, so its length is the root of one equation.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchbandit._linalg import gram
from torchbandit._options import choice, number
from torchbandit._random import multinomial_counts
from torchbandit._state import State
from torchbandit.design.approximate import SOLVERS
from torchbandit.models.ridge import Ridge
from torchbandit.models.totals import Totals
from torchbandit.policies.base import Policy
from torchbandit.policies.elimination.steps import design_weights, eliminate, scaled_radius
from torchbandit.policies.parts.allocation import best_among
from torchbandit.policies.parts.confidence import failure_chance, pooled_ridge
from torchbandit.policies.parts.schedule import Schedule

# Newton's method starts within a factor of 1 / log 2 of the root, so this reaches rounding error.
_NEWTON_STEPS = 6


def _add_samples(state: State) -> None:
    """Version 1 had no `samples` before the first batch."""
    if not state["batch_index"].any():
        state.setdefault("samples", None)


class SplitBatchPolicy(Policy):
    """Draws each batch from an exploration policy, then eliminates on that batch's estimate alone."""

    schedule: Schedule
    regularization: float
    state_upgrades = (_add_samples,)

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
        """The options of both algorithms.

        Args:
            delta: the chance that a confidence bound fails; by default 1 / horizon.
            noise_scale: the sub-Gaussian scale of the noise.
            width_scale: multiplies the confidence radius. Below 1 it gives up the guarantee.
            solver: "autograd" or "newton". `Zhang` solves a design only for its first batch.
        """
        super().__init__(arms, horizon, seed=seed)
        self.noise_scale = number("noise_scale", noise_scale, 0)
        self.solver = choice("solver", solver, SOLVERS)
        alpha = self._set_up(failure_chance(delta, self.horizon))
        radius = scaled_radius(alpha, self.noise_scale, self.regularization)
        self.radius = radius * number("width_scale", width_scale, 0)
        # The arm sets that the next policy is learnt from, `[runs]`; None before the first batch.
        self.samples: Tensor | None = None

    @abstractmethod
    def _set_up(self, delta: float) -> float:
        """Set `schedule` and `regularization`. Returns the paper's multiplier of the widths."""

    @abstractmethod
    def _exploration(self, samples: Tensor) -> Tensor:
        """Weights `[runs, K]` of the policy learnt from `samples` `[runs]` copies of the arms in play."""

    def plan(self) -> Tensor:
        first = self.batch_index == 0
        if self.samples is None:
            weights = design_weights(self, self.solver)
        else:
            weights = self._exploration(self.samples)
            if first.any():
                weights = torch.where(first[:, None], design_weights(self, self.solver), weights)
        return multinomial_counts(self.schedule.size(self.rounds, self.batch_index), weights, self.generator)

    def update(self, batch: Totals) -> None:
        size = batch.counts.sum(-1)
        estimate = Ridge(self.arms, batch.counts, batch.sums, self.regularization)
        self.in_play = eliminate(estimate, self.radius * estimate.widths(), self.in_play, size > 0)
        half = (size // 2).clamp_min(1).to(self.arms.dtype)
        self.samples = half if self.samples is None else torch.where(size > 0, half, self.samples)

    def recommend(self) -> Tensor:
        return best_among(pooled_ridge(self, self.regularization).means(), self.in_play)


def schedule_ending_at(ends: Iterable[float], horizon: int) -> Schedule:
    """Batches that end at these rounds, rounded up, and at the horizon."""
    rounds = sorted({0, horizon, *(min(math.ceil(end), horizon) for end in ends)})
    return Schedule(horizon, [end - start for start, end in pairwise(rounds)])


def doubling_stages(
    arms: Tensor,
    start: Tensor,
    regularization: float,
    steps: Tensor,
    choose: Callable[[Tensor], tuple[Tensor, Tensor]],
) -> Iterator[tuple[Tensor, Tensor]]:
    """Grow U = regularization I + sum_i u_i x_i x_i^T from u = `start` `[runs, K]`, for `steps` `[runs]`.

    A stage ends once det U has more than doubled. At its start, `choose` maps the arms' squared
    widths in U^-1 to the stage's policy and to what each of its steps adds to u, `[runs, K]` each.
    Yields each stage's policy, and its length `[runs]`, which is 0 once a run's steps are spent.
    """
    pulls = start
    while steps.any():
        frozen = Ridge(arms, pulls, torch.zeros_like(pulls), regularization)
        policy, increment = choose(frozen.widths().square())
        growth = torch.linalg.eigvalsh(gram(arms @ frozen.whitener, increment)).clamp_min(0)
        length = torch.minimum(_steps_to_double(growth), steps)
        yield policy, length
        pulls, steps = pulls + length[:, None] * increment, steps - length


def _steps_to_double(growth: Tensor) -> Tensor:
    """The least whole m `[runs]` with prod_j (1 + m g_j) > 2, for g `[runs, d]`; infinite if g is 0."""
    total = growth.sum(-1, keepdim=True)
    shares, root = growth / total, torch.full_like(total, math.log(2))
    for _ in range(_NEWTON_STEPS):
        shortfall = math.log(2) - (root * shares).log1p().sum(-1, keepdim=True)
        root = root + shortfall / (shares / (1 + root * shares)).sum(-1, keepdim=True)
    return torch.where(total > 0, (root / total).floor() + 1, math.inf)[:, 0]
