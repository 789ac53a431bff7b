"""Results such as <0.1 and >100, which say only on which side of a number they lie."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchbandit.study.intake.words import NO_VALUE
from torchbandit.tables.quantities import read_quantity
from torchbandit.tables.table import Table

_SIDES = dict.fromkeys("<\u2264\uff1c", -1) | dict.fromkeys(">\u2265\uff1e", 1)
_REMEDY = "correct it, or write NA for a failed trial or PENDING for one that has not been run"


def values_and_sides(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A column's numbers `[rows]`, NaN for none; and -1 or 1 where the result lies below or above that."""
    cells, sides = table.columns[name], np.zeros(len(table), np.int8)
    text = "".join(cells.tolist())
    if any(sign in text for sign in _SIDES):
        codes, distinct = pd.factorize(cells)
        numbers, signs = zip(*map(_split, distinct), strict=True)
        cells, sides = np.array(numbers, object)[codes], np.array(signs, np.int8)[codes]
    bare = replace(table, columns={**table.columns, name: cells})
    return bare.numbers(name, missing=NO_VALUE, remedy=_REMEDY), sides


def _split(cell: str) -> tuple[str, int]:
    number = cell[1:].removeprefix("=").strip()
    return (number, _SIDES[cell[0]]) if cell[:1] in _SIDES and read_quantity(number) else (cell, 0)
