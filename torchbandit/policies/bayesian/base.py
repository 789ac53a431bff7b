"""What the policies on a `Posterior` share: earlier results, capacity, the first and last batch."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchbandit._linalg import in_own_span, is_wide
from torchbandit._options import choice
from torchbandit._tensors import as_counts
from torchbandit.models.hierarchical import fit as hierarchical
from torchbandit.models.hierarchical.model import checked_totals
from torchbandit.models.kernel import fit as kernel
from torchbandit.models.posterior import Model, Posterior
from torchbandit.models.standard import standardize
from torchbandit.models.totals import Totals, kept_apart
from torchbandit.policies.base import Policy
from torchbandit.policies.bayesian.counts import apportion, in_order, level, widest
from torchbandit.policies.bayesian.search import covering
from torchbandit.policies.parts.allocation import best_among
from torchbandit.policies.parts.schedule import Schedule

OBJECTIVES = ("regret", "best")
MODELS: dict[str, Model] = {"hierarchical": hierarchical.fit, "kernel": kernel.fit}


def by_stage(values: Sequence[float], later: Tensor, like: Tensor) -> Tensor:
    """The entry for 1, 2, ... `later` batches `[runs]`; the last one serves all further."""
    return like.new_tensor(values)[later.clamp(1, len(values)) - 1]


class BayesianPolicy(Policy):
    """Spreads a batch while nothing is known, and otherwise asks `_allocate`.

    Args:
        horizon: the pulls left to plan.
        batches: the batches left to plan: a number, or a list of sizes that add up to the horizon.
        objective: "regret" earns while it learns, and spends the last batch on the best guess.
            "best" cares only for the final recommendation; a number of batches then have equal sizes.
        earlier: results from before, `[..., K]`.
        pending: pulls issued whose results are not in, `[..., K]`. The next batch allows for them.
        capacity: the most further pulls of each arm, a number or `[..., K]`. An arm with 0 is out of
            play: its results are used, but it is neither planned nor recommended.
        model: "hierarchical" is linear, plus an effect per arm. "kernel", the model of studies, also
            learns curves, interactions and shifts between batches; it fits the runs one by one.
    """

    unsaved: ClassVar[tuple[str, ...]] = (*Policy.unsaved, "_fitted")
    # The first batch's pulls per unknown, when batches are plentiful.
    _first_pulls: ClassVar[float]
    state_upgrades = (
        lambda state: state.update(history=[state["totals"]]),
        lambda state: state.update(model="hierarchical"),
    )

    def __init__(
        self,
        arms: Any,
        horizon: int,
        batches: int | Sequence[int] = 5,
        seed: int = 0,
        *,
        objective: str = "regret",
        earlier: Totals | None = None,
        pending: Any = None,
        capacity: Any = None,
        model: str | Model = "hierarchical",
    ) -> None:
        super().__init__(arms, horizon, seed=seed)
        if batches is None:
            raise ValueError("batches must be a number of batches or a list of their sizes, not None")
        self.schedule = Schedule(self.horizon, batches)
        self.objective = choice("objective", objective, OBJECTIVES)
        self.model = model if callable(model) else choice("model", model, MODELS)
        shape, device = (*self._leading, self.arms.shape[-2]), self.arms.device

        def per_arm(name: str, counts: Any) -> Tensor:
            return as_counts(name, counts, shape, device, broadcast=True).reshape(self.in_play.shape)

        self.earlier = Totals.zeros(self.in_play.shape, device)
        if earlier is not None:
            self.earlier += checked_totals("earlier", earlier, shape, device)
        self.pending = per_arm("pending", 0 if pending is None else pending)
        self.capacity = per_arm("capacity", self.horizon if capacity is None else capacity)
        self.in_play = self.capacity > 0
        if (total := float(self.capacity.to(self.arms.dtype).sum(-1).min())) < self.horizon:
            raise ValueError(
                f"capacity allows {total:,.0f} more pulls, but horizon is {self.horizon:,}; "
                "raise the capacity or lower the horizon"
            )
        self.history: list[Totals] = []
        self._fitted: tuple[Tensor, Tensor, Posterior] | None = None

    @abstractmethod
    def _allocate(self, runs: Tensor, means: Tensor, size: Tensor, free: Tensor) -> Tensor:
        """Fractional pulls `[n, K]` of the next batch, for the `runs` `[n]` that have something to go on.

        `means` `[n, K]` are the posterior's. The pulls are scaled to the scheduled `size` `[n]`, except
        where `free` `[n]`: there their total is the size.
        """

    @property
    def _posterior(self) -> Posterior:
        """The model, fitted to all results so far."""
        known = self._fitted
        if known is None or known[0] is not self.arms or known[1] is not self.totals.counts:
            fit = self.model if callable(self.model) else MODELS[self.model]
            posterior = fit(self.arms, [self.earlier, *self.history])
            known = self._fitted = (self.arms, self.totals.counts, posterior)
        return known[2]

    @property
    def _room(self) -> Tensor:
        """The pulls that each arm may still get, `[runs, K]`."""
        return (self.capacity - self.totals.counts).clamp_min(0).minimum(self.remaining[:, None])

    @property
    def _batches_left(self) -> Tensor:
        """The next batch and those after it, `[runs]`."""
        return ((self.schedule.count or 1) - self.batch_index).clamp_min(1)

    def plan(self) -> Tensor:
        posterior, room, left = self._posterior, self._room, self._batches_left
        issued = self.earlier.counts + self.totals.counts + self.pending
        size, means = self._scheduled_size(issued), posterior.means()
        commits = (left == 1) & (self.objective == "regret")
        shares = torch.zeros_like(means)
        if len(runs := (posterior.identified & ~commits & (size > 0)).nonzero()[:, 0]):
            # Where the leader cannot take most of what is left, other arms will be pulled in any case.
            free = 2 * room.gather(-1, best_among(means, room > 0)[:, None])[:, 0] > self.remaining
            free &= self.schedule.sizes is None and self.objective == "regret"
            shares[runs] = self._allocate(runs, means[runs], size[runs], free[runs])
            size[runs] = torch.where(free, self._leaving_enough(shares.sum(-1)), size)[runs]
        counts = apportion(shares, size, room, self.generator)
        counts += in_order(means, size - counts.sum(-1), room - counts)
        if len(runs := (~posterior.identified).nonzero()[:, 0]):
            counts[runs] = self._spread(runs, issued[runs], size[runs], room[runs])
        return counts

    def _spread(self, runs: Tensor, issued: Tensor, size: Tensor, room: Tensor) -> Tensor:
        """Counts `[n, K]` that level the pulls `issued`; what does not go round covers the features."""
        counts, room = level(issued, size, room)
        issued, size = issued + counts, size - counts.sum(-1)
        features = standardize(self.arms)[0][runs]
        low, high = features.aminmax(dim=-2, keepdim=True)
        curving = ((low < features) & (features < high)).any(-2).sum(-1)
        # Until there are pulls enough to see curves too, slopes are all that can be learned.
        covers = (issued.sum(-1) + size > 2 * curving) & self._posterior.is_local
        if not covers.all():
            counts += widest(in_own_span(features)[0], issued, size * ~covers, room, self.generator)
        for row in (size * covers).nonzero()[:, 0].tolist():
            posterior = self._posterior[runs[row, None]]
            counts[row] += covering(posterior, int(size[row]), issued[row], room[row], self.generator)
        return counts

    def update(self, batch: Totals) -> None:
        self.history = kept_apart(self.history, batch)
        self.pending = self.pending * ~batch.counts.any(-1, keepdim=True)

    def recommend(self) -> Tensor:
        return best_among(self._posterior.means(), self.capacity > 0)

    def _growth_exponent(self) -> Tensor:
        """The next batch multiplies the pulls so far by (all pulls / pulls so far) to this power."""
        return 1 / self._batches_left.to(self.arms.dtype)

    def _scheduled_size(self, issued: Tensor) -> Tensor:
        if self.schedule.sizes is not None:
            return self.schedule.size(self.rounds, self.batch_index)
        left, remaining = self._batches_left, self.remaining.to(self.arms.dtype)
        if self.objective == "best":
            return self._leaving_enough(remaining / left)
        so_far = issued.to(self.arms.dtype).sum(-1)
        grown = so_far * ((1 + remaining / so_far.clamp_min(1)) ** self._growth_exponent() - 1)
        return self._leaving_enough(grown.maximum(self._first_size().minimum(remaining / left) - so_far))

    def _first_size(self) -> Tensor:
        """The pulls `[runs]` to gather before there is anything to go on."""
        unknowns, num_arms = self._unknowns(), (self.capacity > 0).sum(-1)
        left = self._batches_left.to(unknowns)
        # Where features cannot pool the arms, as in an A/B/n test, each arm needs evidence of its own.
        exponent = torch.where(unknowns < num_arms, 0.5 ** (left - 1), 1.25 / left)
        size = self._first_pulls * unknowns * (self.remaining / unknowns).clamp_min(1) ** exponent
        size = size.maximum(unknowns + 3)
        size = (self._first_share() * size).maximum(size.clamp_max(5))
        # Few arms are all tried, which costs little and finds one that its features do not explain.
        return torch.where(num_arms <= 3 * (unknowns + 1), size.maximum(num_arms), size)

    def _first_share(self) -> float:
        """How much of the usual first batch to take."""
        return 1.0

    def _unknowns(self) -> Tensor:
        """The coefficients to learn `[runs]`; without features, one per arm."""
        features = standardize(self.arms)[0]
        features = features.mT if is_wide(*features.shape[-2:]) else features
        rank = torch.linalg.matrix_rank(features.mT @ features, rtol=1e-6, hermitian=True)
        num_arms = (self.capacity > 0).sum(-1)
        return torch.where(rank > 0, rank + 1, num_arms).minimum(num_arms).to(features.dtype)

    def _leaving_enough(self, size: Tensor) -> Tensor:
        """A whole size `[runs]` that leaves each later batch a pull, and the last one nothing over."""
        left, remaining = self._batches_left, self.remaining
        size = size.round().long().minimum(remaining - left + 1).clamp_min(1)
        return torch.where(left == 1, remaining, size.minimum(remaining))
