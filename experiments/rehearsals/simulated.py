"""Simulated problems: how often intervals hold, and what the kernel costs where rewards are linear."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

import torchbandit as tb
from experiments.rehearsals.playing import by_traffic, by_trials, covered, seeds
from experiments.reports.markdown import mean_and_error, table

# The last status, and the true means in the terms of the last batch.
Played = tuple[tb.study.Status, np.ndarray]
CANDIDATES, COLUMNS = 200, 4


def _linear(features: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return features @ random.normal(size=COLUMNS)


def _nonlinear(features: np.ndarray, random: np.random.Generator) -> np.ndarray:
    peak, direction = random.uniform(-1, 1, (2, COLUMNS))
    return (
        np.sin(3 * features @ direction)
        + features[:, 0] * features[:, 1]
        - ((features - peak) ** 2).sum(1) / 2
    )


def _screen(
    surface: Callable[[np.ndarray, np.random.Generator], np.ndarray], drift: float, seed: int
) -> Played:
    random = np.random.default_rng(seed)
    features = random.uniform(-1, 1, (CANDIDATES, COLUMNS)).round(4)
    means = surface(features, random)
    offsets = drift * means.std() * random.normal(size=3)

    def trial(rows: np.ndarray, batch: int) -> np.ndarray:
        return random.normal(means[rows] + offsets[batch], 0.3 * means.std())

    candidates = pd.DataFrame(features).add_prefix("x")
    return by_trials(candidates, trial, batches=3, batch_size=24, seed=seed), means + offsets[-1]


def _single_successes(seed: int) -> Played:
    random = np.random.default_rng(seed)
    features = random.uniform(-1, 1, (40, COLUMNS)).round(4)
    rates = 1 / (1 + np.exp(1 - _linear(features, random) - 0.3 * random.normal(size=40)))
    candidates = pd.DataFrame(features).add_prefix("x")
    return by_trials(
        candidates, lambda rows, _: random.binomial(1, rates[rows]), batches=3, batch_size=96, seed=seed
    ), rates


def _conversions(drift: float, seed: int) -> Played:
    random = np.random.default_rng(seed)
    rates, levels = 0.03 * np.exp(0.15 * random.normal(size=10)), np.exp(drift * random.normal(size=3))
    looks = by_traffic(
        len(rates),
        lambda visitors, week: random.binomial(visitors, rates * levels[week]),
        batches=3,
        batch_size=20_000,
        objective="regret",
        seed=seed,
    )
    return looks[-1], rates * levels[-1]


KINDS: dict[str, Callable[[int], Played]] = {
    "linear": lambda seed: _screen(_linear, 0, seed),
    "nonlinear": lambda seed: _screen(_nonlinear, 0, seed),
    "nonlinear, drifting plates": lambda seed: _screen(_nonlinear, 0.5, seed),
    "0/1, single trials": _single_successes,
    "0/1, weekly totals": lambda seed: _conversions(0, seed),
    "0/1, drifting weeks": lambda seed: _conversions(0.2, seed),
}


def coverage(runs: int, seed: int) -> Iterator[str]:
    rows = []
    for name, kind in KINDS.items():
        inside, true, claimed = np.array([_judged(*kind(one)) for one in seeds(seed, runs, name)]).T
        rows.append([name, mean_and_error(100 * inside, 1), mean_and_error(true, 3), f"{claimed.mean():.3f}"])
    yield "## Simulated studies"
    yield table(["kind", "90% intervals cover, %", "true loss", "claimed"], rows)


def _judged(status: tb.study.Status, truth: np.ndarray) -> list[float]:
    losses = np.array([truth.max() - truth[int(status.best or 0)], status.expected_loss or 0])
    return [covered(status, truth).mean(), *losses / (truth.max() - truth.mean())]


def models(runs: int, seed: int) -> Iterator[str]:
    linear, curved = (
        tb.envs.uniform(50, 5, runs=runs, seed=seed),
        tb.envs.cosine(200, 3, runs=runs, seed=seed, noise_scale=0.3),
    )
    cases = [
        ("linear: regret, T=100,000", linear, 100_000, 5, "regret"),
        ("linear: shortfall after 2 x 8", linear, 16, 2, "best"),
        ("linear: shortfall after 4 x 24", linear, 96, 4, "best"),
        ("cosine: regret, T=10,000", curved, 10_000, 5, "regret"),
    ]
    rows = []
    for name, env, horizon, batches, objective in cases:
        row = [name]
        for model in ("hierarchical", "kernel"):
            policy = tb.policies.Lookahead(env.arms, horizon, batches, seed, objective=objective, model=model)
            result = tb.simulate(policy, env, seed)
            figure, digits = (result.regret, 0) if objective == "regret" else (result.simple_regret, 3)
            row.append(mean_and_error(figure.numpy(), digits))
        rows.append(row)
    yield "## Lookahead on each model"
    yield table(["problem", "hierarchical", "kernel"], rows)
