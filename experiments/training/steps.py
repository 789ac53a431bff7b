"""One step of training, and one look at held-out instances, under Lightning."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import pytorch_lightning as pl
import torch
from omegaconf import DictConfig
from torch import Tensor, nn

import torchbandit as tb
from experiments.training.problems import Problem
from torchbandit._options import choice, positive, whole
from torchbandit._random import derive_seed, make_generator
from torchbandit.models.neural.networks import seeded
from torchbandit.planners.rehearsal import rehearsed_regret
from torchbandit.policies.learned.asking import OBJECTIVES

# Regret has heavy tails, and its rare large gradients are those that ask for more exploration.
_CLIP = 8.0  # Times the usual norm.
_MEMORY, _CURVE_POINTS = 0.9, 500
_HELD_OUT = "held out"
# A prior fits if the regret that it expects is within this factor of the regret played.
_PRIOR_ERROR = 1.5
_MOST_SKIPPED = 20  # Steps in a row without a finite gradient.

Measure = Callable[[Problem, tb.envs.Environment, int], Tensor]


@dataclass(frozen=True)
class Options:
    objective: str
    steps: int
    seconds: float
    runs: int
    learning_rate: float
    held_out: int
    seed: int
    rehearse: bool | str

    @classmethod
    def of(cls, cfg: DictConfig) -> "Options":
        if not isinstance(rehearse := cfg.get("rehearse", False), bool) and rehearse != "auto":
            raise ValueError(f"rehearse must be auto, true or false, not {rehearse!r}")
        return cls(
            objective=choice("objective", cfg.objective, OBJECTIVES),
            steps=whole("steps", cfg.steps, 0, 10**9),
            seconds=math.inf if cfg.minutes is None else 60 * positive("minutes", cfg.minutes),
            runs=whole("runs", cfg.runs, 1, 10**6),
            learning_rate=positive("learning_rate", cfg.learning_rate),
            held_out=whole("held_out", cfg.held_out, 2, 10**6),
            seed=whole("seed", cfg.seed, 0, 2**63),
            rehearse=rehearse,
        )


class Training(pl.LightningModule):
    """A step depends on its number alone, so a resumed training ends where an unbroken one does."""

    usual_regrets: Tensor
    usual_norm: Tensor
    seconds: Tensor
    untrained_regret: Tensor

    def __init__(self, planner: nn.Module, problems: Sequence[Problem], options: Options) -> None:
        super().__init__()
        self.planner, self.problems, self.options = planner, problems, options
        can_rehearse = type(planner).forward is tb.planners.ArmNetwork.forward
        if options.rehearse is True and not can_rehearse:
            raise ValueError("only the planner arm_network can rehearse; set rehearse=false")
        self.rehearses = options.rehearse is True or (
            bool(options.rehearse) and can_rehearse and self._prior_fits()
        )
        for name in ("usual_regrets", "usual_norm", "seconds", "untrained_regret"):
            shape = [len(problems)] if name == "usual_regrets" else []
            self.register_buffer(name, problems[0].sample.means.new_zeros(shape))
        self._skipped, self._began = 0, 0.0

    @property
    def progress(self) -> float:
        """From 0 to 1, by the steps or the clock, whichever is further."""
        by_steps = self.global_step / self.options.steps if self.options.steps else 1.0
        return min(1.0, max(by_steps, float(self.seconds) / self.options.seconds))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        trained = [weights for weights in self.planner.parameters() if weights.requires_grad]
        return torch.optim.Adam(trained, self.options.learning_rate, betas=(0.9, 0.99), fused=True)

    def training_step(self, _: Any) -> Tensor:
        options, seed = self.options, derive_seed(self.options.seed, "step", self.global_step)
        problem = self.problems[place := seed % len(self.problems)]
        env = problem.draw(options.runs, seed, "training")
        with seeded(seed, self.device):  # For a planner that draws, as dropout does.
            regret = (self._rehearsed if self.rehearses else self._relaxed)(problem, env, seed).mean()
        if not regret.requires_grad:
            raise ValueError(
                "the regret does not depend on the planner's parameters; use more batches, and compute "
                "the pulls without round, argmax or detach"
            )
        # Not by `self.log`, which adds a curve of epochs that TensorBoard would open on.
        if self.logger and self.global_step % (1 + options.steps // _CURVE_POINTS) == 0:
            self.logger.log_metrics({"training/step_regret": regret.item()}, self.global_step)
        # Each setting counts alike, whatever its units.
        return regret / _update(self.usual_regrets[place], regret.detach()).clamp_min(1e-100)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        share = min(20 * self.progress + 0.01, 1 - self.progress)
        optimizer.param_groups[0]["lr"] = self.options.learning_rate * share
        limit = _CLIP * float(self.usual_norm) or math.inf
        norm = nn.utils.clip_grad_norm_(self.planner.parameters(), limit)
        self._skipped = 0 if norm.isfinite() else self._skipped + 1
        if self._skipped >= min(_MOST_SKIPPED, self.options.steps):
            raise ValueError("the gradient is not finite; look in the planner for a root or a log of 0")
        if self._skipped:
            optimizer.zero_grad()
        else:
            _update(self.usual_norm, norm.clamp_max(limit))

    def on_train_start(self) -> None:
        self._began = time.monotonic() - float(self.seconds)

    def on_train_batch_end(self, *_: Any) -> None:
        self.seconds.fill_(time.monotonic() - self._began)
        self.trainer.should_stop = self.progress >= 1

    def held_out(self) -> dict[str, Tensor]:
        """The played and the relaxed regret `[instances]`, always on the same instances and noise."""
        return self._measured({"played": self._played, "relaxed": self._relaxed}, _HELD_OUT)

    def _prior_fits(self) -> bool:
        # A rehearsal knows no sparsity, so the regret that this saves in play is not a misfit.
        with cast(tb.planners.ArmNetwork, self.planner)._prior.as_gaussian():
            found = self._measured({"played": self._played, "expected": self._rehearsed}, "trial")
        played, expected = (float(values.mean()) for values in found.values())
        return played <= _PRIOR_ERROR * expected and expected <= _PRIOR_ERROR * played

    @torch.no_grad()
    def _measured(self, measures: dict[str, Measure], stream: str) -> dict[str, Tensor]:
        runs, seed = -(-self.options.held_out // len(self.problems)), derive_seed(self.options.seed, stream)
        found: dict[str, list[Tensor]] = {name: [] for name in measures}
        self.planner.eval()
        for place, problem in enumerate(self.problems):
            env = problem.draw(runs, seed, place, held_out=stream == _HELD_OUT)
            for name, measure in measures.items():
                found[name].append(measure(problem, env, derive_seed(seed, place)))
        self.planner.train()
        return {name: torch.cat(parts) for name, parts in found.items()}

    def _played(self, problem: Problem, env: tb.envs.Environment, seed: int) -> Tensor:
        objective = self.options.objective
        policy = tb.policies.Learned(
            env.arms, problem.horizon, self.planner, problem.batches, seed, objective=objective
        )
        result = tb.simulate(policy, env, seed)
        return result.regret if objective == "regret" else result.simple_regret

    def _relaxed(self, problem: Problem, env: tb.envs.Environment, seed: int) -> Tensor:
        return tb.relaxed_regret(
            self.planner, env, problem.horizon, problem.batches, seed, objective=self.options.objective
        )

    def _rehearsed(self, problem: Problem, env: tb.envs.Environment, seed: int) -> Tensor:
        planner, generator = (
            cast(tb.planners.ArmNetwork, self.planner),
            make_generator(seed, "rehearsal", device=env.means.device),
        )
        return rehearsed_regret(
            planner, env.arms, problem.horizon, problem.batches, self.options.objective, generator
        )


def _update(average: Tensor, value: Tensor) -> Tensor:
    """Move a running `average` `[]` in place, and return it as it was. The first value starts it."""
    before = average.where(average > 0, value)
    average.copy_(before.lerp(value, 1 - _MEMORY))
    return before
