"""The experiment engine: grids of the overrides that `experiments.run` takes, each cell simulated once."""

import hashlib
import json
import re
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

import torchbandit as tb
from experiments.build import CONF, build_env, configure, policy_builder
from experiments.runner.outcomes import Outcome, code_hash, read_outcome, store_outcome
from experiments.runner.provenance import file_hash, names_file

# {"env": "sphere", "env.dim": 10} stands for the words env=sphere env.dim=10.
Overrides = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Choice:
    """A setting or a method: its label for readers, and its overrides, with more for some `env=`."""

    label: str
    overrides: Overrides
    on_env: dict[str, Overrides] = field(default_factory=dict)


@dataclass(eq=False)
class Grid:
    """Each method, by name, on each setting, with the same instances. `fill` adds their `outcomes`."""

    settings: Sequence[Choice]
    methods: dict[str, Choice]
    runs: int
    seed: int
    outcomes: dict[tuple[Choice, str], Outcome] = field(default_factory=dict)

    def overrides(self, setting: Choice, name: str) -> Overrides:
        method, common = self.methods[name], {"runs": self.runs, "seed": self.seed, "device": "cpu"}
        return setting.overrides | method.overrides | method.on_env.get(setting.overrides["env"], {}) | common

    def figures(self, figure: str) -> dict[str, np.ndarray]:
        """One attribute of the outcomes, `[settings, ...]` for each method."""
        rows = {name: [self.outcomes[setting, name] for setting in self.settings] for name in self.methods}
        return {name: np.array([getattr(one, figure) for one in row]) for name, row in rows.items()}


def fill(grids: Sequence[Grid], folder: Path, redo: Sequence[str] = ()) -> None:
    """Read from `folder` what today's code made. Simulate the rest, and the methods in `redo`."""
    (folder / "outcomes").mkdir(parents=True, exist_ok=True)
    cells = [(setting, name, grid) for grid in grids for setting in grid.settings for name in grid.methods]
    # Tables first, so that a wrong file fails at once.
    cells.sort(key=lambda cell: "env.path" not in cell[0].overrides)
    code = code_hash()
    with tqdm(cells, unit="simulation", disable=None, leave=False) as bar:
        for done, (setting, name, grid) in enumerate(bar, 1):
            bar.set_postfix_str(label := f"{setting.label}: {name}")
            overrides = grid.overrides(setting, name)
            grid.outcomes[setting, name] = _cached(folder, label, overrides, code=code, redo=name in redo)
            if bar.disable and done % (1 + len(cells) // 10) == 0:
                print(f"{done} of {len(cells)} simulations done", file=sys.stderr, flush=True)


def configuration(overrides: Overrides) -> DictConfig:
    """What `configure` gives for these overrides. Hydra is slow, so it composes each group's file once."""
    groups = {key: _composed(f"{key}={overrides[key]}")[key] for key in overrides if (CONF / key).is_dir()}
    cfg = OmegaConf.create(dict(_composed()) | groups, flags={"struct": True})
    for key in overrides.keys() - groups.keys():
        OmegaConf.update(cfg, key, overrides[key])
    return cfg


def play(overrides: Overrides) -> tuple["tb.Result", float]:
    """The result, and the processor seconds of building and playing the policy, without Hydra's."""
    _warm_up()
    env = build_env(cfg := configuration(overrides))
    build, started = policy_builder(cfg, env), time.process_time()
    return tb.simulate(build(), env, cfg.seed), time.process_time() - started


def _cached(folder: Path, label: str, overrides: Overrides, *, code: str, redo: bool) -> Outcome:
    # A file counts by what it holds, wherever it lies.
    files = [key for key, value in overrides.items() if key == "env.path" or names_file(key, value)]
    inputs = overrides | {key: file_hash(overrides[key]) for key in files}
    # Outcomes that record no code have no key in their names, so they are never reused or replaced.
    key = hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()[:10]
    path = folder / "outcomes" / f"{re.sub(r'[^a-zA-Z0-9.]+', '-', label)}-{key}.npz"
    recipe = json.dumps({"code": code, "overrides": inputs}, sort_keys=True)
    if (stored := read_outcome(path)) and str(stored.recipe) == recipe and not redo:
        return stored
    result, seconds = play(overrides)
    return store_outcome(path, result, seconds=seconds, recipe=recipe)


@cache
def _composed(*words: str) -> DictConfig:
    return configure(words)


@cache
def _warm_up() -> None:
    """So that no stored time includes loading the libraries."""
    env = tb.envs.uniform(3, 2, runs=1)
    tb.simulate(tb.policies.BLAE(env.arms, 100), env)
