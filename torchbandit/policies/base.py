"""The protocol that every policy follows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

from torchbandit._linalg import in_own_span, matvec
from torchbandit._memory import require_memory
from torchbandit._options import number, whole
from torchbandit._random import make_generator
from torchbandit._restore import check_keys, load_policy, saved_policy
from torchbandit._state import State, Stateful
from torchbandit._tensors import as_arms, as_counts, in_working_dtype
from torchbandit.models.totals import Totals
from torchbandit.policies.parts.allocation import cut


def policy_bytes(num_arms: int, dim: int) -> int:
    """For one run: the totals, a batch, and the temporaries of pooling and of a ridge estimate."""
    return 200 * num_arms + 64 * dim**2


class SinglePulls(Protocol):
    """A policy's `propose` and `observe` for batches of one pull: arms and checked rewards `[runs, 1, 1]`."""

    def propose(self) -> Tensor: ...

    def observe(self, arm: Tensor, reward: Tensor) -> None: ...

    def settle(self) -> None:
        """Bring the policy's attributes to where its own `observe` would have."""


class Policy(Stateful, ABC):
    """A batched bandit policy: `propose` counts, play them, `observe` the rewards, until `done`.

    Callers see `...` as the arms had it: nothing, or `runs`. Subclasses always see a runs axis.
    They implement `plan`, and may implement `update` and `recommend`. Whatever they keep in
    attributes is saved by `state_dict`; docs/extending.md shows how `state_upgrades` renames one.

    Args:
        arms: `[K, d]` or `[runs, K, d]`, a tensor or array of any real dtype.
        horizon: pulls per run.

    Attributes for subclasses:
        arms: `[runs, K, d]`, float64.
        totals: all rewards so far, `[runs, K]`.
        rounds, batch_index: pulls and batches so far, `[runs]`.
        in_play: `[runs, K]` bool; what `active` shows.
        stats: names to `[runs]` tensors; what `diagnostics` shows.
        generator: the only source of randomness.
    """

    unsaved: ClassVar[tuple[str, ...]] = ("arms", "_given_arms", "_leading", "_narrowed")
    state_upgrades: ClassVar[tuple[Callable[[State], None], ...]] = (
        lambda state: state.update(_held=None, _held_has_scatter=False),
    )
    _has_runs_axis: ClassVar[bool] = True
    _narrowed: tuple[Tensor, Tensor] | None = None

    def __init__(self, arms: Any, horizon: int, *, seed: int = 0) -> None:
        given = as_arms(arms).detach()
        self._leading = tuple(given.shape[:-2])
        self._given_arms = given[None] if given.ndim == 2 and self._has_runs_axis else given
        shape, device = self._given_arms.shape[:-1], given.device
        require_memory(
            math.prod(self._leading) * policy_bytes(*given.shape[-2:]),
            f"a policy on arms of shape {[*given.shape]}",
            "use fewer runs, arms or features",
        )
        self.arms = in_working_dtype(self._given_arms)
        self.horizon = whole("horizon", horizon)
        self.generator = make_generator(seed, "policy", device=device)
        self.totals = Totals.zeros(shape, device)
        self.rounds = torch.zeros(shape[:-1], dtype=torch.int64, device=device)
        self.batch_index = torch.zeros_like(self.rounds)
        self.in_play = torch.ones(shape, dtype=torch.bool, device=device)
        self.stats: dict[str, Tensor] = {}
        self._proposal: Tensor | None = None
        # The parts of the open batch so far, `[..., K]`.
        self._held: Totals | None = None
        self._held_has_scatter = False

    @abstractmethod
    def plan(self) -> Tensor:
        """The next batch's counts `[runs, K]`. Pulls past the horizon are cut, last arm first."""

    def update(self, batch: Totals) -> None:
        """Learn from `batch` `[runs, K]`, which `totals`, `rounds` and `batch_index` already include.

        A run without pulls in `batch` has had no batch and must stay as it is.
        """

    def recommend(self) -> Tensor:
        """The arm to recommend `[runs]`; by default the one with the highest mean reward so far."""
        return self.totals.means.masked_fill(self.totals.counts == 0, -math.inf).argmax(-1)

    @property
    def remaining(self) -> Tensor:
        """Pulls left, `[runs]`."""
        return (self.horizon - self.rounds).clamp_min(0)

    @property
    def done(self) -> bool:
        """Whether every run has spent its horizon."""
        return bool((self.rounds >= self.horizon).all())

    @property
    def best(self) -> Tensor:
        """The arm recommended now, `[...]` int64."""
        return self._outward(self.recommend())

    @property
    def active(self) -> Tensor:
        """The arms still in play, `[..., K]` bool."""
        return self._outward(self.in_play)

    def diagnostics(self) -> dict[str, Tensor]:
        """Named figures of the latest batch, `[...]` each, for loggers."""
        shape, device = self.rounds.shape, self.rounds.device
        figures = {name: torch.as_tensor(value, device=device).detach() for name, value in self.stats.items()}
        for name, value in figures.items():
            if value.shape not in ((), shape):
                raise ValueError(f"stats[{name!r}] must be one number for each run, not {[*value.shape]}")
        return {name: self._outward(value.expand(shape)) for name, value in figures.items()}

    def propose(self) -> Tensor:
        """The next batch, `[..., K]` int64. The same until that ends; zeros for a finished run."""
        if self._proposal is None:
            self._proposal = torch.zeros_like(self.totals.counts) if self.done else self._checked_plan()
        return self._outward(self._proposal)

    def observe(self, counts: Any, sums: Any, scatter: Any = None, *, partial: bool = False) -> None:
        """End the batch with what was really played, `[..., K]` each.

        Args:
            counts: pulls per arm, which may differ from the proposal.
            sums: each arm's sum of rewards.
            scatter: each arm's sum of squared deviations from its mean, among the rewards of this call.
            partial: more of this batch is to come. The results are held, and nothing else changes, until
                a call without it ends the batch in all runs. That call may bring no pulls.
        """
        shape = (*self._leading, self.arms.shape[-2])
        batch = Totals.of(counts, sums, scatter, shape=shape, device=self.arms.device)
        has_scatter = scatter is not None or self._held_has_scatter
        if self._held is not None:
            batch = self._held + batch
        if partial:
            # A copy, since the caller may fill the same arrays with the next part.
            self._held, self._held_has_scatter = replace(batch, sums=batch.sums.clone()), has_scatter
            return
        if self._held is not None and not has_scatter:
            # How the parts differ shows some scatter, but one call would not have.
            batch = Totals(batch.counts, batch.sums, torch.zeros_like(batch.sums), 0 * batch.counts)
        self._held, self._held_has_scatter = None, False
        self._absorb(batch)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values that resume this policy exactly, on the same arms."""
        return saved_policy(self, self._kind, self._fingerprint())

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Continue from `state_dict()`. The saved horizon and options replace this policy's.

        A state that does not fit is a `ValueError`, and changes nothing. Between the CPU and CUDA, a
        generator is seeded from its saved state: the draws repeat, but are not the first device's.
        """
        load_policy(self, self._kind, saved, self.arms.device, self._require_same_arms)

    def _require_same_arms(self, theirs: Any, _: State) -> None:
        ours = self._fingerprint()
        check_keys(theirs, ours, "the saved policy's 'arms'")
        same_sum = math.isclose(number("the saved arms' sum", theirs["sum"]), ours["sum"], rel_tol=1e-9)
        if theirs["shape"] != ours["shape"] or not same_sum:
            raise ValueError(f"this state was saved for other arms, of shape {theirs['shape']}; pass those")

    def _prepare_for(self, saved: State) -> None:
        # The shapes that saved ones must have.
        self._proposal = torch.zeros_like(self.totals.counts)
        self._held = Totals.zeros((*self._leading, self.arms.shape[-2]), self.arms.device)

    @property
    def _kind(self) -> str:
        return type(self).__name__

    @property
    def _points(self) -> Tensor:
        """`arms`, in orthonormal coordinates of their span if features outnumber them: `[runs, K, d or K]`.

        A ridge estimate gives the same means, widths and distances on these.
        """
        if self._narrowed is None or self._narrowed[0] is not self.arms:
            self._narrowed = self.arms, in_own_span(self.arms)[0]
        return self._narrowed[1]

    def _absorb(self, batch: Totals) -> None:
        """`observe`, for a checked batch `[..., K]`."""
        batch = batch[None] if batch.counts.ndim < self.in_play.ndim else batch
        size = batch.counts.sum(-1)
        if size.any():
            self.totals = self.totals + batch
            self.rounds = self.rounds + size
            self.batch_index = self.batch_index + (size > 0)
            self._proposal = None
            self.update(batch)

    def _single_pulls(self) -> SinglePulls | None:
        """Offered by a fresh policy whose every batch will be one pull in each run."""
        return None

    def _checked_plan(self) -> Tensor:
        name = f"{self._kind}.plan()"
        counts = cut(as_counts(name, self.plan(), self.in_play.shape, self.arms.device), self.remaining)
        if ((counts.sum(-1) == 0) & (self.remaining > 0)).any():
            raise ValueError(f"{name} must return at least one pull for every unfinished run")
        return counts

    def _outward(self, values: Tensor) -> Tensor:
        """A copy with the leading axes that the caller's arms had."""
        return values.reshape((*self._leading, *values.shape[self.rounds.ndim :])).clone()

    def _fingerprint(self) -> dict[str, Any]:
        """The shape, and a checksum that notices changed or reordered arms."""
        arms = in_working_dtype(self._given_arms)
        rows, columns = (torch.arange(n, dtype=arms.dtype, device=arms.device) for n in arms.shape[-2:])
        mixed = matvec(arms, columns.add(1).sqrt()).abs() * rows.add(1).sqrt()
        return {"shape": [*self._leading, *arms.shape[-2:]], "sum": float(mixed.sum())}
