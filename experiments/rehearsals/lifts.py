"""Simulated tests with a control: how often the lifts' intervals hold."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

import torchbandit as tb
from experiments.rehearsals import weeks
from experiments.rehearsals.playing import by_candidate, by_traffic, by_trials, seeds
from experiments.reports.markdown import mean_and_error, table

# The last status, and the true means, of which the first is the control's.
Played = tuple[tb.study.Status, np.ndarray]


def _traffic(lifts: Callable[[np.random.Generator], np.ndarray], drift: float) -> Callable[[int], Played]:
    def play(seed: int) -> Played:
        random = np.random.default_rng(seed)
        rates, levels = weeks.RATE * (1 + lifts(random)), np.exp(drift * random.normal(size=3))
        looks = by_traffic(
            len(rates),
            lambda visitors, week: random.binomial(visitors, rates * levels[week]),
            every_week=False,
            batches=len(levels),
            batch_size=weeks.VISITORS,
            objective="regret",
            control="0",
            seed=seed,
        )
        return looks[-1], rates

    return play


def _plates(seed: int) -> Played:
    random = np.random.default_rng(seed)
    features = random.uniform(-1, 1, (30, 2)).round(4)
    means = 50 + 8 * np.sin(features @ random.normal(size=2) * 2) + 2 * random.normal(size=len(features))
    offsets = 3 * random.normal(size=3)
    status = by_trials(
        pd.DataFrame(features).add_prefix("x"),
        lambda rows, batch: random.normal(means[rows] + offsets[batch], 3),
        batches=len(offsets),
        batch_size=32,
        control="0",
        control_trials=3,
        seed=seed,
    )
    return status, means + offsets[-1]


KINDS = {
    "2 variants, weeks that differ": _traffic(lambda random: np.array([0, 0.15 * random.normal()]), 0.2),
    "6 variants, a flat rate": _traffic(lambda random: np.append(0, 0.15 * random.normal(size=5)), 0),
    "6 variants, weeks that differ": _traffic(lambda random: np.append(0, 0.15 * random.normal(size=5)), 0.2),
    "12 variants with fixed lifts, weeks that differ": _traffic(lambda _: weeks.LIFTS, 0.2),
    "30 candidates, plates that differ": _plates,
}


def lifts(runs: int, seed: int) -> Iterator[str]:
    rows = []
    for name, play in KINDS.items():
        shares = np.array([_covered(*play(one)) for one in seeds(seed, runs, name)])
        rows.append([name, *(f"{mean_and_error(100 * part[~np.isnan(part)], 0)}%" for part in shares.T)])
    yield "## How often 90% intervals hold the true lift, after three batches"
    yield table(["test", "of all candidates", "of the winner"], rows)


def _covered(status: tb.study.Status, means: np.ndarray) -> list[float]:
    figures, truth = by_candidate(status), means / means[0] - 1
    inside = ((figures["lift_low"] <= truth) & (truth <= figures["lift_high"])).to_numpy()
    return [inside[1:].mean(), inside[int(status.best)] if status.best not in (None, "0") else np.nan]
