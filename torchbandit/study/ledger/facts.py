"""Everything that a study has stored, and what follows from it by counting."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.study.ledger.candidates import Candidates
from torchbandit.study.ledger.settings import Settings

# A plan lists at most this many trials one by one.
MOST_LISTED = 2 * 10**6
# A split is over once there are totals for the candidates that had this share of it.
_SPLIT_REPORTED = 0.9

# One row of results. Trials, batches, steps and rows count from 1, so 0 stands for none.
RESULT = np.dtype(
    [
        ("step", "i8"),  # the step that recorded it
        ("series", "i8"),  # the step that recorded the first version of its file
        ("amends", "i8"),  # the row of results that it replaces, in its first version
        ("batch", "i8"),  # its trial's batch; without a trial, the latest batch at the time
        ("trial", "i8"),
        ("candidate", "i8"),
        ("count", "i8"),
        ("mean", "f8"),  # NaN if it failed
        ("sd", "f8"),  # NaN if none was given
        ("blank", "?"),  # failed by being left empty, so a value may still follow
        ("successes", "?"),  # its sum is a whole number from 0 to the count
        ("block", "i8"),  # the day or plate that the user named, among `Facts.labels`
    ]
)


@dataclass(frozen=True)
class Step:
    """One command that changed the study. `kind` is its name."""

    number: int
    time: str
    kind: str
    detail: dict[str, Any]


@dataclass(frozen=True)
class Batch:
    """An issued plan: `counts` trials of each of `candidates`.

    Attributes:
        split: it was issued as counts, which real traffic never meets exactly.
        first_trial: trials are numbered on from one batch to the next.
    """

    number: int
    step: int
    split: bool
    first_trial: int
    candidates: np.ndarray
    counts: np.ndarray

    @cached_property
    def size(self) -> int:
        return int(self.counts.sum())

    def order(self, seed: int) -> np.ndarray:
        """The candidate of each trial `[size]`. Part of the format: NumPy keeps this raw stream fixed."""
        if self.size > MOST_LISTED:
            raise ValueError(
                f"batch {self.number} has {self.size:,} trials, and a plan lists at most {MOST_LISTED:,}; "
                "use `counts`"
            )
        keys = np.random.PCG64([seed, self.number]).random_raw(self.size)
        return np.repeat(self.candidates, self.counts)[keys.argsort(kind="stable")]


@dataclass(frozen=True)
class Facts:
    """A study at one moment. `results` holds every row ever recorded, as `RESULT`."""

    settings: Settings
    candidates: Candidates
    steps: list[Step]
    batches: list[Batch]
    results: np.ndarray

    @cached_property
    def active(self) -> np.ndarray:
        """The candidates that are not withdrawn, `[K]` bool."""
        active = np.ones(len(self.candidates), bool)
        for step in self.steps:
            active[step.detail.get("withdrawn", [])] = False
            active[step.detail.get("restored", [])] = True
        return active

    @cached_property
    def undone(self) -> list[int]:
        return [step.detail["step"] for step in self.steps if step.kind == "undo"]

    @cached_property
    def labels(self) -> list[str]:
        """The blocks that users have named, such as "plate 2"."""
        return [label for step in self.steps for label in step.detail.get("labels", [])]

    @cached_property
    def current_rows(self) -> np.ndarray:
        """Indices of the results that stand: the last version of each, in the order of the first."""
        standing = np.flatnonzero(~np.isin(self.results["step"], self.undone))
        amends = self.results["amends"][standing]
        latest = np.full(len(self.results), -1)
        np.maximum.at(latest, np.where(amends > 0, amends - 1, standing), standing)
        return latest[latest >= 0]

    @cached_property
    def current(self) -> np.ndarray:
        return self.results.take(self.current_rows)

    @cached_property
    def observed(self) -> np.ndarray:
        """The current results that have a value."""
        return self.current.compress(~np.isnan(self.current["mean"]))

    @property
    def trials_left(self) -> int:
        return self.settings.budget - sum(batch.size for batch in self.batches)

    @property
    def batches_left(self) -> int | None:
        """None while a policy that sets its own batches has trials left."""
        if self.trials_left <= 0:
            return 0
        return None if self.settings.batches is None else self.settings.batches - len(self.batches)

    @cached_property
    def pending_by_batch(self) -> list[np.ndarray]:
        """The trials without a result, shaped like each batch's `counts`.

        A result without a trial number answers its candidate's latest open trial that came before it.
        """
        spare = np.zeros(len(self.candidates), np.int64)
        rows_of = pd.Series(self.current["batch"]).groupby(self.current["batch"]).indices
        pending = []
        for batch in reversed(self.batches):
            rows = self.current.take(rows_of.get(batch.number, []))
            numbered, loose = rows.compress(rows["trial"] > 0), rows.compress(rows["trial"] == 0)
            np.add.at(spare, loose["candidate"], loose["count"])
            waiting = batch.counts - self.per_candidate(numbered)[batch.candidates]
            answered = np.minimum(waiting, spare[batch.candidates])
            spare[batch.candidates] -= answered
            reported = batch.counts[np.isin(batch.candidates, loose["candidate"])].sum()
            over = batch.split and (loose["count"] > 1).any() and reported >= _SPLIT_REPORTED * batch.size
            pending.append((waiting - answered) * (not over))
        return pending[::-1]

    @cached_property
    def pending(self) -> np.ndarray:
        """Each candidate's trials without a result, `[K]`."""
        pending = np.zeros(len(self.candidates), np.int64)
        for batch, counts in zip(self.batches, self.pending_by_batch, strict=True):
            pending[batch.candidates] += counts
        return pending

    @property
    def open_counts(self) -> np.ndarray:
        """What is left to run of the latest batch, `[K]`: nothing of a withdrawn candidate."""
        counts = np.zeros(len(self.candidates), np.int64)
        if self.batches:
            counts[self.batches[-1].candidates] = self.pending_by_batch[-1]
        return counts * self.active

    def open_trials(self, batch: Batch, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers and candidates of the last `counts` `[K]` unanswered trials in `batch`."""
        candidates = batch.order(self.settings.seed)
        trials = batch.first_trial + np.arange(batch.size)
        unanswered = ~np.isin(trials, self.current["trial"][self.current["batch"] == batch.number])
        trials, candidates = trials[unanswered], candidates[unanswered]
        later = pd.Series(candidates).groupby(candidates).cumcount(ascending=False).to_numpy()
        kept = later < counts[candidates]
        return trials[kept], candidates[kept]

    def per_candidate(self, rows: np.ndarray) -> np.ndarray:
        """The trials that `rows` of results stand for, `[K]`."""
        return np.bincount(rows["candidate"], rows["count"], len(self.candidates)).astype(np.int64)

    @cached_property
    def binary(self) -> bool:
        """Whether all results are 0 or 1, as far as can be told. Then a sum implies its own spread."""
        rows = self.observed.compress(np.isnan(self.observed["sd"]))
        single = (rows["count"] == 1) & np.isin(rows["mean"], (0, 1))
        return bool((rows["successes"] | single).all())

    def totals(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Counts, means, scatter and its degrees of freedom, `[K]` each, of some `observed` rows."""
        which, count, mean = rows["candidate"], rows["count"], rows["mean"]

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(which, values, len(self.candidates)).astype(float)

        counts = self.per_candidate(rows)
        means = total(count * mean) / counts.clip(1)
        within = (count - 1) * rows["sd"] ** 2
        if self.binary:
            within = np.where(np.isnan(within), count * mean * (1 - mean), within)
        scatter = total(np.nan_to_num(within) + count * (mean - means[which]) ** 2)
        degrees = total(np.where(np.isnan(within), 1, count)).astype(np.int64) - (counts > 0)
        return counts, means, scatter, degrees
