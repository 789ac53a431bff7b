"""The protocol that every contextual policy follows."""

import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from torchbandit._options import number, whole
from torchbandit._restore import load_policy, saved_policy
from torchbandit._state import Stateful
from torchbandit._tensors import as_real, working_dtype
from torchbandit.contextual.inputs import Rows, as_available, as_contexts, as_log, is_frame
from torchbandit.contextual.marks import with_marks_of
from torchbandit.contextual.models.base import Model, Parts, exceeds_rounding
from torchbandit.contextual.rule import Rule, Terms
from torchbandit.policies.parts.schedule import Schedule

if TYPE_CHECKING:
    from torchbandit.contextual.encoding import Encoding

# Uniform rounds for each arm in the first of a number of batches.
_FIRST_ROUNDS = 15


class Policy(Stateful, ABC):
    """A batched policy for contexts: `propose` a rule, play it, `observe` the log, until `done`.

    It serves one run. Contexts and rewards may be in any units. The rule is uniform until two rewards
    differ, and greedy in the last batch, from which nothing is left to learn.

    Args:
        num_arms, dim: K, and the number of features in a context.
        horizon: the rounds in all.
        batches: a number of batches, of which the first has 15 K or horizon / 1000 rounds, whichever is more;
            a list of their sizes; or None to follow `growth`.
        growth: update whenever the rounds so far have grown by this share; 0 is every round.
        width_scale: multiplies the uncertainty that drives exploration; 0 is greedy.
        floor: the least chance of an available arm, at most 1 / K. It keeps every log fit for `evaluate`.
        encoding: lets contexts be data frames, and actions be names.

    Attributes:
        horizon, rounds: the rounds in all, and those observed.
    """

    unsaved: ClassVar[tuple[str, ...]] = ("_rule", "_encoding", "_device", "_network")
    state_upgrades = (lambda state: state.update(_held=[]),)

    def __init__(
        self,
        num_arms: int,
        dim: int,
        horizon: int,
        batches: int | Sequence[int] | None = 5,
        seed: int = 0,
        *,
        growth: float = 0.02,
        width_scale: float = 1.0,
        floor: float = 0.0,
        encoding: "Encoding | None" = None,
        device: torch.device | str = "cpu",
    ) -> None:
        self._num_arms, self._dim = whole("num_arms", num_arms, 1, 10**6), whole("dim", dim, 1, 10**6)
        self.horizon, self.rounds, self._batch_index = whole("horizon", horizon), 0, 0
        first = max(_FIRST_ROUNDS * self._num_arms, self.horizon // 1000)
        self._schedule = Schedule(self.horizon, batches, first=first, growth=growth)
        self._seed = whole("seed", seed, 0, 2**64 - 1)
        self._width_scale = number("width_scale", width_scale, 0, 1e30)
        self._floor = number("floor", floor, 0, 1 / self._num_arms)
        self._device = torch.device(device)
        working_dtype(self._device)
        self._encoding = encoding if encoding is None else _fitting(encoding, self._num_arms, self._dim)
        self._network: Any = None
        self._per_arm: bool | None = None
        # All that is kept of the log. Its tensors are replaced, never changed, since rules share them.
        self._memory: Parts = {"marks": torch.zeros(0, dtype=torch.int64, device=self._device)}
        # The parts of the open batch so far, as the fields of `Rows`.
        self._held: list[dict[str, Any]] = []
        self._stats: dict[str, float] = {}
        # The latest rule, and the rounds that it had seen.
        self._rule: Rule | None = None
        self._rule_rounds = -1

    @property
    def done(self) -> bool:
        """Whether the horizon is spent. `propose` then gives a greedy rule of size 0, from all the data."""
        return self.rounds >= self.horizon

    @torch.inference_mode(False)  # A server may have it on, and a fit needs gradients.
    def propose(self) -> Rule:
        """The rule for the next batch. The same until that ends; this is where a model is fitted."""
        if self._rule is None or self._rule_rounds != self.rounds:
            model, way, width = (self._rewards_differ() and self._fit()) or (None, "greedy", 0.0)
            rounds, batch_index = torch.tensor([self.rounds, self._batch_index], device="cpu")
            size = int(self._schedule.size(rounds, batch_index, self._prior_rounds(model)))
            terms = Terms(self._num_arms, self._dim, self._per_arm, size, self._floor)
            if self._width_scale and self.rounds + size < self.horizon:
                terms = replace(terms, way=way, width=self._width_scale * width)
            rule = Rule(_terms=terms, _model=model, _marks=self._memory["marks"], _encoding=self._encoding)
            self._rule, self._rule_rounds = rule, self.rounds
        return self._rule

    def observe(
        self,
        contexts: Any,
        actions: Any,
        rewards: Any,
        chances: Any,
        available: Any = None,
        *,
        partial: bool = False,
    ) -> None:
        """End the batch with a log of any length, whoever chose its actions. Bad input changes nothing.

        Args:
            contexts: `[n, dim]`, shared by the arms; `[n, K, dim]`, features for each arm; or a data frame.
            actions, rewards: the arm played in each round and what it gave, `[n]` each.
            chances: the chance that each action had, `[n]`. They are checked; a model of rewards needs none.
            available: the arms that could be chosen in each round, `[n, K]`.
            partial: more of this batch is to come. The rows are held, and nothing else changes, until a
                call without it ends the batch. A part may be empty, if the batch is not.
        """
        encoding = self._encoding
        if encoding is None and is_frame(contexts):
            from torchbandit.contextual.encoding import by_names

            encoding = by_names(contexts)
        parts = [*self._held]
        per_arm = parts[0]["per_arm"] if parts else self._per_arm
        checked = as_contexts(contexts, self._num_arms, self._dim, per_arm=per_arm, encoding=encoding)
        if checked.shape[0] or not (partial or parts) or as_real("rewards", rewards).numel():
            allowed = as_available(available, checked.shape[0], self._num_arms, self._device)
            parts.append(vars(as_log(checked, actions, rewards, chances, allowed, encoding)[0]))
        if not partial:
            self._absorb(Rows.joined([Rows(**part) for part in parts]))
        self._held, self._encoding = parts if partial else [], encoding

    def diagnostics(self) -> dict[str, Tensor]:
        """Named figures of the latest fit, for loggers."""
        figures = self._stats.items()
        return {
            name: torch.tensor(value, dtype=torch.float64, device=self._device) for name, value in figures
        }

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values that resume this policy exactly. A neural policy's hold its log."""
        header, tensors = self._rule._packed() if self._rule else (None, {})
        encoding = self._encoding and self._encoding._packed()
        extra = {"rule": json.dumps(header), "tensors": tensors, "encoding": json.dumps(encoding)}
        return saved_policy(self, self._kind, self._fingerprint(), extra)

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Continue from `state_dict()`, whose horizon, options and encoding replace this policy's.

        A state that does not fit is a `ValueError`, and changes nothing.
        """
        found: dict[str, Any] = {"_rule": None, "_encoding": None}

        def prepare(arms: Any, extra: dict[str, Any]) -> None:
            if arms != self._fingerprint():
                raise ValueError(f"this state was saved for {arms}; build the policy with those")
            if header := json.loads(extra["rule"]):
                found["_rule"] = Rule._unpacked(header, extra["tensors"], self._network, self._device)
            if encoding := json.loads(extra["encoding"]):
                from torchbandit.contextual.encoding import Encoding

                found["_encoding"] = Encoding._unpacked(encoding)

        load_policy(self, self._kind, saved, self._device, prepare, has_extra=True)
        vars(self).update(found)

    @abstractmethod
    def _remember(self, rows: Rows) -> Parts:
        """The entries of `_memory` that change with these rows."""

    @abstractmethod
    def _fit(self) -> tuple[Model, str, float] | None:
        """A model of all rows so far, a way to explore, and the factor on its widths; None is uniform."""

    def _prior_rounds(self, model: Model | None) -> float:
        """The rounds that it takes to outweigh the model's prior, if it can tell."""
        return 0.0

    def _absorb(self, rows: Rows) -> None:
        """`observe`, for checked rows."""
        extremes = torch.cat([rows.rewards, self._memory.get("extremes", rows.rewards[:0])]).aminmax()
        shared = {"extremes": torch.stack(extremes), "marks": with_marks_of(self._memory["marks"], rows)}
        self._memory = self._memory | self._remember(rows) | shared
        self._per_arm = rows.per_arm
        self.rounds, self._batch_index = self.rounds + len(rows), self._batch_index + 1

    def _rewards_differ(self) -> bool:
        if not self.rounds:
            return False
        low, high = self._memory["extremes"]
        return bool(exceeds_rounding(high - low, high))

    @property
    def _kind(self) -> str:
        return f"contextual.{type(self).__name__}"

    def _fingerprint(self) -> dict[str, int]:
        return {"num_arms": self._num_arms, "dim": self._dim}


def _fitting(encoding: Any, num_arms: int, dim: int) -> "Encoding":
    from torchbandit.contextual.encoding import Encoding

    if not isinstance(encoding, Encoding):
        raise ValueError(f"encoding must be a tb.contextual.Encoding, not a {type(encoding).__name__}")
    if encoding.dim != dim:
        raise ValueError(f"dim is {dim}, but the encoding makes {encoding.dim} features; pass encoding.dim")
    if encoding.arms and len(encoding.arms) != num_arms:
        raise ValueError(f"num_arms is {num_arms}, but the encoding names {len(encoding.arms)} arms")
    return encoding
