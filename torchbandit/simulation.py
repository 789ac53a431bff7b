"""The one loop that plays a policy against an environment."""

import math
import time
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchbandit._memory import require_memory_for_runs
from torchbandit._random import make_generator
from torchbandit.envs.base import Environment
from torchbandit.policies.base import Policy, policy_bytes

CURVE_POINTS = 1000


@dataclass(eq=False)
class Result:
    """A simulation's outcome, or its state so far. `...` is nothing, or `runs`.

    Attributes:
        horizon: the pulls that each run is to make.
        rounds: the pulls made, `[...]` int64.
        regret: expected regret after those pulls, `[...]`.
        batches: batches used, `[...]` int64.
        simple_regret: the best mean less that of the recommended arm, `[...]`.
        curve_rounds: at most 1,000 rounds `[P]`, as far as every run has come.
        regret_curve, batch_curve: regret, and batches begun, at those rounds, `[..., P]`.
        diagnostics: the policy's figures for its latest batch, and `active_arms`, `[...]` each.
        seconds: time in the policy and the environment, without the loggers'.
    """

    horizon: int
    rounds: Tensor
    regret: Tensor
    batches: Tensor
    simple_regret: Tensor
    curve_rounds: Tensor
    regret_curve: Tensor
    batch_curve: Tensor
    diagnostics: dict[str, Tensor] = field(repr=False)
    seconds: float

    @property
    def complete(self) -> bool:
        """Whether every run reached the horizon."""
        return bool((self.rounds >= self.horizon).all())


class Logger:
    """Told of a simulation's progress. Override any of the three methods."""

    def start(self, result: Result) -> None:
        """Called before the first batch."""

    def batch(self, result: Result) -> None:
        """Called after each batch. Where batches are tiny, only after those that extend the curves."""

    def finish(self, result: Result) -> None:
        """Called at the end, also after an error or Ctrl-C: see `result.complete`."""


def simulate(policy: Policy, env: Environment, seed: int = 0, loggers: Iterable[Logger] = ()) -> Result:
    """Play a fresh `policy` against `env` until its horizon. `seed` fixes the noise.

    The policy may be built on other features than `env.arms`, as long as arm i is the same arm.
    """
    if policy.active.shape != env.means.shape:
        raise ValueError(
            f"the policy has runs and arms {[*policy.active.shape]}, but the environment has "
            f"{[*env.means.shape]}; build the policy on env.arms"
        )
    if policy.rounds.any():
        raise ValueError("this policy has already observed rewards; simulate a fresh one")
    generator = make_generator(seed, "noise", device=env.means.device)
    require_room(env, policy.horizon, math.prod(env.means.shape[:-1]))
    record, loggers = _Record(policy, env), list(loggers)
    with ExitStack() as finishers:
        for logger in loggers:
            logger.start(record.result())
        for logger in reversed(loggers):
            finishers.callback(lambda logger=logger: logger.finish(record.result()))  # type: ignore[misc]
        while not policy.done:
            started = time.perf_counter()
            counts = policy.propose()
            policy.observe(counts, *env.pull(counts, generator))
            worth_logging = record.add(counts)
            record.seconds += time.perf_counter() - started
            if worth_logging and loggers:
                result = record.result()
                for logger in loggers:
                    logger.batch(result)
    return record.result()


def require_room(env: Environment, horizon: int, runs: int) -> None:
    """Refuse `runs` runs on arms like those of `env` unless the arms, a policy and the curves all fit."""
    num_arms, dim = env.arms.shape[-2:]
    is_shared = env.arms.ndim == 2 or env.arms.stride(0) == 0
    arms_bytes = 0 if is_shared else 8 * num_arms * (dim + 1)
    require_memory_for_runs(
        runs,
        arms_bytes + policy_bytes(num_arms, dim) + 48 * min(CURVE_POINTS, horizon),
        f"{runs:,} run{'s' * (runs > 1)} on {num_arms:,} arms with {dim:,} features",
    )


class _Record:
    """Running totals and curves, in memory that grows with neither the horizon nor the batches."""

    def __init__(self, policy: Policy, env: Environment) -> None:
        self.policy = policy
        self.gaps = env.means.amax(-1, keepdim=True) - env.means
        leading, points = self.gaps.shape[:-1], min(CURVE_POINTS, policy.horizon)
        steps = torch.arange(1, points + 1, device=self.gaps.device)
        self.grid = steps * policy.horizon // points
        self.regret = self.gaps.new_zeros(leading)
        self.rounds = steps.new_zeros(leading)
        self.batches = steps.new_zeros(leading)
        self.regret_curve = self.gaps.new_zeros(*leading, points)
        self.batch_curve = steps.new_zeros(*leading, points)
        self.seconds = 0.0

    def add(self, counts: Tensor) -> bool:
        """Account for a batch. Returns whether loggers should hear of it."""
        size, cost = counts.sum(-1), (counts * self.gaps).sum(-1)
        rounds, batches = self.rounds + size, self.batches + (size > 0)
        window = slice(self._points_reached(self.rounds.min()), self._points_reached(rounds.max()))
        if window.start < window.stop:
            # Pulls within a batch have no order, so regret is linear within it.
            into = self.grid[window] - self.rounds[..., None]
            inside = (into > 0) & (into <= size[..., None])
            regret = self.regret[..., None] + into * (cost / size.clamp_min(1))[..., None]
            self.regret_curve[..., window] = regret.where(inside, self.regret_curve[..., window])
            self.batch_curve[..., window] = batches[..., None].where(inside, self.batch_curve[..., window])
        self.rounds, self.regret, self.batches = rounds, self.regret + cost, batches
        return window.start < window.stop or int(batches.max()) <= CURVE_POINTS

    def result(self) -> Result:
        reached = self._points_reached(self.rounds.min())
        return Result(
            horizon=self.policy.horizon,
            rounds=self.rounds,
            regret=self.regret,
            batches=self.batches,
            simple_regret=self.gaps.gather(-1, self.policy.best[..., None])[..., 0],
            curve_rounds=self.grid[:reached],
            regret_curve=self.regret_curve[..., :reached],
            batch_curve=self.batch_curve[..., :reached],
            diagnostics={"active_arms": self.policy.active.sum(-1), **self.policy.diagnostics()},
            seconds=self.seconds,
        )

    def _points_reached(self, rounds: Tensor) -> int:
        return int((self.grid <= rounds).sum())
