"""A policy and an environment as `simulate` sees them, for fixed arms and for contexts."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbandit import contextual
from torchbandit._random import make_generator
from torchbandit.contextual.inputs import Rows, played
from torchbandit.envs.base import Environment
from torchbandit.envs.contextual import ContextualEnvironment, Stream
from torchbandit.policies.base import Policy

_NOT_FRESH = "this policy has already observed rewards; simulate a fresh one"


class Match(ABC):
    """All tensors are `[...]`, nothing or `runs`, like `zeros`."""

    horizon: int
    zeros: Tensor

    @property
    @abstractmethod
    def done(self) -> bool: ...

    @abstractmethod
    def play(self) -> tuple[Tensor, Tensor]:
        """Play a batch in every unfinished run. Returns its size and its regret."""

    def settle(self) -> None:  # noqa: B027
        """Bring the policy up to date, before anyone looks at it."""

    @abstractmethod
    def simple_regret(self) -> Tensor: ...

    @abstractmethod
    def diagnostics(self) -> dict[str, Tensor]: ...


def pair(policy: Any, env: Any, seed: int) -> Match:
    policies = [*policy] if isinstance(policy, Sequence) else [policy]
    if isinstance(env, ContextualEnvironment):
        if not all(isinstance(one, contextual.Policy) for one in policies):
            raise ValueError("this environment has contexts; take a policy from tb.contextual")
        return _WithContexts(policies, env, seed)
    if isinstance(policy, Sequence) or not hasattr(policy, "active"):
        raise ValueError("this environment has fixed arms; take one policy from tb.policies")
    return _WithFixedArms(policy, env, seed)


class _WithFixedArms(Match):
    def __init__(self, policy: Policy, env: Environment, seed: int) -> None:
        if policy.active.shape != env.means.shape:
            raise ValueError(
                f"the policy has runs and arms {[*policy.active.shape]}, but the environment has "
                f"{[*env.means.shape]}; build the policy on env.arms"
            )
        if policy.rounds.any() or getattr(policy, "_held", None) is not None:
            raise ValueError(_NOT_FRESH)
        self._policy, self._env, self.horizon = policy, env, policy.horizon
        self._generator = make_generator(seed, "noise", device=env.means.device)
        self._gaps = env.means.amax(-1, keepdim=True) - env.means
        self.zeros = self._gaps.new_zeros(self._gaps.shape[:-1])
        # For a batch of one pull, totals of every arm would cost many times what the pull does.
        pull = env._single_pulls(self._generator) if isinstance(env, Environment) else None
        pulls = policy._single_pulls() if pull and isinstance(policy, Policy) else None
        self._in_short = (pulls, pull) if pulls and pull else None
        self._ones, self._rounds = torch.ones_like(self.zeros, dtype=torch.int64), 0
        self._gaps_by_run = self._gaps.reshape(self.zeros.numel(), 1, -1)

    @property
    def done(self) -> bool:
        return self._rounds == self.horizon if self._in_short else self._policy.done

    def play(self) -> tuple[Tensor, Tensor]:
        if self._in_short:
            policy, pull = self._in_short
            arm = policy.propose()
            policy.observe(arm, pull(arm))
            self._rounds += 1
            return self._ones, self._gaps_by_run.gather(2, arm).view_as(self.zeros)
        counts = self._policy.propose()
        self._policy.observe(counts, *self._env.pull(counts, self._generator))
        return counts.sum(-1), (counts * self._gaps).sum(-1)

    def settle(self) -> None:
        if self._in_short:
            self._in_short[0].settle()

    def simple_regret(self) -> Tensor:
        return self._gaps.gather(-1, self._policy.best[..., None])[..., 0]

    def diagnostics(self) -> dict[str, Tensor]:
        return {"active_arms": self._policy.active.sum(-1), **self._policy.diagnostics()}


class _WithContexts(Match):
    def __init__(self, policies: list["contextual.Policy"], env: ContextualEnvironment, seed: int) -> None:
        if len({*map(id, policies)}) != (env.runs or 1) or len(policies) != (env.runs or 1):
            raise ValueError(f"the environment has {env.runs or 1} runs; pass a list with a policy for each")
        self.horizon, ours = policies[0].horizon, {"num_arms": env.num_arms, "dim": env.dim}
        for policy in policies:
            if policy._fingerprint() != ours:
                raise ValueError(f"the policy has {policy._fingerprint()}, but the environment has {ours}")
            if policy.rounds or policy._held:
                raise ValueError(_NOT_FRESH)
            if policy.horizon != self.horizon:
                raise ValueError("the runs' policies have different horizons; give them the same")
        self._policies, self._num_arms = policies, env.num_arms
        self._streams = [Stream(env, run, seed) for run in range(len(policies))]
        self._generators = [
            make_generator(seed, "choices", run, device="cpu") for run in range(len(policies))
        ]
        self.zeros = torch.zeros([env.runs] if env.runs else [], dtype=torch.float64, device=env._device)
        self._latest = self.zeros

    @property
    def done(self) -> bool:
        return all(policy.done for policy in self._policies)

    def play(self) -> tuple[Tensor, Tensor]:
        batches = self.zeros.new_tensor([self._play_run(run) for run in range(len(self._policies))])
        size, regret = (column.reshape(self.zeros.shape) for column in batches.unbind(-1))
        self._latest = (regret / size).where(size > 0, self._latest)
        return size.long(), regret

    def simple_regret(self) -> Tensor:
        return self._latest

    def diagnostics(self) -> dict[str, Tensor]:
        each = [policy.diagnostics() for policy in self._policies]
        shared = [name for name in each[0] if all(name in other for other in each)]
        figures = {
            name: torch.stack([run[name] for run in each]).reshape(self.zeros.shape) for name in shared
        }
        return {"active_arms": torch.full_like(self.zeros, self._num_arms).long(), **figures}

    def _play_run(self, run: int) -> tuple[float, float]:
        policy, pieces, regret = self._policies[run], [], 0.0
        if policy.done:
            return 0.0, 0.0
        rule = policy.propose()
        for rounds in self._streams[run].take(rule.size):
            actions, _ = rule.choose(rounds.contexts, self._generators[run], rounds.available)
            best = rounds.means.masked_fill(~rounds.available, -math.inf).amax(-1)
            regret += float((best - played(rounds.means, actions)).sum())
            # Only the played arm's features are kept, so that a batch needs no memory for the others'.
            per_arm = rounds.contexts.ndim == 3
            inputs = played(rounds.contexts, actions) if per_arm else rounds.contexts
            pieces.append((inputs, actions, played(rounds.rewards, actions)))
        inputs, actions, rewards = (
            torch.cat(column).to(policy._device) for column in zip(*pieces, strict=True)
        )
        pieces.clear()
        policy._absorb(Rows(inputs, actions, rewards, per_arm))
        return rule.size, regret
