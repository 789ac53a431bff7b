"""The spread beside a total: a standard deviation, or by its column's name a standard error or a variance."""

import re
from dataclasses import replace

import numpy as np

from torchbandit.tables.numbers import MISSING
from torchbandit.tables.table import Table

_DEVIATION = r"s ?d|stdev|stdv|(st|std|stand|standard) ?(dev|deviation)|std"
_ERROR = r"s ?e( ?m)?|(st|std|stand|standard) ?(err|error)"
_VARIANCE = r"var|variance"
_NEITHER = r"ci|confidence|margin of error|moe|cv|rsd|iqr"
# Spreadsheets give this for the spread of a single value.
_NONE = MISSING | {"#div/0!"}


def find_spread(table: Table, name: str, outcome: str, others: list[str]) -> str | None:
    """The column among `others` that is named as the spread of `name`, and holds numbers."""
    # Beside a sum, a standard error may be that of the sum or of the mean.
    error = _ERROR if outcome == "mean" else r"s ?e ?m"
    fillers = {"of", "the", "mean", *_words(name).split()}
    bare = {
        other: " ".join(word for word in _words(other).split() if word not in fillers) for other in others
    }
    called = [
        other for pattern in (_DEVIATION, error) for other in others if re.fullmatch(pattern, bare[other])
    ]
    for other in (other for other in called if table.numeric_unit(other) is not None):
        try:
            _checked(replace(table, notes=[]), other)
        except ValueError as problem:
            table.notes.append(f"Left out {other}, since it cannot be read: {problem}.")
        else:
            return other
    return None


def read_spread(table: Table, name: str, counts: np.ndarray) -> np.ndarray:
    """The standard deviation of single results in each row."""
    values = _checked(table, name)

    def is_called(pattern: str) -> bool:
        return bool(re.search(rf"\b({pattern})\b", _words(name)))

    if is_called(_ERROR) and not is_called(_DEVIATION.removesuffix("|std")):
        table.notes.append(
            f"Took {name} as the standard error of the mean, so the sd is {name} times the square root of "
            "the count. If it is the sd of single results, call it sd."
        )
        return values * np.sqrt(counts)
    if is_called(_DEVIATION):
        return values
    if is_called(_VARIANCE):
        table.notes.append(f"Took {name} as a variance, so the sd is its square root; if not, call it sd.")
        return np.sqrt(values)
    if is_called(_NEITHER):
        raise ValueError(
            f"by its name, {name} is no standard deviation; give a column sd or sem, or leave out `sd`"
        )
    return values


def _checked(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name, missing=_NONE)
    table.reject(values < 0, name, "but a spread cannot be negative")
    return values


def _words(name: str) -> str:
    """The words of a name, without a unit in brackets after them: 'Std.Err (mg)' gives 'std err'."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    bare = re.sub(rf"(?<=.)[(\[](?!({_DEVIATION}|{_ERROR})[)\]]).*", "", name)
    return " ".join(re.findall(r"[^\W\d_]+", bare))
