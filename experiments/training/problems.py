"""The problems that a planner is trained on: one environment, with some of its settings varied."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

import torchbandit as tb
from experiments.build import _environment, _factory, flattened, without_notes
from experiments.runner.errors import CONTEXTS_REFUSED
from torchbandit._options import suggest, whole
from torchbandit._random import derive_seed, make_generator

_PARTS = 5  # Of stored instances, the first of so many parts is held out.


@dataclass(frozen=True, eq=False)
class Problem:
    """One setting. `sample` has two of its instances, and `stored` all of them, if a file holds them."""

    make: Callable[..., tb.envs.Environment]
    sample: tb.envs.Environment
    stored: tb.envs.Environment | None
    horizon: int
    batches: int

    def draw(self, runs: int, seed: int, *stream: str | int, held_out: bool = False) -> tb.envs.Environment:
        """Instances from a stream of their own, which no `seed=` of `experiments.run` is likely to meet."""
        device = self.sample.means.device
        if (stored := self.stored) is None:
            with without_notes():  # They came with the sample.
                return self.make(runs=runs, seed=derive_seed(seed, *stream), device=device)
        rows = torch.arange(min(runs, self.kept_back), device=device)
        if not held_out:
            generator = make_generator(seed, *stream, device=device)
            rows = torch.randint(
                self.kept_back, len(stored.means), (runs,), generator=generator, device=device
            )
        return tb.envs.Environment(
            stored.arms[rows], stored.means[rows], stored.noise_scale, noise=stored.noise
        )

    @property
    def kept_back(self) -> int:
        """How many of the stored instances are held out."""
        return 0 if self.stored is None else len(self.stored.means) // _PARTS

    @property
    def has_one_instance(self) -> bool:
        return self.stored is None and all(torch.equal(*one) for one in (self.sample.arms, self.sample.means))


def problems(cfg: DictConfig, device: torch.device) -> list[Problem]:
    """Every combination of the values in `cfg.vary`."""
    return [_problem(one, device) for one in _combinations(cfg)]


def _problem(cfg: DictConfig, device: torch.device) -> Problem:
    sample, make = _environment(cfg, 2, device), _factory("env", cfg.env)
    if not isinstance(sample, tb.envs.Environment):
        raise ValueError(CONTEXTS_REFUSED)
    if sample.means.shape[:-1] != (2,):
        raise ValueError(f"{cfg.env._target_} must return as many runs as it is asked for")
    stored = make(device=device) if make.func is tb.envs.arrays else None
    stored = stored if stored and stored.means.ndim == 2 and len(stored.means) > 1 else None
    horizon = whole("horizon", cfg.horizon)
    problem = Problem(make, sample, stored, horizon, min(whole("batches", cfg.batches, 1, 1000), horizon))
    if stored and problem.kept_back < 2:
        raise ValueError(
            f"{len(stored.means)} instances are too few to hold any out; store {2 * _PARTS} or more"
        )
    if not (stored or problem.has_one_instance):
        again = problem.draw(2, cfg.seed, "again")
        if torch.equal(again.arms, sample.arms) and torch.equal(again.means, sample.means):
            raise ValueError(
                f"{cfg.env._target_} ignores its seed, so no instance would be held out; "
                "draw from the seed, or store the instances for env=arrays"
            )
    return problem


def _combinations(cfg: DictConfig) -> Iterator[DictConfig]:
    if not isinstance(cfg.vary, DictConfig):
        raise ValueError("vary takes a list for each key, as in +vary.batches=[5,8]")
    varied: dict[str, Any] = flattened(OmegaConf.to_container(cfg.vary, resolve=True))  # type: ignore[arg-type]
    keys = ["batches", "horizon", *(f"env.{key!s}" for key in cfg.env if key != "_target_")]
    for key, values in varied.items():
        if key not in keys:
            raise ValueError(f"cannot vary {key!r}; {suggest(key, keys)}")
        if not (isinstance(values, list) and values):
            raise ValueError(f"vary.{key} must be a list of values, as in +vary.{key}=[5,10]")
    for values in product(*varied.values()):
        one = copy.deepcopy(cfg)
        for key, value in zip(varied, values, strict=True):
            OmegaConf.update(one, key, value)
        yield one
