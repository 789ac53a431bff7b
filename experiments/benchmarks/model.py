"""The speed of a study's model: a small batch among many candidates, and very wide tables."""

import logging
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import torchbandit as tb
from experiments.benchmarks.measuring import Row, seconds
from experiments.benchmarks.study import MOST_SECONDS

CANDIDATES, SIZE, WIDE_CANDIDATES = 5_000, 24, 1_000


def measure() -> Iterator[Row]:
    random = np.random.default_rng(0)
    logging.disable(logging.WARNING)
    try:
        with tempfile.TemporaryDirectory() as folder:
            yield _last_plan(Path(folder), random)
            numbers = pd.DataFrame(random.normal(size=(WIDE_CANDIDATES, 768)).round(4)).add_prefix("x")
            levels = pd.DataFrame({"kind": [f"level{row % 900}" for row in range(WIDE_CANDIDATES)]})
            for name, table in (("768 features", numbers), ("900 levels", levels)):
                study = tb.Study.create(Path(folder, name), _with_ids(table), batches=2, batch_size=SIZE)
                study.record(_with_ids(table)[["id"]].assign(reward=random.normal(size=len(table))))
                (taken,) = seconds(study.status, repeats=3)
                case = f"status, {len(table):,} results with {name}"
                yield case, f"under {MOST_SECONDS:g} s", f"{taken:.2f} s", taken < MOST_SECONDS
    finally:
        logging.disable(logging.NOTSET)


def _last_plan(folder: Path, random: np.random.Generator) -> Row:
    table = pd.DataFrame(random.normal(size=(CANDIDATES, 5)).round(4), columns=[*"abcde"])
    table["kind"] = random.choice([*"uvwxy"], CANDIDATES)
    means = (np.sin(table["a"]) + table["b"] * table["c"] / 2 + (table["kind"] == "u")).to_numpy()
    study = tb.Study.create(folder / "screen", _with_ids(table), batches=4, batch_size=SIZE)
    counts, sums = np.zeros((2, CANDIDATES))
    for _ in range(3):
        plan = study.plan()
        rows = plan["id"].astype(int).to_numpy()
        study.record(plan[["trial"]].assign(reward=(rewards := random.normal(means[rows], 0.3))))
        counts, sums = (
            counts + np.bincount(rows, None, CANDIDATES),
            sums + np.bincount(rows, rewards, CANDIDATES),
        )
    arms, earlier = pd.get_dummies(table).to_numpy(float), tb.models.Totals.of(counts, sums)
    actions: list[Callable[[], object]] = [
        lambda: tb.Study(shutil.copy(study.path, folder / "copy")).plan(),
        lambda: tb.policies.Lookahead(arms, SIZE, 1, objective="best", earlier=earlier).propose(),
    ]
    ours, linear = seconds(*actions, repeats=5)
    measured = f"{ours:.2f} s; {ours / linear:.0f}x the hierarchical model's {linear:.3f} s"
    return (
        f"plan, the fourth batch of {SIZE} among {CANDIDATES:,} candidates",
        "under 1 s",
        measured,
        ours < 1,
    )


def _with_ids(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(id=[*map(str, range(len(table)))])
