"""Recording a million results, beside pandas copying the same file into SQLite unchecked."""

import contextlib
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator

import numpy as np
import pandas as pd

from experiments.benchmarks.measuring import Row, seconds
from experiments.benchmarks.study import candidate_table, fill_in, run_command

CANDIDATES, RESULTS, MOST_SECONDS = 1_000, 10**6, 5.0


def measure() -> Iterator[Row]:
    def record() -> None:
        shutil.copy("planned", "recorded")
        run_command("record recorded results.csv")

    def copy() -> None:
        with (
            tempfile.TemporaryDirectory() as place,
            contextlib.closing(sqlite3.connect(f"{place}/copy")) as base,
        ):
            pd.read_csv("results.csv").to_sql("results", base, index=False)

    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        candidate_table(CANDIDATES, random).to_csv("candidates.csv", index=False)
        run_command(f"init planned candidates.csv --batches 3 --batch-size {RESULTS}")
        run_command("plan planned -o plan.csv")
        fill_in("plan.csv", "results.csv", random)
        ours, peer = seconds(record, copy, repeats=3)
    measured = f"{ours:.1f} s; {ours / peer:.1f}x pandas' read_csv and to_sql"
    yield f"record, {RESULTS:,} results", f"under {MOST_SECONDS:g} s", measured, ours < MOST_SECONDS
