"""Rehearse whole studies through the `torchbandit` command, on a table whose outcomes are known.

Rows with the same features are one candidate, and a trial of it draws one of their outcomes at random.
Higher is better. For comparison, as many trials go to random candidates, and the best of those wins.
Whatever follows -- goes to `torchbandit init`.
"""

import contextlib
import io
import json
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import trange

from experiments.runner.command import guarded
from torchbandit import cli
from torchbandit._flags import Parser
from torchbandit._options import whole
from torchbandit.tables.reader import read_table


def main(words: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if words is None else words)
    split = words.index("--") if "--" in words else len(words)
    flags = Parser(prog="python -m experiments.replay", description=__doc__, allow_abbrev=False)
    flags.add_argument("table", metavar="TABLE", type=Path)
    flags.add_argument("target", metavar="TARGET", help="the column of outcomes")
    flags.add_argument("features", metavar="FEATURE", nargs="+")
    flags.add_argument("--where", metavar="COL=VALUE", help="use only such rows")
    flags.add_argument("--studies", metavar="N", type=int, default=20, help="(default: 20)")
    options = flags.parse_args(words[:split])

    def action() -> None:
        candidates, outcomes = _measured(options.table, options.target, options.features, options.where)
        replay(candidates, outcomes, words[split + 1 :], whole("--studies", options.studies, 2))

    return guarded(action, options.table)


def replay(candidates: pd.DataFrame, outcomes: pd.Series, flags: list[str], studies: int) -> None:
    if "--minimize" in flags:
        raise ValueError("a replay looks for the highest outcome; negate the column instead of --minimize")
    means = outcomes.map(np.mean).to_numpy()
    seeds = trange(studies, delay=2, leave=False, disable=None)
    winners = np.array([_play(candidates, outcomes, flags, seed) for seed in seeds])
    print(f"{len(means):,} candidates; the best gives {means.max():.4g}, and the average {means.mean():.4g}")
    for name, found in zip(("study", "random"), means[winners.T], strict=True):
        print(
            f"{name}: the winner gives {found.mean():.4g} +/- {pd.Series(found).sem():.2g}, "
            f"and is a best one in {(found == means.max()).sum()} of {studies}"
        )
    print("The study's commonest winner:", candidates.loc[np.bincount(winners[:, 0]).argmax()].to_dict())


def _measured(
    path: Path, target: str, features: list[str], where: str | None
) -> tuple[pd.DataFrame, pd.Series]:
    """The candidates, and a list of outcomes for each."""
    table = read_table(path, [target, *features])
    if where is not None:
        name, _, value = where.partition("=")
        table = table.take(table.columns[table.require(name, "--where")] == value)
    outcomes = pd.Series(table.numbers(table.require(target, "TARGET")))
    rows = pd.DataFrame({name: table.columns[name] for name in table.require_all(features, "FEATURE")})
    if outcomes.isna().all():
        raise ValueError(f"no row of {path} has a {target}" + f" and {where}" * bool(where))
    # Shuffled, so that a table sorted by its outcome gives nothing away.
    shuffled = outcomes.dropna().sample(frac=1, random_state=0)
    grouped = shuffled.groupby([rows[name] for name in rows], sort=False).agg(list)
    return grouped.index.to_frame(index=False), grouped.reset_index(drop=True)


def _play(candidates: pd.DataFrame, outcomes: pd.Series, flags: list[str], seed: int) -> tuple[int, int]:
    """The winner of one study, and that of the same number of random trials."""
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        candidates.to_csv("candidates.csv", index_label="id")
        _run("init", "study", "candidates.csv", "--seed", str(seed), *flags)
        while (status := json.loads(_run("status", "study", "--json")))["trials_left"]:
            _run("plan", "study", "-o", "plan.csv")
            plan = pd.read_csv("plan.csv", usecols=["trial", "id"])
            plan["reward"] = [rng.choice(outcomes[id]) for id in plan["id"]]
            plan.to_csv("results.csv", index=False)
            _run("record", "study", "results.csv")
    if status["best"] is None:
        raise ValueError("all results of a study were the same, so it has no winner; allow more trials")
    tried = np.resize(rng.permutation(len(candidates)), status["observations"])
    results = pd.Series([rng.choice(outcomes[id]) for id in tried], tried)
    return int(status["best"]), results.groupby(level=0, sort=False).mean().idxmax()


def _run(*words: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as output:
        if code := cli.main(words):
            raise SystemExit(code)
    return output.getvalue()


if __name__ == "__main__":
    sys.exit(main())
