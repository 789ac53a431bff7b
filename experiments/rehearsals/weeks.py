"""Conversion tests whose base rate moves from week to week."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from experiments.rehearsals.playing import by_traffic, seeds
from experiments.reports.markdown import mean_and_error, table

RATE, VISITORS, CONTROL = 0.02, 50_000, 4_000
LIFTS = np.array([0, -8, -5, -3, 0, 0, 2, 3, 5, 7, 10, 20]) / 100
WEEKS: dict[str, list[float]] = {
    "flat": [1, 1, 1, 1],
    "rises from 1.7 to 2.3%": [0.85, 0.95, 1.05, 1.15],
    "falls from 2.3 to 1.7%": [1.15, 1.05, 0.95, 0.85],
    "half as high again in week 3": [1, 1, 1.5, 1],
}


def weeks(runs: int, seed: int) -> Iterator[str]:
    rows = []
    for name, levels in WEEKS.items():
        real, same, pair = (
            np.array([test(lifts, levels, one) for one in seeds(seed, runs, name)])
            for lifts in (LIFTS, 0 * LIFTS, np.zeros(2))
        )
        shares = [real[:, 0], real[:, 1], real[:, 2], same[:, 1], pair[:, 1]]
        rows.append([name, *(f"{share.mean():.1%}" for share in shares), mean_and_error(real[:, 3], 0)])
    yield f"## {len(LIFTS)} variants, and four weeks of {VISITORS:,} visitors"
    header = [
        "the base rate",
        "right winner",
        "says stop",
        "with a wrong winner",
        "identical: says stop",
        "two identical",
        "conversions lost",
    ]
    yield table(header, rows)


def test(lifts: np.ndarray, levels: list[float], seed: int, rate: float = RATE) -> list[float]:
    """Whether the last winner is right; whether any week says stop, and wrongly; and the regret."""
    random, regrets = np.random.default_rng(seed), []

    def traffic(visitors: np.ndarray, week: int) -> np.ndarray:
        rates = rate * levels[week] * (1 + lifts)
        regrets.append(visitors @ (rates.max() - rates))
        return random.binomial(visitors, rates)

    options: dict[str, Any] = {
        "batch_size": VISITORS,
        "objective": "regret",
        "control": "0",
        "control_trials": CONTROL,
    }
    looks = by_traffic(len(lifts), traffic, batches=len(levels), seed=seed, **options)
    right = [look.best is not None and lifts[int(look.best)] == lifts.max() for look in looks]
    stops = [is_right for is_right, look in zip(right, looks, strict=True) if look.worth_continuing is False]
    return [right[-1], bool(stops), not all(stops[:1]), sum(regrets)]
