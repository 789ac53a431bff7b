"""The speed of the `torchbandit` command on very large studies."""

import contextlib
import io
import tempfile
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from experiments.benchmarks.measuring import Row
from torchbandit.cli import main

MOST_SECONDS = 10.0
# Ten times the size may cost this many times as much.
MOST_GROWTH = 15.0


def measure() -> Iterator[Row]:
    """Processor seconds of each command, without Python's start and imports, and against a tenth the size."""
    _seconds_by_command(candidates=50, results=100)
    for case, candidates, results, grown in [
        ("100,000 candidates", 100_000, 1_000, "candidates"),
        ("10^6 results", 1_000, 1_000_000, "results"),
    ]:
        sizes = {"candidates": candidates, "results": results}
        full, tenth = (
            _seconds_by_command(**sizes),
            _seconds_by_command(**{**sizes, grown: sizes[grown] // 10}),
        )
        for command, seconds in full.items():
            yield (
                f"{command}, {case}",
                f"under {MOST_SECONDS:g} s, and {MOST_GROWTH:g} times a tenth of the size",
                f"{seconds:.2f} s; {tenth[command]:.2f} s at a tenth",
                seconds < MOST_SECONDS and seconds < MOST_GROWTH * max(tenth[command], 0.02),
            )


def candidate_table(count: int, random: np.random.Generator) -> pd.DataFrame:
    """Five numbers and a category for each candidate."""
    table = pd.DataFrame(random.normal(size=(count, 5)).round(4), columns=list("abcde"))
    table.insert(0, "id", [f"c{number}" for number in range(count)])
    return table.assign(kind=random.choice(list("uvwxy"), count))


def fill_in(plan: str, results: str, random: np.random.Generator) -> None:
    table = pd.read_csv(plan)
    rewards = table["a"] - table["b"] / 2 + random.normal(size=len(table))
    table.assign(reward=rewards.round(6)).to_csv(results, index=False)


def run_command(command: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        if main(command.split()):
            raise ValueError(f"torchbandit {command} failed")


def _seconds_by_command(candidates: int, results: int) -> dict[str, float]:
    """One study, whose first batch has `results` trials."""
    rng, seconds = np.random.default_rng(0), {}
    table = candidate_table(candidates + 1, rng)

    def run(name: str, command: str) -> None:
        start = time.process_time()
        run_command(command)
        seconds[name] = time.process_time() - start

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        table[:-1].to_csv("candidates.csv", index=False)
        table[-1:].to_csv("more.csv", index=False)
        run("init", f"init s candidates.csv --batches 3 --batch-size {results}")
        run("first plan", "plan s -o plan.csv")
        fill_in("plan.csv", "results.csv", rng)
        run("record", "record s results.csv")
        run("status", "status s --json")
        run("second plan", "plan s -o next.csv")
        run("report", "report s -o report.html")
        run("add", "add s more.csv")
        run("withdraw", "withdraw s c0")
        run("export", "export s -o history.csv")
        run("design", "design candidates.csv --runs 96 -o design.csv")
    return seconds
