"""Folders of results, with each instance once, as a tidy data frame."""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchbandit.tables.files import FilePath
from torchbandit.tracking.summaries import FILE_NAME, PER_RUN, POLICY_GROUPS, Simulation, read_simulation

if TYPE_CHECKING:
    import pandas as pd

_log = logging.getLogger(__name__)

Note = Callable[[str], object]


def load_results(*folders: FilePath, curves: bool = False) -> "pd.DataFrame":
    """The results of `experiments.run` below `folders`, as a data frame with a row for each run.

    The columns are `policy`, `env`, `horizon`, `seed` and `run`; `regret`, `simple_regret`, `batches` and
    `seconds`, a run's share of the time; every option, such as `env.dim`; and `code`, `env_code`, `version`,
    `commit` and `folder`. Unfinished and repeated simulations are left out, with a warning.

    Args:
        curves: give a row for each run and `round`, at up to 200 rounds, with the `regret` and `batches`
            so far, and without `simple_regret` and `seconds`.
    """
    import pandas as pd

    simulations = without_repeats(finished_simulations(folders, _log.warning), _log.warning)
    figures = [_curves(one) if curves else _ends(one) for one in simulations]
    described = pd.DataFrame([_description(one) for one in simulations])
    for line in code_notes(simulations):
        _log.warning(f"{line}; the columns code and env_code tell them apart")
    frame = described.loc[described.index.repeat([len(one["run"]) for one in figures])].reset_index(drop=True)
    measured = pd.DataFrame({name: np.concatenate([one[name] for one in figures]) for name in figures[0]})
    first = ["policy", "env", "horizon", "seed"]
    rest = frame.drop(columns=[*first, *measured], errors="ignore")
    return pd.concat([frame[first], measured, rest], axis=1)


def finished_simulations(folders: Iterable[FilePath], note: Note) -> list[Simulation]:
    """Those below `folders`. An input file goes by one name wherever it lay, and by another once edited."""
    paths: dict[Path, Path] = {}
    for folder in map(Path, folders):
        found = [folder] if folder.is_file() else sorted(folder.rglob(FILE_NAME))
        if not found:
            raise ValueError(f"there is no {FILE_NAME} in {folder}; name a folder that experiments.run wrote")
        paths |= {path.resolve(): path for path in found if path.resolve() not in paths}
    if not paths:
        raise ValueError("name a folder that experiments.run wrote")
    simulations = [read_simulation(path) for path in paths.values()]
    for one in simulations:
        if not one.summary["complete"]:
            note(f"left out {one.folder}, which did not finish")
    if not (simulations := [one for one in simulations if one.summary["complete"]]):
        raise ValueError("none of these simulations finished; run them again")
    _name_inputs(simulations)
    return simulations


def without_repeats(
    simulations: Sequence[Simulation], note: Note, apart: Collection[str] = ()
) -> list[Simulation]:
    """Of those with the same settings and instances, the one with the most runs, then the latest.

    Neither the device nor the number of runs makes a difference, unless `apart` names it.
    """
    first: dict[Any, Simulation] = {}
    kept = set()
    for one in sorted(simulations, key=lambda one: (one.runs, one.finished), reverse=True):
        same = frozenset(item for item in one.settings.items() if is_decisive(item[0]) or item[0] in apart)
        seed = one.settings["seed"]
        marks = [(same, seed), (same, one.summary.get("instances") or seed)]
        if other := first.get(marks[0]) or first.get(marks[1]):
            why = "" if other.settings["seed"] == seed else " with another seed, but on the same instances"
            note(f"left out {one.folder}, which {other.folder} repeats{why}")
        else:
            first |= dict.fromkeys(marks, one)
            kept.add(one)
    return [one for one in simulations if one in kept]


def is_decisive(key: str) -> bool:
    """Whether simulations that differ in this setting must not be pooled."""
    return is_of_problem(key) or key.partition(".")[0] in (*POLICY_GROUPS, "code")


def is_of_problem(key: str) -> bool:
    return key.partition(".")[0] in ("env", "env_code", "horizon")


def namesakes(simulation: Simulation, key: str) -> tuple[Any, ...]:
    """What simulations share if a difference in `key` is not already implied by their names."""
    settings, group = simulation.settings, key.partition(".")[0]
    if key in ("code", "env_code"):
        groups = POLICY_GROUPS if key == "code" else ("env",)
        return tuple(settings.get(name) for group in groups for name in (group, f"{group}._target_"))
    names = ("policy", "features") if group in ("features", "network") else ()
    return tuple(settings.get(name) for name in (*names, *[group] * ("." in key)))


def code_notes(simulations: Sequence[Simulation]) -> list[str]:
    """A line for each policy or environment that ran with several versions of its code."""
    lines = []
    for key, name, groups in (("code", "policy", POLICY_GROUPS), ("env_code", "env", ("env",))):
        versions: dict[Any, dict[Any, Simulation]] = defaultdict(dict)
        for one in sorted(simulations, key=lambda one: one.finished):
            versions[namesakes(one, key)].setdefault(one.settings[key], one)
        for found in (found for found in versions.values() if len(found) > 1):
            hashes = [_hashes(one, groups) for one in found.values()]
            parts = sorted(
                {part for one in hashes for part in one if len({other.get(part) for other in hashes}) > 1}
            )
            where = f"differs in {', '.join(parts)}" if all(hashes) else "was not always recorded"
            lines.append(
                f"{next(iter(found.values())).settings[name]} ran with code that {where} "
                f"({key}={', then '.join(map(str, found))})"
            )
    return lines


def _hashes(simulation: Simulation, groups: Sequence[str]) -> dict[str, Any]:
    if not (code := simulation.summary.get("code")):
        return {}
    own = {name: one for group in groups for name, one in code["modules"].get(group, {}).items()}
    return own if "env" in groups else own | {"torchbandit": simulation.library}


def _name_inputs(simulations: Sequence[Simulation]) -> None:
    inputs = [
        (one, key, digest) for one in simulations for key, digest in one.summary.get("inputs", {}).items()
    ]
    names: dict[str, str] = {}
    for one, key, digest in inputs:
        names.setdefault(digest, one.settings[key])
    for one, key, digest in inputs:
        is_reused = [*names.values()].count(names[digest]) > 1
        one.settings[key] = f"{names[digest]}@{digest[:7]}" if is_reused else names[digest]


def _description(simulation: Simulation) -> dict[str, Any]:
    summary = simulation.summary
    origin = {"version": simulation.library[0], "commit": summary.get("code", {}).get("commit")}
    return simulation.settings | origin | {"folder": str(simulation.folder)}


def _ends(simulation: Simulation) -> dict[str, np.ndarray]:
    runs, summary = simulation.runs, simulation.summary
    figures = {name: np.array(summary[name]) for name in PER_RUN}
    return {"run": np.arange(runs), **figures, "seconds": np.full(runs, summary["seconds"] / runs)}


def _curves(simulation: Simulation) -> dict[str, np.ndarray]:
    if (curves := simulation.curves()) is None:
        _log.warning(f"{simulation.folder} is from a release that kept only each run's last round")
        curves = _ends(simulation) | {"rounds": np.array([simulation.settings["horizon"]])}
    return {
        "run": np.arange(simulation.runs).repeat(len(curves["rounds"])),
        "round": np.tile(curves["rounds"], simulation.runs),
        "regret": curves["regret"].ravel(),
        "batches": curves["batches"].ravel(),
    }
