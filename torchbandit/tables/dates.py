"""Tell a column of dates, which are otherwise text like any other."""

import re

import numpy as np
import pandas as pd

from torchbandit.tables.numbers import is_missing

_DAY, _MONTH, _YEAR = r"(0?[1-9]|[12]\d|3[01])", r"(0?[1-9]|1[0-2])", r"(19|20)\d\d"
_NAMED = (
    r"(jan(uary?)?|feb(ruary?)?|mar(ch)?|apr(il)?|ma[iy]|ju(ne?|ly?)|aug(ust)?|sep(t|tember)?|o[ck]t(ober)?"
    r"|nov(ember)?|de[cz](ember)?)\.?"
)
_SPELLINGS = (
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",
    rf"({_DAY}[-/.]{_MONTH}|{_MONTH}[-/.]{_DAY})[-/.]{_YEAR}",
    # With a short year, more forms would take in ratios and version numbers.
    rf"({_DAY}/{_MONTH}|{_MONTH}/{_DAY})/[23]\d|[0-3]\d[-.][01]\d[-.][23]\d",
    rf"{_DAY}(st|nd|rd|th|\.)?[- ]?{_NAMED}([-, ]*({_YEAR}|\d\d))?",
    rf"{_NAMED}[- ]({_DAY}(st|nd|rd|th)?,? )?{_YEAR}",
)
_TIME = r"([T, ]+\d\d?:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?(Z|UTC|[+-]\d\d:?\d\d)?)?"
_DATE = re.compile(
    rf"((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?({'|'.join(_SPELLINGS)}){_TIME}", re.IGNORECASE
)


def holds_dates(cells: np.ndarray) -> bool:
    """Whether the first thousand cells are dates, apart from missing ones."""
    given = [cell for cell in pd.unique(cells[:1000]) if not is_missing(cell)]
    return bool(given) and all(map(_DATE.fullmatch, given))
