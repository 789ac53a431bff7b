"""Play a study as its owner would. Candidates have the ids 0, 1, 2..."""

import logging
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import trange

import torchbandit as tb

# From the candidate of each trial, and the batch's number from 0, to the rewards or a column per outcome.
Trial = Callable[[np.ndarray, int], np.ndarray | pd.DataFrame]
# From each candidate's visitors, and the week's number from 0, to their conversions.
Traffic = Callable[[np.ndarray, int], np.ndarray]


def seeds(first: int, count: int, name: str) -> Iterator[int]:
    """Other `first` seeds give wholly other studies."""
    return (first * 10**4 + run for run in trange(count, desc=name, delay=2, leave=False, disable=None))


def by_trials(candidates: pd.DataFrame, trial: Trial, **options: Any) -> tb.study.Status:
    """The status after the last batch."""
    for batch, study in enumerate(_batches(candidates, options)):
        plan = study.plan()
        results = trial(plan["id"].astype(int).to_numpy(), batch)
        results = results if isinstance(results, pd.DataFrame) else pd.DataFrame({"reward": results})
        study.record(results.reset_index(drop=True).assign(trial=plan["trial"]))
        if batch == options["batches"] - 1:
            status = study.status()
    return status


def by_traffic(
    variants: int, traffic: Traffic, every_week: bool = True, **options: Any
) -> list[tb.study.Status]:
    """The status after `every_week`, or after the last."""
    looks = []
    for week, study in enumerate(_batches(pd.DataFrame(index=range(variants)), options)):
        plan = study.plan(counts=True)
        study.record(plan[["id", "count"]].assign(sum=traffic(plan["count"].to_numpy(), week)), again=True)
        looks += [study.status()] if every_week or week == options["batches"] - 1 else []
    return looks


def by_candidate(status: tb.study.Status) -> pd.DataFrame:
    """The ranking, in the order of the ids."""
    return status.ranking.set_index(status.ranking["id"].astype(int)).sort_index()


def covered(status: tb.study.Status, truth: np.ndarray) -> np.ndarray:
    """Whether each candidate's interval holds its `truth`, `[K]`."""
    figures = by_candidate(status)
    return ((figures["low"] <= truth) & (truth <= figures["high"])).to_numpy()


def _batches(candidates: pd.DataFrame, options: dict[str, Any]) -> Iterator[tb.Study]:
    log = logging.getLogger("torchbandit.study")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with tempfile.TemporaryDirectory() as folder:
            numbered = candidates.assign(id=[*map(str, range(len(candidates)))])
            study = tb.Study.create(Path(folder, "study"), numbered, id="id", **options)
            yield from [study] * options["batches"]
    finally:
        log.setLevel(level)
