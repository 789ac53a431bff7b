"""Lift a policy written for one run to many."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchbandit._random import derive_seed
from torchbandit._tensors import as_arms
from torchbandit.models.totals import Totals
from torchbandit.policies.base import Policy


class SingleRunPolicy(Policy):
    """A `Policy` whose code never sees a runs axis: arms are `[K, d]`, counts `[K]`, rounds `[]`.
    Given arms `[runs, K, d]`, the constructor returns a plain `Policy`, whose `members[run]` is that
    run's instance, with its own seed.
    """

    _has_runs_axis: ClassVar[bool] = False

    def __new__(cls, arms: Any = None, *args: Any, **options: Any) -> Any:
        if arms is not None and as_arms(arms).ndim == 3:
            return PerRun(cls, arms, *args, **options)
        return super().__new__(cls)


class PerRun(Policy):
    """One policy per run, advanced together. `members` lists them."""

    def __init__(
        self, build: Callable[..., Policy], arms: Any, horizon: int, *, seed: int = 0, **options: Any
    ) -> None:
        super().__init__(arms, horizon, seed=seed)
        self.members = [
            build(run_arms, horizon, seed=derive_seed(seed, "run", run), **options)
            for run, run_arms in enumerate(self._given_arms)
        ]

    def __getattr__(self, name: str) -> Any:
        if any(name in vars(member) for member in vars(self).get("members", ())):
            raise AttributeError(f"with a runs axis, each run has its own policy: use members[run].{name}")
        return super().__getattribute__(name)

    @property
    def _kind(self) -> str:
        return self.members[0]._kind

    def plan(self) -> Tensor:
        counts = torch.stack([member.propose() for member in self.members])
        self._collect()
        return counts

    def update(self, batch: Totals) -> None:
        for run, member in enumerate(self.members):
            member._absorb(batch[run])
        self._collect()

    def recommend(self) -> Tensor:
        return torch.stack([member.best for member in self.members])

    def _collect(self) -> None:
        self.in_play = torch.stack([member.active for member in self.members])
        stats = [member.diagnostics() for member in self.members]
        shared = [name for name in stats[0] if all(name in other for other in stats)]
        self.stats = {name: torch.stack([run[name] for run in stats]) for name in shared}
