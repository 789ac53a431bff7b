"""Pair the rows of a table with those of each recorded file, and measure how alike they are."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbandit.study.ledger.facts import Facts
from torchbandit.tables.reader import Source

# Totals of so many trials do not agree by chance.
_MANY_TRIALS = 100
# Single results of few kinds are the same file once their agreement has less than this chance.
_CHANCE = 1e-3


class Origin(NamedTuple):
    """A table's name, and that of its folder, which is None for a data frame."""

    source: str
    folder: str | None


def origin_of(source: Source, name: str) -> Origin:
    if isinstance(source, pd.DataFrame):
        return Origin(name, None)
    return Origin(name, Path(source).expanduser().resolve().parent.name.encode(errors="replace").decode())


@dataclass(frozen=True)
class File:
    """A recorded file.

    Attributes:
        series: the step that recorded it first.
        places: its standing rows, among `Facts.results`.
        label: what messages call it.
        kinship: 2 if it was recorded under the new table's name, 1 if from another folder, or else 0.
        is_recent: whether no batch has been planned since.
        is_pieced: whether rows were added to it later, which are stored last wherever they stood.
    """

    series: int
    places: np.ndarray
    label: str
    kinship: int
    is_recent: bool
    is_pieced: bool


@dataclass(frozen=True)
class Version:
    """The `old` rows of a file, at `old_places` among the results, paired with `new` ones of a table.

    Attributes:
        is_whole: whether the table has no further rows.
        is_in_order: whether it begins with these rows, or is plainly the same rows sorted.
        has_noise: whether a candidate's results in the table differ; None if none has two.
    """

    file: File
    old: np.ndarray
    new: np.ndarray
    old_places: np.ndarray
    new_places: np.ndarray
    is_whole: bool
    is_in_order: bool
    has_noise: bool | None

    @cached_property
    def same(self) -> np.ndarray:
        """The rows that agree. A spread may have been added or corrected."""
        return same_results(self.old, self.new, ("mean",)) & (self.old["count"] > 0)

    @cached_property
    def differing(self) -> int:
        return int((~self.same & ~self.old["blank"]).sum())

    @cached_property
    def values(self) -> np.ndarray:
        """The different values that both have in the same places."""
        return np.unique(self.old["mean"][self.same])

    @property
    def is_totals(self) -> bool:
        return bool((self.old["count"] > 1).any())

    @property
    def has_same_counts(self) -> bool:
        return bool((self.old["count"] == self.new["count"]).all())

    @cached_property
    def likeness(self) -> int:
        """The cells that agree. A total has two, and a correction seldom changes both."""
        old, new = self.old, self.new
        if not self.is_totals:
            return int((self.same & ~old["blank"]).sum())
        sums = np.isclose(old["mean"] * old["count"], new["mean"] * new["count"], 1e-12, 0)
        means = np.isclose(old["mean"], new["mean"], 1e-14, 0)
        return int((old["count"] == new["count"]).sum() + (sums | means).sum())

    @property
    def is_repeat(self) -> bool:
        agree = self.same | self.old["blank"] & self.new["blank"]
        return self.is_whole and self.is_in_order and bool(agree.all())

    @property
    def is_edit(self) -> bool:
        """Whether it is the file with a few values changed, or with more rows at its end."""
        slightly = self.same.any() and self.differing <= max(1, int((self.old["count"] > 0).sum()) // 4)
        # Results such as 0 and 1 can agree by chance; three different values in their places do not.
        telling = len(self.values) >= 3 or (self.is_whole and self.file.is_recent)
        return bool(self.is_in_order and slightly and telling)

    @property
    def has_grown(self) -> bool:
        """Whether it is the file with gaps filled in, or with more rows or replicates anywhere."""
        filled = (self.old["blank"] & ~self.new["blank"]).any()
        values, file = self.values[~np.isnan(self.values)], self.file
        if self.differing or not len(values) or (self.is_whole and not filled):
            return False
        if self.is_totals:
            return file.kinship > 0 or (len(values) > 1 and self.old["count"].sum() >= _MANY_TRIALS)
        if self.is_whole and self.is_in_order:
            return file.kinship == 2
        # Single results without noise repeat themselves whenever their candidates do.
        may_be_same = self.has_noise or (self.has_noise is None and file.kinship == 2 and file.is_recent)
        if not may_be_same or not (file.is_pieced or (np.diff(self.new_places) > 0).all()):
            return False
        if len(values) >= (2 if file.kinship == 2 and not np.isin(values, (0, 1)).all() else 3):
            return True
        repeats = np.unique(self.old["mean"][self.same], return_counts=True)[1]
        return bool(file.kinship and repeats @ np.log(repeats / repeats.sum()) < np.log(_CHANCE))

    @property
    def is_lookalike(self) -> bool:
        """Whether its name and shape are those of the file, although its values prove nothing."""
        if not (self.file.kinship and self.has_same_counts):
            return False
        if self.is_totals:
            return self.is_whole
        begins_alike = self.file.is_recent if self.is_whole else not self.differing
        return self.is_in_order and len(self.old) > 1 and begins_alike

    @property
    def may_be_amended(self) -> bool:
        by_name = bool(self.file.kinship and self.likeness)
        return (self.is_whole and self.is_in_order) or self.is_edit or self.has_grown or by_name

    @property
    def rank(self) -> tuple[int, bool, int]:
        return self.file.kinship, self.is_repeat, self.likeness


def same_results(old: np.ndarray, new: np.ndarray, parts: tuple[str, ...] = ("mean", "sd")) -> np.ndarray:
    # Spreadsheets keep 15 digits.
    close = [np.isclose(old[part], new[part], 1e-14, 0, equal_nan=True) for part in parts]
    return np.logical_and.reduce(close) & (old["count"] == new["count"]) & (old["side"] == new["side"])


def recorded_files(facts: Facts, origin: Origin) -> list[File]:
    results = facts.results
    loose = facts.standing_rows[results["trial"][facts.standing_rows] == 0]
    last_plan = facts.batches[-1].step if facts.batches else 0
    files = []
    for first, found in sorted(pd.Series(loose).groupby(results["series"][loose]).indices.items()):
        series, places = int(first), loose[found]
        steps = [facts.steps[number - 1] for number in {series, *np.unique(results["step"][places]).tolist()}]
        kinship = max(
            _kinship(origin, step.detail["source"], step.detail.get("folder", origin.folder))
            for step in steps
        )
        batch = results["batch"][places[0]]
        label = (
            f"{facts.steps[series - 1].detail['source']} (step {series}{f', batch {batch}' * bool(batch)})"
        )
        amends = results["amends"][places]
        is_pieced = (results["step"][np.where(amends > 0, amends - 1, places)] != series).any()
        files.append(File(series, places, label, kinship, series > last_plan, bool(is_pieced)))
    return files


def _kinship(origin: Origin, source: str, folder: str | None) -> int:
    """A workbook that is saved as CSV keeps its name."""
    stems = {PurePath(name.casefold()) for name in (origin.source, source)}
    stems = {name.with_suffix("") if name.suffix[1:].isalpha() else name for name in stems}
    return 0 if origin.folder is None or len(stems) > 1 else 1 + (folder == origin.folder)


def pairings(files: list[File], rows: np.ndarray, loose: np.ndarray, facts: Facts) -> Iterator[Version]:
    """Each file whose ids the table has. Empty rows may have been deleted, so also without those."""
    filled = loose[~rows["blank"][loose]]
    everything, results = _Rows(rows, loose, facts), _Rows(rows, filled, facts)
    for file in files:
        yield from everything.paired(file, file.places)
        valued = file.places[~facts.results["blank"][file.places]]
        if len(valued) and (len(valued) < len(file.places) or len(filled) < len(loose)):
            yield from results.paired(file, valued)


class _Rows:
    """Some rows of a table. A candidate's first, second and further rows pair with those of a file."""

    def __init__(self, rows: np.ndarray, places: np.ndarray, facts: Facts) -> None:
        self._rows, self._places, self._facts = rows, places, facts
        self._which = rows["candidate"][places]
        self._sizes = np.bincount(self._which, minlength=len(facts.candidates))
        self._starts = self._sizes.cumsum() - self._sizes

    @cached_property
    def _by_candidate(self) -> np.ndarray:
        return np.argsort(self._which, kind="stable")

    @cached_property
    def _has_noise(self) -> bool | None:
        order = self._by_candidate[~np.isnan(self._rows["mean"][self._places[self._by_candidate]])]
        repeats = np.diff(self._which[order]) == 0
        return (
            bool(np.diff(self._rows["mean"][self._places[order]])[repeats].any()) if repeats.any() else None
        )

    def paired(self, file: File, places: np.ndarray) -> Iterator[Version]:
        if len(places) > len(self._places):
            return
        old = self._facts.results[places]
        which, is_whole = old["candidate"], len(old) == len(self._places)
        if is_in_order := bool((which == self._which[: len(old)]).all()):
            partners = np.arange(len(old))
        else:
            turn = pd.Series(which).groupby(which).cumcount().to_numpy()
            if (turn >= self._sizes[which]).any():
                return
            partners = self._by_candidate[self._starts[which] + turn]
        new = self._rows[self._places[partners]]
        if is_whole and not (is_in_order and same_results(old, new).all()):
            moved = _as_if_sorted(old, new, self._facts, file.is_recent)
            if moved is not None:
                places, old, is_in_order = places[moved], old[moved], True
        is_in_order |= is_whole and file.is_pieced and file.kinship == 2
        yield Version(file, old, new, places, self._places[partners], is_whole, is_in_order, self._has_noise)


def _as_if_sorted(old: np.ndarray, new: np.ndarray, facts: Facts, same_batch: bool) -> np.ndarray | None:
    """The order of `old` that matches `new`, if `new` may be the same table sorted differently."""
    moved = np.empty(len(old), int)
    moved[np.lexsort((new["mean"], new["candidate"]))] = np.lexsort((old["mean"], old["candidate"]))
    same, candidates = same_results(old[moved], new), len(np.unique(new["candidate"]))
    if (new["count"] > 1).any():
        return moved if same.all() or candidates == len(new) else None
    # Single results without noise repeat themselves whenever a batch does.
    values = len(np.unique(new["mean"]))
    as_planned = not same_batch and (facts.per_candidate(new) == facts.open_counts).all()
    return moved if same.all() and values >= 3 and (values > candidates or not as_planned) else None
