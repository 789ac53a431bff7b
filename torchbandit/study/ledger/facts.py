"""Everything that a study has stored, and what follows from it by counting."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.study.ledger.candidates import Candidates
from torchbandit.study.ledger.settings import Settings

# No model is fitted to fewer results.
FEWEST_RESULTS = 3
# A plan lists at most this many trials one by one.
MOST_LISTED = 2 * 10**6
# A split is over once there are totals for the candidates that had this share of it.
SPLIT_REPORTED = 0.9

# One row of results. Trials, batches, steps and rows count from 1, so 0 stands for none.
RESULT = np.dtype(
    [
        ("step", "i8"),  # the step that recorded it
        ("series", "i8"),  # the step that recorded the first version of its file
        ("amends", "i8"),  # the row of results that it replaces, in its first version
        ("batch", "i8"),  # its trial's batch; without a trial, the batch that it was taken to answer
        ("trial", "i8"),
        ("candidate", "i8"),
        ("count", "i8"),  # 0 if it was not run: the row only keeps its place in its file
        ("mean", "f8"),  # NaN if it failed
        ("sd", "f8"),  # NaN if none was given
        ("blank", "?"),  # failed by being left empty, so a value may still follow
        ("successes", "?"),  # its sum is a whole number from 0 to the count
        ("block", "i8"),  # the day or plate that the user named, among `Facts.labels`
        ("side", "i1"),  # -1 if it lies below its mean, as <0.1 does; 1 if above; otherwise 0
    ]
)
# As plain bytes, rows are copied whole instead of field by field.
_RAW = np.dtype((np.void, RESULT.itemsize))
SIGNS = ("", ">", "<")  # By side.
# What one row says of another outcome, in the same terms. Studies store these bytes.
MEASURE = np.dtype([("count", "<i8"), ("mean", "<f8"), ("sd", "<f8"), ("successes", "?"), ("side", "i1")])
# A control character, which no cleaned cell holds.
BETWEEN_CELLS = "\x1f"


@dataclass(frozen=True)
class Step:
    """One command that changed the study. `kind` is its name."""

    number: int
    time: str
    kind: str
    detail: dict[str, Any]


@dataclass(frozen=True)
class Extra:
    """What a step recorded of another column, for some rows of `results`, counted from 0 in first versions.

    Attributes:
        text: the cells as typed, with `BETWEEN_CELLS`.
        measures: as `MEASURE`, if the column has a requirement.
    """

    step: int
    name: str
    results: np.ndarray
    text: str
    measures: np.ndarray | None

    @property
    def cells(self) -> np.ndarray:
        return np.array(self.text.split(BETWEEN_CELLS), object)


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
        order = keys.argsort()
        if not np.diff(keys[order]).all():  # The stable sort is much slower, and only equal keys need it.
            order = keys.argsort(kind="stable")
        return np.repeat(self.candidates, self.counts)[order]


@dataclass(frozen=True)
class Facts:
    """A study at one moment. `results` holds every row ever recorded, as `RESULT`."""

    settings: Settings
    candidates: Candidates
    steps: list[Step]
    batches: list[Batch]
    results: np.ndarray
    extras: list[Extra] = field(default_factory=list)

    @cached_property
    def active(self) -> np.ndarray:
        """The candidates that are not withdrawn, `[K]` bool."""
        active = np.ones(len(self.candidates), bool)
        for step in self.steps:
            active[step.detail.get("withdrawn", [])] = False
            active[step.detail.get("restored", [])] = True
        return active

    @cached_property
    def controls(self) -> np.ndarray:
        """Where the controls are among the candidates, with the one that lifts refer to first."""
        return self.candidates.require(self.settings.controls) if self.settings.controls else np.zeros(0, int)

    @cached_property
    def is_control(self) -> np.ndarray:
        return np.isin(np.arange(len(self.candidates)), self.controls)

    @cached_property
    def competing(self) -> np.ndarray:
        """The active candidates that can win, `[K]` bool."""
        return self.active & ~self.candidates.is_reference

    @cached_property
    def undone(self) -> list[int]:
        return [step.detail["step"] for step in self.steps if step.kind == "undo"]

    @cached_property
    def labels(self) -> list[str]:
        """The blocks that users have named, such as "plate 2"."""
        return [label for step in self.steps for label in step.detail.get("labels", [])]

    @cached_property
    def standing_rows(self) -> np.ndarray:
        """Indices of the rows that stand: the last version of each, in the order of the first."""
        standing = np.flatnonzero(~np.isin(self.results["step"], self.undone))
        amends = self.results["amends"][standing]
        latest = np.full(len(self.results), -1)
        np.maximum.at(latest, np.where(amends > 0, amends - 1, standing), standing)
        return latest[latest >= 0]

    @cached_property
    def current_rows(self) -> np.ndarray:
        """The `standing_rows` of trials that were run."""
        return self.standing_rows[self.results["count"][self.standing_rows] > 0]

    @cached_property
    def current(self) -> np.ndarray:
        return _rows_of(self.results, self.current_rows)

    @cached_property
    def observed(self) -> np.ndarray:
        """The current results that have a value."""
        return _rows_of(self.current, np.flatnonzero(~np.isnan(self.current["mean"])))

    @cached_property
    def trials_left(self) -> int:
        """What further plans may hold, within both the budget and the cap."""
        left = self.settings.budget - sum(batch.size for batch in self.batches)
        if (usual := self.settings.batch_size) is not None:
            # A batch of another size takes nothing from the later ones, and leaves them nothing.
            left += sum(step.detail.get("batch_size", usual) - usual for step in self.steps)
        return left if self._within_cap is None else min(left, self._within_cap)

    @property
    def batches_left(self) -> int | None:
        """None while a policy that sets its own batches has trials left."""
        if self.trials_left <= 0:
            return 0
        return None if self.settings.batches is None else self.settings.batches - len(self.batches)

    @property
    def capped(self) -> bool:
        """Whether the cap leaves no trial, however many batches are allowed."""
        return self._within_cap == 0

    @cached_property
    def _within_cap(self) -> int | None:
        """The trials that the cap still allows. A control's do not make a batch on their own."""
        settings = self.settings
        if settings.cap is None:
            return None
        controls = self.is_control * settings.control_trials * ((settings.batches or 0) - len(self.batches))
        room = (settings.cap - self.per_candidate(self.current) - self.pending - controls).clip(0)
        free = int(room[self.competing].sum())
        return free and free + int(controls[self.active].sum())

    @cached_property
    def rows_by_batch(self) -> list[np.ndarray]:
        """Where `current` holds the results of each of `batches`."""
        found = pd.Series(self.current["batch"]).groupby(self.current["batch"]).indices
        return [found.get(batch.number, np.zeros(0, np.int64)) for batch in self.batches]

    @cached_property
    def pending_by_batch(self) -> list[np.ndarray]:
        """The trials without a result, shaped like each batch's `counts`.

        A result without a trial number answers a trial of its candidate in its batch. If none is open
        there, it answers one of an earlier batch, unless the user named the batch.
        """
        spare = np.zeros(len(self.candidates), np.int64)
        named = [step.number for step in self.steps if "batch" in step.detail]
        pending = []
        for batch, places in zip(self.batches[::-1], self.rows_by_batch[::-1], strict=True):
            is_numbered = self.current["trial"][places] > 0
            # A trial is answered once, however many replicates were measured.
            numbered = np.bincount(self.current["candidate"][places[is_numbered]], minlength=len(spare))
            loose = self.current.take(places[~is_numbered])
            bound = np.isin(loose["step"], named) | np.isin(loose["series"], named)
            waiting = (batch.counts - (numbered + self.per_candidate(loose[bound]))[batch.candidates]).clip(0)
            spare += self.per_candidate(loose[~bound])
            answered = np.minimum(waiting, spare[batch.candidates])
            spare[batch.candidates] -= answered
            reported = batch.counts[np.isin(batch.candidates, loose["candidate"])].sum()
            over = batch.split and (loose["count"] > 1).any() and reported >= SPLIT_REPORTED * batch.size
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
        return bool(zero_or_one(self.observed).all())

    @cached_property
    def sides(self) -> np.ndarray:
        """The side `[K]` of the candidates whose results are all limits on one side; otherwise 0."""
        which, count = self.observed["candidate"], len(self.candidates)
        sums = np.bincount(which, self.observed["side"], count)
        return (np.sign(sums) * (abs(sums) == np.bincount(which, minlength=count))).astype(int)

    def left_open(self, number: float) -> np.ndarray:
        """The candidates `[K]` that have only limits for results, and may lie on either side of `number`."""
        if not np.isfinite(number):
            return np.zeros(len(self.candidates), bool)
        rows = self.observed
        settling = rows["candidate"][rows["side"] * rows["mean"] >= rows["side"] * number]
        return (self.sides != 0) & (np.bincount(settling, minlength=len(self.candidates)) == 0)

    @property
    def untried(self) -> np.ndarray:
        """The competing candidates `[K]` that have neither a result nor a failure."""
        return self.competing & (self.per_candidate(self.current) == 0)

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


def zero_or_one(rows: np.ndarray) -> np.ndarray:
    """Which observed `rows` may stand for trials that each gave 0 or 1."""
    count, mean, sd = rows["count"], rows["mean"], rows["sd"]
    plain = np.where(count == 1, np.isin(mean, (0, 1)), rows["successes"]) & (rows["side"] == 0)
    if np.isnan(sd).all():
        return plain
    # Zeros and ones have the largest spread that their mean allows. The slack is for rounding.
    implied = np.sqrt((mean * (1 - mean)).clip(0))
    fits = (0.95 * implied <= sd) & (sd <= 1.05 * implied * np.sqrt(count / (count - 1).clip(1)))
    return np.where(np.isnan(sd) | (count == 1), plain, fits & (mean >= 0) & (mean <= 1))


def joined(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Two arrays of `RESULT` as one."""
    return np.concatenate([earlier.view(_RAW), later.view(_RAW)]).view(RESULT) if len(earlier) else later


def _rows_of(results: np.ndarray, index: np.ndarray) -> np.ndarray:
    """`results[index]`. Usually that is all of them, and then it is no copy."""
    return results if np.array_equal(index, np.arange(len(results))) else results.take(index)
