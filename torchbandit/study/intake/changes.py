"""Refuse results whose features were edited, since they are then of another candidate than their id says."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from torchbandit.study.intake.forms import Form
from torchbandit.study.intake.words import DATE, last_place
from torchbandit.study.ledger.candidates import Candidates, sheet_name
from torchbandit.tables.cells import shown
from torchbandit.tables.columns import Column, first_of_each
from torchbandit.tables.numbers import is_missing, read_number
from torchbandit.tables.table import Table
from torchbandit.tables.writer import escape, unescape

_NUMBER_AND_UNIT = re.compile(r"(.*?[0-9](?:[0-9.,' ]*[0-9])?(?:[eE][+-]?[0-9]+)?%?) ?([^0-9].*)?")
# What a spreadsheet turns into a date or a time, such as 1-2, 10:30 and MARCH1.
_DATE_LIKE = re.compile(
    r"\d+([-/:]\d+)+( .*)?|\d+\.\d+\.\d+|[a-z]{3,9}[- ]?\d+|\d+[- ]?[a-z]{3,9}", re.IGNORECASE
)
_TRUTH = {"true": "1", "false": "0", "wahr": "1", "falsch": "0", "vrai": "1", "faux": "0"}
# A number that passed through single precision is the same number.
_NOISE = 1e-6


def require_planned_features(table: Table, form: Form, candidates: Candidates, rows: np.ndarray) -> None:
    if not {"id", "trial"} & form.columns.keys():
        return
    which, reported = rows["candidate"], ~rows["blank"]
    for column, typed in zip(candidates.columns, candidates.cells.T, strict=True):
        name = table.find(sheet_name(column.name)) or table.find(escape(sheet_name(column.name)))
        if not name or column.role == "ignored" or name in (*form.values, *form.columns.values()):
            continue
        cells = table.columns[name]
        if not len(differ := np.flatnonzero((cells != typed[which]) & reported)):
            continue
        comparison = _Comparison(table, name, column, typed)
        pairs = pd.factorize(cells[differ])[0] * len(typed) + pd.factorize(typed)[0][which[differ]]
        for index in np.sort(differ[first_of_each(pairs)]).tolist():
            if not comparison.is_same(typed[which[index]], index):
                raise ValueError(_in_words(table, index, name, typed[which[index]], rows[index], candidates))


def _in_words(table: Table, index: int, name: str, planned: str, row: np.void, candidates: Candidates) -> str:
    cell, planned = (
        text if read_number(text) else shown(text) for text in (table.columns[name][index], planned)
    )
    id = shown(candidates.ids[row["candidate"]])
    was, without = ("was planned for", ", without a trial number") if row["trial"] else ("is that of", "")
    return (
        f"{table.where(index)}: {name} is {cell}, but {planned} {was} {id}; "
        f"restore it, or add a candidate with {name} {cell} and record this result by its id{without}. "
        "If the column means something else here, rename it"
    )


class _Comparison:
    """Tells an edit of one column from what rounding, formats and encodings do to it."""

    def __init__(self, table: Table, name: str, column: Column, typed: np.ndarray) -> None:
        self._table, self._name, self._column = table, name, column
        self._levels = set(typed)
        self._finest = min(map(last_place, set(table.columns[name][:2000])))

    def is_same(self, planned: str, index: int) -> bool:
        cell = self._table.columns[self._name][index]
        is_number = self._column.role == "number"
        # A cell that says nothing, such as ### or #REF!, contradicts nothing.
        says_nothing = not cell or (cell not in self._levels and (is_missing(cell) or cell.startswith("#")))
        if says_nothing or unescape(cell) == planned:
            return True
        if is_number and (is_missing(planned) or is_missing(cell)):
            return True
        if self._is_same_number(planned, cell):
            return True
        if is_number:
            return self._is_converted(planned, index) or bool(DATE.fullmatch(cell) and not read_number(cell))
        return cell not in self._levels and _is_same_text(planned, cell)

    def _is_same_number(self, planned: str, cell: str) -> bool:
        before, after = (
            _NUMBER_AND_UNIT.fullmatch(text) if len(text) < 60 else None for text in (planned, cell)
        )
        if not (before and after):
            return False
        # A category's 3a is not its 3b, nor its 3.
        units = [(match[2] or "").strip() for match in (before, after)]
        if (all(units) or self._column.role != "number") and not _is_same_text(*units):
            return False
        return any(
            self._is_rounded(old, new, step, cell)
            for old, _ in _readings(before[1], after[1])
            for new, step in _readings(after[1], before[1])
        )

    def _is_rounded(self, old: float, new: float, step: float, cell: str) -> bool:
        gap = abs(old - new)
        if gap <= _NOISE * abs(old) * (old % 1 != 0 or abs(old) > 1e15):
            return True
        # With three digits kept, cutting off and rounding to significant digits are harmless too.
        if cell not in self._levels and any(float(f"{old:.{digits}g}") == new for digits in range(3, 7)):
            return True
        if step <= abs(old) / 100 and gap < step * (1 - _NOISE):
            return True
        # A format rounds a whole column, so 1.5 does not become 2 beside a 2.5.
        is_slight_or_uniform = gap <= abs(old) / 50 or last_place(cell) <= self._finest
        return gap <= step / 2 * (1 + _NOISE) and is_slight_or_uniform

    def _is_converted(self, planned: str, index: int) -> bool:
        """Whether both are the same amount to the reader of features, as in other units."""
        both = np.array([planned, self._table.columns[self._name][index]], object)
        pair = replace(self._table.take(np.array([index, index])), columns={self._name: both}, notes=[])
        with suppress(ValueError):
            old, new = pair.numbers(self._name, unit=self._column.unit)
            return bool(abs(old - new) <= 1e-12 * abs(old))
        return False


def _readings(text: str, other: str) -> list[tuple[float, float]]:
    """Each number that `text` may stand for beside `other`, and the step of its last digit."""
    if (reading := read_number(text)) is None:
        return []
    found = [(reading.value, last_place(text))]
    if reading.unclear:
        found.append((round(reading.value * 1000), 1.0))
    if reading.percent and not other.endswith("%"):
        found += [(value / 100, step / 100) for value, step in found]
    return found


def _is_same_text(planned: str, cell: str) -> bool:
    before, after = ("".join(text.casefold().replace("°", "").split()) for text in (planned, cell))
    if _TRUTH.get(before, before) == _TRUTH.get(after, after):
        return True
    if _DATE_LIKE.fullmatch(planned):
        is_serial = re.fullmatch(r"\d{5}([.,]\d+)?|0[.,]\d+", cell) and not planned[0].isalpha()
        if DATE.fullmatch(cell) or re.fullmatch(r"\d+:\d\d.*", cell) or is_serial:
            return True
    # Another encoding garbles or drops what is not ASCII, and some programs cut long texts short.
    skeletons = {re.sub("[^a-z0-9]", "", text.lower()) for text in (planned, cell)}
    is_garbled = not planned.isascii() and len(skeletons) == 1 and bool(re.search("[?\ufffd\x80-\xff]", cell))
    return is_garbled or (len(after) >= 200 and before.startswith(after.rstrip(".…")))
