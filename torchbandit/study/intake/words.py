"""What people write where a result should be, and what spreadsheets make of what they were given."""

import math
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from torchbandit.tables.numbers import MISSING

FAILED = MISSING | {"failed", "fail"}
_WAITING = (
    "pending, planned, queued, scheduled, waiting, running, ongoing, in progress, tbd, tba, todo, to do, "
    "not run, not yet, not yet run, not run yet, not started, not done, not tested, untested, "
    "awaiting, awaiting results, on hold, postponed"
)
NOT_RUN = frozenset(
    form.format(words.replace(" ", gap))
    for words in _WAITING.split(", ")
    for gap in (" ", "_", "-", "")
    for form in ("{}", "({})", "{}...")
)
NO_VALUE = FAILED | NOT_RUN
_MONTH = "(jan|feb|mar|mär|mrz|apr|may|mai|jun|jul|aug|sep|oct|okt|nov|dec|dez)"
DATE = re.compile(rf"\d+[-/.:]\d+[-/.:]\d+.*|\d+[-. ]+{_MONTH}.*|{_MONTH}[-. ]+\d+", re.IGNORECASE)
_DIGITS = re.compile(r"[0-9](?:[0-9.,' ]*?[.,]([0-9]+)(?![0-9.,])|[0-9.,' ]*)(?:[eE]([+-]?[0-9]{1,2}))?")


def among(cells: np.ndarray, words: Collection[str]) -> np.ndarray:
    """Which `cells` are one of `words`, in any letter case."""
    codes, distinct = pd.factorize(cells)
    return np.array([cell.lower() in words for cell in distinct], bool)[codes]


def last_place(cell: str) -> float:
    """What one step in the last digit of a cell's number is worth: 0.01 for 1.25. Infinite without one."""
    match = _DIGITS.search(cell)
    return 10.0 ** (int(match[2] or 0) - len(match[1] or "")) if match else math.inf
