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
from torchbandit._random import derive_seed


@dataclass(frozen=True, eq=False)
class Problem:
    """One setting. `sample` has two of its instances."""

    make: Callable[..., tb.envs.Environment]
    sample: tb.envs.Environment
    horizon: int
    batches: int

    def draw(self, runs: int, seed: int, *stream: str | int) -> tb.envs.Environment:
        """Instances from a stream of their own, which no `seed=` of `experiments.run` is likely to meet."""
        with without_notes():  # They came with the sample.
            return self.make(runs=runs, seed=derive_seed(seed, *stream), device=self.sample.means.device)

    @property
    def has_one_instance(self) -> bool:
        return all(torch.equal(*values) for values in (self.sample.arms, self.sample.means))


def problems(cfg: DictConfig, device: torch.device) -> list[Problem]:
    """Every combination of the values in `cfg.vary`."""
    found = []
    for one in _combinations(cfg):
        sample = _environment(one, 2, device)
        if not isinstance(sample, tb.envs.Environment):
            raise ValueError(CONTEXTS_REFUSED)
        if sample.means.shape[:-1] != (2,):
            raise ValueError(f"{cfg.env._target_} must return as many runs as it is asked for")
        horizon = whole("horizon", one.horizon)
        batches = min(whole("batches", one.batches, 1, 1000), horizon)
        found.append(Problem(_factory("env", one.env), sample, horizon, batches))
    return found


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
