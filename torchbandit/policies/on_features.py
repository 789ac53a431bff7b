"""Run any policy on mapped features."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchbandit._random import derive_seed
from torchbandit._state import State
from torchbandit._tensors import as_arms, as_real
from torchbandit.models.features import FeatureMap
from torchbandit.models.totals import Totals, kept_apart
from torchbandit.policies.base import Policy
from torchbandit.policies.parts.even_start import compares_arms, needs_spread, spread_evenly
from torchbandit.policies.single_run import PerRun


class OnFeatures(Policy):
    """`policy`, built on what `features` makes of the arms. With a runs axis and a map that is refitted,
    the constructor returns a plain `Policy`, whose `members[run]` is that run's `OnFeatures`.

    If the map is refitted, the first pulls are spread evenly over the arms.
    Whenever the features change, a fresh policy is built on them and observes the batches so far
    again. So nothing concluded from poorer features lasts: an arm once dropped can return.

    Args:
        policy: a class or a partial, called as `policy(arms, horizon, seed=seed)`. A saved state
            cannot hold it, so pass the same one to resume.
        features: a `FeatureMap`.
    """

    unsaved: ClassVar[tuple[str, ...]] = (*Policy.unsaved, "_build")

    def __new__(cls, arms: Any = None, *args: Any, **options: Any) -> Any:
        if arms is not None and cls._learns(options.get("features")) and as_arms(arms).ndim == 3:
            return PerRun(cls, arms, *args, **options)
        return super().__new__(cls)

    def __init__(
        self, arms: Any, horizon: int, *, policy: Callable[..., Policy], features: FeatureMap, seed: int = 0
    ) -> None:
        super().__init__(arms, horizon, seed=seed)
        if not callable(policy):
            raise ValueError("policy must be a policy's class or a functools.partial of one, not an instance")
        if not isinstance(features, FeatureMap):
            raise ValueError(
                f"features must be a FeatureMap, such as PolynomialFeatures() or FrozenFeatures(module), "
                f"not {features!r}"
            )
        self._build, self.features, self.seed = policy, copy.deepcopy(features), int(seed)
        self.history: list[Totals] = []
        distinct = self.arms[:1] if self.arms.stride(0) == 0 else self.arms
        self.mapped = torch.stack([self._checked(self.features.start(run, seed)) for run in distinct])
        self.features._require_attributes()
        self.policy = self._fresh_policy()
        self._collect()

    def plan(self) -> Tensor:
        counts = self.policy.propose().reshape(self.in_play.shape)
        self._collect()
        if self._learns(self.features) and needs_spread(self.totals.counts[0], counts.sum(), self.horizon):
            return spread_evenly(self.totals.counts[0], counts.sum(), self.generator)[None]
        return counts

    def update(self, batch: Totals) -> None:
        self._pass_on(batch)
        if self._learns(self.features):
            self.history = kept_apart(self.history, batch)
            if compares_arms(self.totals.counts[0]):
                self._refit()
        self._collect()

    def recommend(self) -> Tensor:
        return self.policy.best.reshape(-1)

    @classmethod
    def _learns(cls, features: Any) -> bool:
        return getattr(type(features), "refit", FeatureMap.refit) is not FeatureMap.refit

    def _refit(self) -> None:
        mapped = self.features.refit(self.totals[0])
        if mapped is None:
            return
        self.mapped, self.seed = self._checked(mapped)[None], derive_seed(self.seed, "refit")
        stats, self.policy = self.policy.stats, self._fresh_policy()
        self.policy.stats = stats
        self.policy.batch_index += int(self.batch_index) - len(self.history)
        for batch in self.history:
            self._pass_on(batch)

    def _fresh_policy(self) -> Policy:
        mapped = self.mapped.expand(*self._leading, -1, -1) if self._leading else self.mapped[0]
        return self._build(mapped, self.horizon, seed=self.seed)

    def _pass_on(self, batch: Totals) -> None:
        self.policy._absorb(batch if self._leading else batch[0])

    def _collect(self) -> None:
        self.in_play = self.policy.active.reshape(self.in_play.shape)
        stats = self.policy.diagnostics() | self.features.diagnostics()
        self.stats = {name: value.reshape(-1).expand(len(self.arms)) for name, value in stats.items()}

    def _checked(self, mapped: Any) -> Tensor:
        name, num_arms = f"the output of {type(self.features).__name__}", self.arms.shape[-2]
        mapped = as_real(name, mapped, self.arms.device).detach()
        if mapped.ndim != 2 or len(mapped) != num_arms or not mapped.shape[-1]:
            raise ValueError(f"{name} must have shape [{num_arms}, m], a row an arm, not {[*mapped.shape]}")
        return mapped

    def _prepare_for(self, saved: State) -> None:
        super()._prepare_for(saved)
        self.mapped = torch.stack([self._checked(run) for run in saved["mapped"]])
        self.policy = self._fresh_policy()
        self.history = [Totals.zeros(self.in_play.shape, self.arms.device) for _ in saved["history"]]
