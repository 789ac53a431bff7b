"""Pool simulations that differ only in their seed, and say what tells the pools apart."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from torchbandit.tracking.curves import Curve, mean_and_error
from torchbandit.tracking.results import is_decisive, is_of_problem, namesakes
from torchbandit.tracking.summaries import Simulation

# Each with its name for readers. Lower is better in all.
MEASURES = {
    "regret": "regret",
    "simple_regret": "simple regret",
    "batches": "batches",
    "time": "seconds per run",
}
# Pooled, unless a comparison is about them.
POOLED_KEYS = ("seed", "runs", "device")

# Settings as pairs of key and value.
Facets = tuple[tuple[str, Any], ...]


@dataclass(eq=False)
class Entry:
    """One policy on one problem, with at most one simulation for each seed.

    `policy` and `problem` hold the names, and the settings in which namesakes differ.
    """

    policy: Facets
    problem: Facets
    simulations: list[Simulation]

    def setting(self, key: str) -> Any:
        return self.simulations[0].settings.get(key)

    @property
    def runs(self) -> int:
        return sum(one.runs for one in self.simulations)

    def per_run(self, measure: str) -> dict[tuple[int, int], float]:
        """By seed and run, which name an instance. Runs are timed together, so a seed has one time."""
        if measure == "time":
            return {(one.settings["seed"], 0): one.summary["seconds"] / one.runs for one in self.simulations}
        return {
            (one.settings["seed"], run): value
            for one in self.simulations
            for run, value in enumerate(one.summary[measure])
        }

    def values(self, measure: str) -> np.ndarray:
        return np.array([*self.per_run(measure).values()], dtype=float)

    def mean_and_error(self, measure: str) -> tuple[float, float]:
        mean, error = mean_and_error(self.values(measure))
        return float(mean), float(error)

    def curve(self) -> Curve:
        """The seeds' regret curves, pooled as if their runs had been made together."""
        curves = [one.summary["curve"] for one in self.simulations]
        runs = np.array([[one.runs] for one in self.simulations])
        means, errors = (np.array([curve[key] for curve in curves]) for key in ("mean", "error"))
        mean = (runs * means).sum(0) / self.runs
        scatter = (runs * (runs - 1) * errors**2 + runs * (means - mean) ** 2).sum(0)
        return Curve(
            "", np.array(curves[0]["rounds"]), mean, np.sqrt(scatter / self.runs / max(1, self.runs - 1))
        )


def entries_of(simulations: Sequence[Simulation], apart: Collection[str]) -> list[Entry]:
    """In order of problem and policy. `apart` names the keys that a comparison is about."""
    keys = [key for key in setting_keys(simulations) if is_decisive(key) or key in apart]
    values: dict[tuple[str, Any], set[Any]] = defaultdict(set)
    for one in simulations:
        for key in keys:
            values[key, namesakes(one, key)].add(one.settings.get(key))
            # Environments that share an axis must agree in the options that they share.
            if "env" in apart and key.startswith("env.") and key != "env._target_" and key in one.settings:
                values[key, "all"].add(one.settings[key])

    def is_shown(one: Simulation, key: str) -> bool:
        if key in ("policy", "features", "env"):
            return one.settings[key] is not None
        return key in one.settings and max(len(values[key, namesakes(one, key)]), len(values[key, "all"])) > 1

    pools = defaultdict(list)
    for one in simulations:
        facets = [(key, one.settings[key]) for key in keys if is_shown(one, key)]
        problem = tuple(pair for pair in facets if is_of_problem(pair[0]) or pair[0] in ("seed", "runs"))
        pools[problem, tuple(pair for pair in facets if pair not in problem)].append(one)
    return [Entry(policy, problem, pools[problem, policy]) for problem, policy in sorted(pools, key=order)]


def setting_keys(simulations: Sequence[Simulation]) -> list[str]:
    keys = dict.fromkeys(key for one in simulations for key in one.settings)
    return [key for key in keys if is_decisive(key) or key in POOLED_KEYS]


def by_problem(entries: Sequence[Entry]) -> dict[Facets, list[Entry]]:
    problems = defaultdict(list)
    for entry in entries:
        problems[entry.problem].append(entry)
    return problems


def without(facets: Facets, *keys: str | None) -> Facets:
    return tuple(pair for pair in facets if pair[0] not in keys)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def order(value: Any) -> tuple[int, Any]:
    """A key that sorts settings of any kind: numbers by their size, and None last."""
    if isinstance(value, tuple):
        return 2, [order(part) for part in value]
    return (0, value) if is_number(value) else (3, 0) if value is None else (1, str(value))
