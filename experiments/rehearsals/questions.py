"""Studies with a limit, a list of winners or a target, beside a plain study that is sorted afterwards."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.rehearsals.playing import by_candidate, by_trials, seeds
from experiments.rehearsals.tables import BATCHES, SIZE, Screen, read
from experiments.reports.markdown import mean_and_error, table

TOP = 10
# From a seed to the scores of a study with the question, a plain one, and random trials.
Rehearsal = Callable[[int], list[float]]


def questions(data: Path, runs: int, seed: int) -> Iterator[str]:
    rehearsals = {
        "lipid particles, at most the median size: shortfall": (_limited(data), 3),
        f"direct arylation, the best {TOP}: found": (_several(data), 2),
        "crossed barrel, a target at the upper quartile: miss": (_targeted(data), 3),
    }
    rows = []
    for name, (rehearsal, digits) in rehearsals.items():
        own, plain, random = np.array([rehearsal(one) for one in seeds(seed, runs, name)]).T
        rows.append([name, *(mean_and_error(one, digits) for one in (own, plain, random, own - plain))])
    yield f"## Other questions, in {BATCHES} batches of {SIZE}"
    yield table(["question", "a study", "a plain study", "random trials", "a study less a plain one"], rows)


def _limited(data: Path) -> Rehearsal:
    (candidates, efficiency), size = read(data, "lipid_particles"), read(data, "lipid_particles", "size")[1]
    limit = float(np.median(size))

    def rehearse(seed: int) -> list[float]:
        screen = Screen(candidates, efficiency, seed)
        sizes = Screen(candidates, size, seed, stream=1)
        values = np.where(sizes.truth <= limit, screen.truth, screen.truth.min())
        best, seen = values.max(), []

        def trial(rows: np.ndarray, batch: int) -> pd.DataFrame:
            seen.append(pd.DataFrame({"reward": screen.trial(rows), "size": sizes.trial(rows)}, rows))
            return seen[-1]

        def filtered(order: np.ndarray) -> int:
            measured = pd.concat(seen).groupby(level=0)["size"].mean()
            return next(one for one in order if measured.get(one, np.inf) <= limit)

        options = {"batches": BATCHES, "batch_size": SIZE, "seed": seed}
        own = by_trials(screen.candidates, trial, require=f"size<={limit!r}", **options).ranking["id"][0]
        seen.clear()
        plain = filtered(by_trials(screen.candidates, trial, **options).ranking["id"].astype(int).to_numpy())
        seen.clear()
        random = filtered(
            trial(_random_rows(screen, seed), 0)["reward"].nlargest(len(values)).index.to_numpy()
        )
        return [(best - values[int(pick)]) / (best - screen.truth.mean()) for pick in (own, plain, random)]

    return rehearse


def _several(data: Path) -> Rehearsal:
    measured = read(data, "direct_arylation")

    def rehearse(seed: int) -> list[float]:
        screen, lists = Screen(*measured, seed), []
        for question in ({"top": TOP}, {}):
            status = by_trials(
                screen.candidates, screen.trial, batches=BATCHES, batch_size=SIZE, seed=seed, **question
            )
            lists.append(status.ranking["id"][:TOP].astype(int).to_numpy())
        rows = _random_rows(screen, seed)
        lists.append(rows[np.argsort(-screen.trial(rows))[:TOP]])
        return [(screen.truth[first] >= np.sort(screen.truth)[-TOP]).sum() for first in lists]

    return rehearse


def _targeted(data: Path) -> Rehearsal:
    """The miss is in standard deviations of the table."""
    measured = read(data, "crossed_barrel")

    def rehearse(seed: int) -> list[float]:
        screen, options = Screen(*measured, seed), {"batches": BATCHES, "batch_size": SIZE, "seed": seed}
        target, rows = float(np.quantile(screen.truth, 0.75)), _random_rows(screen, seed)
        own = by_trials(screen.candidates, screen.trial, target=target, **options).ranking["id"][0]
        plain = by_candidate(by_trials(screen.candidates, screen.trial, **options))
        nearest = (plain["estimate"][plain["observations"] > 0] - target).abs().idxmin()
        picks = [int(own), int(nearest), rows[abs(screen.trial(rows) - target).argmin()]]
        return [*abs(screen.truth[picks] - target) / screen.truth.std()]

    return rehearse


def _random_rows(screen: Screen, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(len(screen.truth))[: BATCHES * SIZE]
