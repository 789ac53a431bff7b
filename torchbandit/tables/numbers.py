"""Numbers as people write them: decimal commas, grouped digits, percent and currency signs."""

import math
import re
import unicodedata
from contextlib import suppress
from typing import NamedTuple

import numpy as np

MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "-", "--", "\u2013", "\u2014"})
_PLAIN = re.compile(r"[+-]?(?:[0-9]+(\.[0-9]*)?|(\.[0-9]+))(?:[eE][+-]?[0-9]+)?")
_DIGIT, _FOREIGN = 1, 2
_KINDS = np.full(128, _FOREIGN, np.uint8)
_KINDS[[*b"0123456789"]], _KINDS[[*b".+-eE"]] = _DIGIT, 0
_DECORATED = re.compile(r"([+-]?)(?:[$€£¥] ?)?([+-]?)([0-9.,' ]*[0-9]\.?)([eE][+-]?[0-9]+)? ?(%|[$€£¥])?")
_UNCLEAR = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
# Groups of three, or India's groups of two before the last three.
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,' ])(?:(?:[0-9]{3}\1)*|(?:[0-9]{2}\1)*)[0-9]{3}")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})


class Reading(NamedTuple):
    """One cell as a number.

    Attributes:
        value: the number, if `mark` is the decimal mark.
        mark: the decimal mark that the cell shows or implies, if any.
        unclear: whether `mark` could as well separate thousands, as in 1,234.
        percent: whether a percent sign followed. It does not change `value`.
    """

    value: float
    mark: str = ""
    unclear: bool = False
    percent: bool = False


def read_number(cell: str) -> Reading | None:
    """The finite number in a cell, or None."""
    if plain := _PLAIN.fullmatch(cell):
        reading = Reading(float(cell), "." if plain.lastindex else "", bool(_UNCLEAR.fullmatch(cell)))
    elif decorated := _read_decorated(cell):
        reading = decorated
    else:
        return None
    return reading if math.isfinite(reading.value) else None


def read_numbers(cells: np.ndarray) -> np.ndarray:
    """`read_number` of each cell as a record array, whose value is NaN where there is no number."""
    readings = np.zeros(len(cells), [("value", float), ("mark", "U1"), ("unclear", bool), ("percent", bool)])
    readings["value"] = np.nan

    # Most cells are plain and need no more than `float`, apart from the likes of 1.234.
    quick, decimals = _look_plain(cells.tolist())
    with suppress(ValueError):
        readings["value"][quick] = cells[quick].astype(float)
    readings["mark"][decimals >= 0] = "."
    quick &= np.isfinite(readings["value"]) & ~((decimals == 3) & (abs(readings["value"]) < 1000))
    slow = [tuple(read_number(cell) or Reading(math.nan)) for cell in cells[~quick]]
    readings[~quick] = np.array(slow, readings.dtype)
    return readings


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def _look_plain(cells: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Which cells hold a digit and only the signs of plain numbers; the characters after a point, or -1."""
    # A byte for each character, and one to end each cell.
    codes = np.frombuffer(" ".join([*cells, ""]).encode("ascii", "replace"), np.uint8)
    ends = np.flatnonzero(codes == ord(" "))
    if len(ends) > len(cells):
        ends = np.fromiter(map(len, cells), int, len(cells)).cumsum() + np.arange(len(cells))
    kinds, decimals = _KINDS[codes], np.full(len(cells), -1)
    kinds[ends] = 0
    points = np.flatnonzero(codes == ord("."))
    owners = ends.searchsorted(points)
    decimals[owners] = ends[owners] - points - 1
    return np.bitwise_or.reduceat(kinds, np.append(0, ends + 1)[:-1]) == _DIGIT, decimals


def _read_decorated(cell: str) -> Reading | None:
    if not cell.isascii():
        # Only full-width forms are folded: folding a superscript would turn 10² into 102.
        cell = re.sub("[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), cell)
        cell = cell.translate(_LOOKALIKES)
    match = _DECORATED.fullmatch(cell) if len(cell) < 60 else None
    if not match or (match[1] and match[2]):
        return None
    sign, digits, exponent, percent = match[1] + match[2], match[3], match[4] or "", match[5] == "%"
    unclear = not exponent and bool(_UNCLEAR.fullmatch(digits))
    for mark in (".", ","):
        whole, found, fraction = digits.partition(mark)
        grouped = None if unclear else _GROUPED.fullmatch(whole)
        if (grouped or whole.isdigit() or not whole) and (fraction.isdigit() or not fraction):
            value = float(f"{sign}{re.sub('[^0-9]', '', whole) or 0}.{fraction}0{exponent}")
            implied = {",": ".", ".": ","}.get(grouped[1], "") if grouped else ""
            return Reading(value, found or implied, unclear, percent)
    return None
