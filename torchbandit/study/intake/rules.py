"""Rules such as "solvent=water and temp>100" that exclude candidates. They are parsed, never evaluated."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchbandit._options import suggest
from torchbandit.study.ledger.candidates import Candidates
from torchbandit.study.ledger.settings import counted
from torchbandit.tables.cells import clean, key, shown
from torchbandit.tables.columns import Column
from torchbandit.tables.table import Table

# The sides of its value that each comparison accepts: below, equal and above. Longer signs come first.
_SIDES = {
    "<=": (-1, 0),
    ">=": (0, 1),
    "!=": (-1, 1),
    "==": (0,),
    "\u2264": (-1, 0),
    "\u2265": (0, 1),
    "<": (-1,),
    ">": (1,),
    "=": (0,),
}
_SIGN = rf"\s*({'|'.join(_SIDES)})\s*"


def excluded(candidates: Candidates, notes: list[str], are_all: bool = True) -> np.ndarray:
    """The candidates `[K]` that their rules exclude. Unless they `are_all`, a rule may fit none of them."""
    out = np.zeros(len(candidates), bool)
    for rule in candidates.rules:
        fits = fitting(rule, candidates, "`exclude`", are_all)
        if are_all or fits.any():
            notes.append(f"{shown(rule, 100)} rules out {counted(fits.sum(), 'candidate')}.")
        out |= fits
    if are_all and out.all():
        raise ValueError("`exclude` rules out every candidate; it names what must not be tried")
    return out


def fitting(rule: str, candidates: Candidates, option: str, are_all: bool = True) -> np.ndarray:
    """The candidates `[K]` that meet every condition of a `rule`, which was given for an `option`."""
    return np.logical_and.reduce([*_conditions(rule, candidates, option, are_all)])


def _conditions(rule: str, candidates: Candidates, option: str, are_all: bool) -> Iterator[np.ndarray]:
    """Levels may hold any sign or word, as C=O does, so only a column's name starts a condition."""
    names = sorted((column.name for column in candidates.columns), key=len, reverse=True)
    start = "|".join("[ _]+".join(map(re.escape, re.split("[ _]+", name))) for name in names)
    for part in re.split(rf"\s+and\s+(?=(?:{start})\s*[<>=!\u2264\u2265])", clean(rule), flags=re.IGNORECASE):
        if not (match := re.fullmatch(rf"({start}){_SIGN}(.+)", part, re.IGNORECASE)):
            raise ValueError(
                f'{option} takes conditions on columns in quotes, as in "solvent=water and temp>100", '
                f"not {shown(part)}; {suggest(re.split(_SIGN, part)[0], names)}"
            )
        name, sign, value = match.groups()
        place = max(
            range(len(names)),
            key=lambda i: (candidates.columns[i].name == name, key(candidates.columns[i].name) == key(name)),
        )
        column, cells = candidates.columns[place], candidates.cells[:, place]
        if column.role == "number":
            sides = _compared(candidates.values[column.name], _amount(value, column, option))
        elif _SIDES[sign] in ((0,), (-1, 1)):
            sides = 1 - _is_level(cells, value)
        else:
            raise ValueError(
                f"{column.name} is no column of numbers, so {option} compares it by = or != only"
            )
        if are_all and sign in ("=", "==", "!=") and not (sides == 0).any():
            levels = suggest(value, filter(None, pd.unique(cells)))
            raise ValueError(f"{option} names {shown(value)}, which is no value of {column.name}; {levels}")
        yield np.isin(sides, _SIDES[sign])


def _amount(text: str, column: Column, option: str) -> float:
    cell = Table(option, {column.name: np.array([text], object)}, np.ones(1, int), separator=",")
    try:
        return float(cell.numbers(column.name, missing=(), unit=column.unit)[0])
    except ValueError:
        raise ValueError(
            f"{option} compares {column.name} with {shown(text)}, which is no plain number; "
            "join conditions by and, and repeat the option for alternatives"
        ) from None


def _compared(values: np.ndarray, amount: float) -> np.ndarray:
    return np.where(np.isclose(values, amount, 1e-12, 0), 0, np.sign(values - amount))


def _is_level(cells: np.ndarray, value: str) -> np.ndarray:
    """Quotes and letter case are passed over only where that is needed: CO is not Co."""
    levels, bare = pd.unique(cells), value.strip("'\"")
    for alike in ([value], [bare], [level for level in levels if key(level) == key(bare)]):
        if len(alike) == 1 and alike[0] in levels:
            return cells == alike[0]
    return np.zeros(len(cells), bool)
