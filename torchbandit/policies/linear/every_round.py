"""Batches of one pull, handed over as an arm and a reward instead of as totals for every arm."""

from collections.abc import Callable
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchbandit._memory import CHUNK_BYTES
from torchbandit._overrides import inherits
from torchbandit.models.ridge import Ridge
from torchbandit.models.totals import of_pulls
from torchbandit.policies.base import SinglePulls
from torchbandit.policies.linear.base import RidgePolicy
from torchbandit.policies.linear.running import Running
from torchbandit.policies.parts.schedule import Schedule

Estimate = TypeVar("Estimate", bound=Running)
_BYPASSED = ("propose", "plan", "observe", "update", "done", "remaining", "_estimate")


def every_round(
    policy: RidgePolicy,
    kind: type,
    schedule: Schedule,
    start: Callable[[Ridge], Estimate],
    choose: Callable[[Estimate], Tensor],
) -> SinglePulls | None:
    """`Policy._single_pulls` for a fresh policy of this `kind`, which pulls the arms that `choose` gives."""
    is_sequential = type(schedule) is Schedule and schedule.count is None and not schedule.growth
    # A running estimate holds a copy of each run's arms.
    fits = policy.arms.nbytes <= 4 * CHUNK_BYTES
    if is_sequential and fits and policy._proposal is None and inherits(policy, kind, _BYPASSED):
        return _EveryRound(policy, start, choose)
    return None


class _EveryRound(Generic[Estimate]):
    """The running estimate is made from the policy's totals, and so is no part of its saved state."""

    def __init__(
        self, policy: RidgePolicy, start: Callable[[Ridge], Estimate], choose: Callable[[Estimate], Tensor]
    ) -> None:
        self._policy, self._start, self._choose = policy, start, choose
        self._estimate = start(policy._estimate())
        self._pulls: list[tuple[Tensor, Tensor]] = []

    def propose(self) -> Tensor:
        if not self._estimate.pulls_left:
            self.settle()
            self._estimate = self._start(self._policy._estimate())
        return self._choose(self._estimate)

    def observe(self, arm: Tensor, reward: Tensor) -> None:
        self._estimate.add(arm, reward)
        self._pulls.append((arm, reward))

    def settle(self) -> None:
        if count := len(self._pulls):
            arms, rewards = (torch.cat(column, 2)[:, 0] for column in zip(*self._pulls, strict=True))
            policy, self._pulls = self._policy, []
            policy.totals = policy.totals + of_pulls(arms, rewards, policy.arms.shape[-2])
            policy.rounds, policy.batch_index = policy.rounds + count, policy.batch_index + count
