"""The one loop that plays a policy against an environment."""

import time
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchbandit import contextual
from torchbandit._matches import Match, pair
from torchbandit._memory import require_memory, require_memory_for_runs
from torchbandit.envs.base import Environment
from torchbandit.envs.contextual import ContextualEnvironment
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
        simple_regret: the best mean less that of the recommended arm, `[...]`. With contexts, the
            regret of a round in the latest batch.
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


def simulate(
    policy: "Policy | contextual.Policy | Sequence[contextual.Policy]",
    env: Environment | ContextualEnvironment,
    seed: int = 0,
    loggers: Iterable[Logger] = (),
) -> Result:
    """Play a fresh `policy` against `env` until its horizon. `seed` fixes the noise, and any contexts.

    The policy may be built on other features than `env.arms`, as long as arm i is the same arm. A policy
    for contexts serves one run, so an environment with runs takes a list of them.
    """
    match = pair(policy, env, seed)
    require_room(env, match.horizon, match.zeros.numel())
    record, loggers = _Record(match), list(loggers)
    with ExitStack() as finishers:
        finishers.callback(match.settle)
        for logger in loggers:
            logger.start(record.result())
        for logger in reversed(loggers):
            finishers.callback(lambda logger=logger: logger.finish(record.result()))  # type: ignore[misc]
        while not match.done:
            started = time.perf_counter()
            worth_logging = record.add(*match.play())
            record.seconds += time.perf_counter() - started
            if worth_logging and loggers:
                result = record.result()
                for logger in loggers:
                    logger.batch(result)
    return record.result()


def require_room(env: Environment | ContextualEnvironment, horizon: int, runs: int) -> None:
    """Refuse `runs` runs on arms like those of `env` unless the arms, a policy and the curves all fit."""
    if isinstance(env, ContextualEnvironment):
        what = f"{runs:,} run{'s' * (runs > 1)} of {horizon:,} rounds with {env.dim:,} features"
        # Each run's log and block of rounds, and the copies that one run makes of a batch.
        needed = 8 * (env.dim + 2) * (runs + 2) * horizon + runs * env._block_bytes
        return require_memory(needed, what, "lower runs or horizon")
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

    def __init__(self, match: Match) -> None:
        self.match, self.regret = match, match.zeros
        leading, points = match.zeros.shape, min(CURVE_POINTS, match.horizon)
        steps = torch.arange(1, points + 1, device=match.zeros.device)
        self.grid = steps * match.horizon // points
        self.rounds = steps.new_zeros(leading)
        self.batches = steps.new_zeros(leading)
        self.regret_curve = self.regret.new_zeros(*leading, points)
        self.batch_curve = steps.new_zeros(*leading, points)
        self.seconds = 0.0
        # In plain numbers, which are quicker: the grid, the points that all runs have reached, the batches.
        self._points, self._reached, self._added = self.grid.tolist(), 0, 0

    def add(self, size: Tensor, cost: Tensor) -> bool:
        """Account for a batch's pulls and regret. Returns whether loggers should hear of it."""
        rounds, batches = self.rounds + size, self.batches + size.sign()
        each = rounds.view(-1).tolist()
        window = slice(self._reached, bisect_right(self._points, max(each)))
        if window.start < window.stop:
            # Pulls within a batch have no order, so regret is linear within it.
            into = self.grid[window] - self.rounds[..., None]
            inside = (into > 0) & (into <= size[..., None])
            regret = self.regret[..., None] + into * (cost / size.clamp_min(1))[..., None]
            self.regret_curve[..., window] = regret.where(inside, self.regret_curve[..., window])
            self.batch_curve[..., window] = batches[..., None].where(inside, self.batch_curve[..., window])
        self.rounds, self.regret, self.batches = rounds, self.regret + cost, batches
        self._reached, self._added = bisect_right(self._points, min(each)), self._added + 1
        return window.start < window.stop or self._added <= CURVE_POINTS

    def result(self) -> Result:
        self.match.settle()
        reached = self._reached
        return Result(
            horizon=self.match.horizon,
            rounds=self.rounds,
            regret=self.regret,
            batches=self.batches,
            simple_regret=self.match.simple_regret(),
            curve_rounds=self.grid[:reached],
            regret_curve=self.regret_curve[..., :reached],
            batch_curve=self.batch_curve[..., :reached],
            diagnostics=self.match.diagnostics(),
            seconds=self.seconds,
        )
