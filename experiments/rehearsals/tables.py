"""Small screens of measured tables, and plates that read low."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.rehearsals.playing import by_candidate, by_trials, covered, seeds
from experiments.reports.markdown import mean_and_error, table

BATCHES, SIZE = 4, 24
# The noise of a table that was measured once, in standard deviations of its outcomes.
NOISE = 0.1
# From candidates, a function that runs trials of some rows, and a seed, to the pick and the rows tried.
Peer = Callable[[pd.DataFrame, Callable[[Sequence[int]], np.ndarray], int], tuple[int, Sequence[int]]]


@dataclass(frozen=True)
class Source:
    """A file's `features` and `outcome`; with `names` where it has no header. Repeats may be `averaged`."""

    features: list[str]
    outcome: str
    names: list[str] | None = None
    sign: int = 1
    averaged: bool = True


SOURCES = {
    "direct_arylation": Source(
        ["Base_SMILES", "Ligand_SMILES", "Solvent_SMILES", "Concentration", "Temp_C"], "yield"
    ),
    "crossed_barrel": Source(["n", "theta", "r", "t"], "toughness", averaged=False),
    "solar_blends": Source([*"abcd"], "degradation", [*"abcd", "degradation"], sign=-1),
    "lipid_particles": Source([*"abcde"], "efficiency", [*"abcde", "loading", "efficiency", "size"]),
    "antitoxin": Source(["pos1", "pos2", "pos3"], "fitness"),
}


class Screen:
    """A table in random order, so that its own order gives nothing away. Higher is better."""

    def __init__(self, candidates: pd.DataFrame, measured: np.ndarray, seed: int, stream: int = 0) -> None:
        self._random = np.random.default_rng(seed)
        order = self._random.permutation(len(candidates))
        # Another outcome of the same table has the same order, and noise of its own.
        self._random = np.random.default_rng([seed, stream]) if stream else self._random
        self.candidates, self._measured = candidates.iloc[order].reset_index(drop=True), measured[order]
        self.truth = self._measured.mean(1)
        self.top = self.truth >= np.sort(self.truth)[-math.ceil(len(order) / 100)]
        self.span = self.truth.max() - self.truth.mean()

    def trial(self, rows: Sequence[int] | np.ndarray, batch: int = 0) -> np.ndarray:
        repeats = self._measured.shape[1]
        noise = NOISE * self.truth.std() * self._random.normal(size=len(rows)) * (repeats == 1)
        return self._measured[rows, self._random.integers(repeats, size=len(rows))] + noise

    def score(self, pick: int, tried: Sequence[int] | np.ndarray) -> list[float]:
        """How many of the top 1% were tried, and the pick's shortfall."""
        return [self.top[np.unique(tried)].sum(), (self.truth.max() - self.truth[pick]) / self.span]


def read(data: Path, name: str, outcome: str | None = None) -> tuple[pd.DataFrame, np.ndarray]:
    """The candidates, and their measurements `[K, repeats]`."""
    source, path = SOURCES[name], data / f"{name}.csv"
    if not path.is_file():
        raise ValueError(f"{data} has no {path.name}; docs/trust.md says where to get it")
    rows = pd.read_csv(path, names=source.names, keep_default_na=False)
    grouped = rows.groupby(source.features)[outcome or source.outcome]
    outcomes = grouped.mean().map(lambda mean: [mean]) if source.averaged else grouped.agg(list)
    return outcomes.index.to_frame(index=False), source.sign * np.array(outcomes.tolist())


def random_trials(
    candidates: pd.DataFrame, trial: Callable[[Sequence[int]], np.ndarray], seed: int
) -> tuple[int, Sequence[int]]:
    tried = np.random.default_rng(seed).permutation(len(candidates))[: BATCHES * SIZE].tolist()
    return tried[trial(tried).argmax()], tried


def screens(data: Path, runs: int, seed: int, peers: dict[str, Peer]) -> Iterator[str]:
    scores: dict[str, list[np.ndarray]] = {name: [] for name in ("a study", *peers)}
    for name in SOURCES:
        measured = read(data, name)
        scores["a study"].append(
            np.array([_study(Screen(*measured, one), one) for one in seeds(seed, runs, name)])
        )
        for label, peer in peers.items():
            each = [(Screen(*measured, one), one) for one in seeds(seed, runs, label)]
            scores[label].append(np.array([s.score(*peer(s.candidates, s.trial, one)) for s, one in each]))
    figures = {label: np.array([*part, np.mean(part, 0)]) for label, part in scores.items()}
    names = [*(name.replace("_", " ") for name in SOURCES), "mean"]
    yield f"## {BATCHES} batches of {SIZE}: the top 1% tried, and the pick's shortfall"
    cells = [
        [f"{mean_and_error(one[:, 0], 1)}, {mean_and_error(one[:, 1], 3)}" for one in part]
        for part in figures.values()
    ]
    yield table(["table", *figures], zip(names, *cells, strict=True))
    means = figures["a study"].mean(1)
    rows = [
        [name, f"{row[1]:.3f}", f"{row[2]:.3f}", *(f"{share:.0%}" for share in row[3:])]
        for name, row in zip(names, means, strict=True)
    ]
    yield table(["table", "true loss", "claimed", "coverage", "of the top 1%", "repeats", "says stop"], rows)
    studies = np.concatenate(scores["a study"])
    if len(stopped := studies[studies[:, -1] > 0]):
        _, true, claimed = stopped.mean(0)[:3]
        yield f"Where it says stop, the true loss is {true:.3f}, and it claims {claimed:.3f}."


def _study(screen: Screen, seed: int) -> list[float]:
    status = by_trials(screen.candidates, screen.trial, batches=BATCHES, batch_size=SIZE, seed=seed)
    tried, inside = np.flatnonzero(by_candidate(status)["observations"]), covered(status, screen.truth)
    return [
        *screen.score(int(status.best or 0), tried),
        (status.expected_loss or 0) / screen.span,
        inside.mean(),
        inside[screen.top].mean(),
        1 - len(tried) / status.observations,
        status.worth_continuing is False,
    ]


def plates(data: Path, runs: int, seed: int) -> Iterator[str]:
    measured = read(data, "direct_arylation")
    found = np.array(
        [
            [_plates(Screen(*measured, one), gain, one) for gain in (1, 0.8)]
            for one in seeds(seed, runs, "plates")
        ]
    )
    yield "## Four plates of 48 reactions, with four wells of a random control"
    yield table(
        ["the second plate", "true top ten in the ranking's", "true top ten tried", "reports a shift"],
        [
            [name, mean_and_error(part[:, 0], 1), mean_and_error(part[:, 1], 1), f"{part[:, 2].mean():.0%}"]
            for name, part in zip(("reads true", "reads 20% low"), found.swapaxes(0, 1), strict=True)
        ],
    )


def _plates(screen: Screen, gain: float, seed: int) -> list[float]:
    def trial(rows: np.ndarray, batch: int) -> np.ndarray:
        return screen.trial(rows) * (gain if batch == 1 else 1)

    status = by_trials(
        screen.candidates, trial, batches=4, batch_size=48, control="0", control_trials=4, seed=seed
    )
    ten = np.argsort(-screen.truth)[:10]
    ranked, tried = status.ranking["id"][:10].astype(int), by_candidate(status)["observations"].to_numpy()
    return [np.isin(ten, ranked).sum(), (tried[ten] > 0).sum(), "There was a shift" in status.advice]
