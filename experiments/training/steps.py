"""One step of training, and one look at held-out instances, under Lightning."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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
_MEMORY = 0.9
_MOST_SKIPPED = 20  # Steps in a row without a finite gradient.


@dataclass(frozen=True)
class Options:
    objective: str
    steps: int
    seconds: float
    runs: int
    learning_rate: float
    held_out: int
    seed: int
    rehearse: bool

    @classmethod
    def of(cls, cfg: DictConfig) -> "Options":
        if not isinstance(rehearse := cfg.get("rehearse", False), bool):
            raise ValueError(f"rehearse must be true or false, not {rehearse!r}")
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

    def __init__(self, planner: nn.Module, problems: Sequence[Problem], options: Options) -> None:
        super().__init__()
        if options.rehearse and type(planner).forward is not tb.planners.ArmNetwork.forward:
            raise ValueError("only the planner arm_network can rehearse; set rehearse=false")
        self.planner, self.problems, self.options = planner, problems, options
        for name, shape in (("usual_regrets", [len(problems)]), ("usual_norm", []), ("seconds", [])):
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
            regret = self._regret(problem, env, seed).mean()
        if not regret.requires_grad:
            raise ValueError(
                "the regret does not depend on the planner's parameters; use more batches, and compute "
                "the pulls without round, argmax or detach"
            )
        self.log("training/regret", regret.detach().float(), batch_size=1)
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

    @torch.no_grad()
    def held_out(self) -> dict[str, Tensor]:
        """The relaxed and the played regret `[instances]`, always on the same instances and noise."""
        options, relaxed, played = self.options, [], []
        runs, seed = -(-options.held_out // len(self.problems)), derive_seed(options.seed, "held out")
        self.planner.eval()
        for place, problem in enumerate(self.problems):
            env, game = problem.draw(runs, seed, place), {"batches": problem.batches, "objective": options.objective}
            relaxed.append(tb.relaxed_regret(self.planner, env, problem.horizon, seed=seed, **game))
            policy = tb.policies.Learned(env.arms, problem.horizon, self.planner, seed=seed, **game)
            result = tb.simulate(policy, env, seed)
            played.append(result.regret if options.objective == "regret" else result.simple_regret)
        self.planner.train()
        return {"played": torch.cat(played), "relaxed": torch.cat(relaxed)}

    def _regret(self, problem: Problem, env: tb.envs.Environment, seed: int) -> Tensor:
        horizon, batches, objective = problem.horizon, problem.batches, self.options.objective
        if self.options.rehearse and isinstance(self.planner, tb.planners.ArmNetwork):
            generator = make_generator(seed, "rehearsal", device=self.device)
            return rehearsed_regret(self.planner, env.arms, horizon, batches, objective, generator)
        return tb.relaxed_regret(self.planner, env, horizon, batches, seed, objective=objective)


def _update(average: Tensor, value: Tensor) -> Tensor:
    """Move a running `average` `[]` in place, and return it as it was. The first value starts it."""
    before = average.where(average > 0, value)
    average.copy_(before.lerp(value, 1 - _MEMORY))
    return before
