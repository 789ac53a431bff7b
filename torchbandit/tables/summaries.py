"""Closing rows that sum up the others. The numbers must show it, since a product may be called Total."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.tables.cells import TOP_ROWS
from torchbandit.tables.numbers import is_missing, read_number, read_numbers

# A labelled row may have been worked out from more digits than the file has.
_SLACK = 2e-3
_REMARK = r"\.?( ?\(.*\)| (of )?all.*)? ?:?"
_TOTAL = re.compile(
    r"(grand |sub|overall |column )?(totals?|totaal|totale|sum|summe|suma|somme|gesamt(summe)?|overall"
    rf"|[\u03a3\u2211]|[\u5408\u603b][\u8a08\u8ba1]){_REMARK}",
    re.IGNORECASE,
)
_MEAN = re.compile(
    rf"(grand |overall |column )?(average|avg|mean|mittel(wert)?|moyenne){_REMARK}", re.IGNORECASE
)
# These are also names of people and methods, so they count only beside a total or a mean.
_STATISTICS: dict[str, Callable[[np.ndarray], list[Any]]] = {
    "median": lambda values: [np.median(values)],
    "min(imum)?": lambda values: [values.min()],
    "max(imum)?": lambda values: [values.max()],
    "range": lambda values: [np.ptp(values)],
    "count|n": lambda values: [len(values)],
    r"s\.?d|std|st(d|andard)?\.? ?dev(iation)?": lambda values: [values.std(), values.std(ddof=1)],
    r"s\.?e\.?m?|st(d|andard)?\.? ?err(or)?": lambda values: [values.std(ddof=1) / len(values) ** 0.5],
    "var(iance)?": lambda values: [values.var(), values.var(ddof=1)],
    "%? ?(cv|rsd) ?%?": lambda values: [by * values.std(ddof=1) / (values.mean() or 1) for by in (1, 100)],
}


class Summaries:
    """Tests the last of a table's `rows`. `ids` `[columns]` marks the columns that no row may lack."""

    def __init__(self, cells: np.ndarray, rows: np.ndarray, ids: np.ndarray) -> None:
        self._cells, self._rows, self._ids = cells, rows, ids
        self._first = int((cells[rows[:TOP_ROWS]] != "").any(0).argmax())
        self._readings: dict[int, np.ndarray] = {}

    def may_be_one(self, row: np.ndarray) -> bool:
        label = _label(row)
        known = _TOTAL.fullmatch(label) or _MEAN.fullmatch(label) or _statistic(label)
        return bool(known or label.lower() in ("", "all")) and not read_number(row[self._first])

    def close_the_table(self, count: int) -> bool:
        """Whether each of the last `count` rows is borne out by the rows above them all."""
        only_statistics = all(_statistic(_label(row)) for row in self._cells[self._rows[-count:]])
        return not only_statistics and all(self._is_borne_out(back, count) for back in range(1, count + 1))

    def _is_borne_out(self, back: int, count: int) -> bool:
        row = self._cells[self._rows[-back]]
        label, places = _label(row), [place for place, cell in enumerate(row) if read_number(cell)]
        if statistic := _statistic(label):
            return any(
                _rounds_to(value, claimed, row[place], _SLACK, whole=True)
                for place in places
                for claimed, above in self._claims(place, back, count)
                for value in statistic(above)
            )
        found = [self._relation(place, back, count, _SLACK if label else 1e-9) for place in places]
        if _MEAN.fullmatch(label):
            return "sum" in found or "mean" in found
        sums = found.count("sum") + found.count("multiple")
        if _TOTAL.fullmatch(label):
            return bool(sums) or "mean" in found
        # Without a label, it must not be a row that merely lacks a value, such as a design's centre.
        gaps = (row == "") & (self._cells[self._rows[:-count][-TOP_ROWS:]] != "").all(0)
        if "" in found or not (label or gaps[self._first]):
            return False
        return sums > 1 or bool((gaps & self._ids).any() and (sums or "mean" in found))

    def _relation(self, place: int, back: int, count: int, slack: float) -> str:
        """What a cell is to those above: "sum", "multiple" (of equal ones), "mean", "within" or ""."""
        relation, cell = "", self._cells[self._rows[-back], place]
        for claimed, above in self._claims(place, back, count):
            varies = above.min() < above.max()
            is_sum = _rounds_to(above.sum(), claimed, cell, slack)
            if claimed and is_sum and np.count_nonzero(above) > 1:
                return "sum" if varies else "multiple"
            # A sum of one value and zeros is no more telling than a mean.
            if claimed and varies and (is_sum or _rounds_to(above.mean(), claimed, cell, slack)):
                return "mean"
            # An overall rate is no plain mean, but lies within the range.
            if is_sum or above.min() <= claimed <= above.max():
                relation = "within"
        return relation

    def _claims(self, place: int, back: int, count: int) -> Iterator[tuple[float, np.ndarray]]:
        """A cell's number and those above the last `count` rows, with 1,234 read in both ways."""
        if place not in self._readings:
            codes, distinct = pd.factorize(self._cells[self._rows, place])
            self._readings[place] = read_numbers(distinct)[codes]
        values, unclear = self._readings[place]["value"], self._readings[place]["unclear"]
        for scaled in (values, np.where(unclear, 1000 * values, values)):
            if len(above := scaled[:-count][abs(scaled[:-count]) < 1e100]) > 1:
                yield scaled[-back], above


def _label(row: np.ndarray) -> str:
    """A row's first words, or '' if it has numbers alone."""
    return next((cell for cell in row if not (is_missing(cell) or read_number(cell))), "")


def _statistic(label: str) -> Callable[[np.ndarray], list[Any]] | None:
    found = (
        of for name, of in _STATISTICS.items() if re.fullmatch(f"({name}){_REMARK}", label, re.IGNORECASE)
    )
    return next(found, None)


def _rounds_to(value: float, claimed: float, cell: str, slack: float, whole: bool = False) -> bool:
    """Whether `cell` shows `value` to its last decimal. A whole number must be close, unless `whole`."""
    decimals = re.search(r"[.,](\d+)\D*$", cell)
    rounding = 0.5 * 10.0 ** -len(decimals[1]) if decimals else 0.5 * whole
    return math.isclose(claimed, value, rel_tol=slack, abs_tol=rounding * (1 + 1e-9))
