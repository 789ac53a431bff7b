"""Candidates as all combinations of some factors' levels."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torchbandit.study.ledger.settings import counted
from torchbandit.tables.cells import require_size, shown
from torchbandit.tables.columns import Column, column_values
from torchbandit.tables.table import Table

# What programs write below the end of a short column. Na is sodium.
_PADDING = {"NA", "#N/A", "NaN", "nan", "<NA>", "NULL"}


def side_by_side(levels: Mapping[object, object]) -> pd.DataFrame:
    """Lists of any lengths as the columns of a table."""
    lists = {
        name: [*own] if isinstance(own, Iterable) and not isinstance(own, str) else [own]
        for name, own in levels.items()
    }
    return pd.DataFrame({name: pd.Series(own, dtype=object) for name, own in lists.items()})


def combinations(table: Table, columns: Sequence[Column], most: int) -> Table:
    """A row for each combination of the levels in `columns`, the last of which changes fastest."""
    levels = {name: _levels(table, name, values) for name, values in column_values(table, columns).items()}
    if not levels:
        raise ValueError(f"`combine` needs a column of levels, and {table.source} has none that is used")
    sizes = [len(own) for own in levels.values()]
    if (count := math.prod(sizes)) > most:
        product = " x ".join(map(str, sizes[:12])) + " x ..." * (len(sizes) > 12)
        total = f"{count:,}" if count < 10**15 else f"about 10^{round(math.log10(count))}"
        raise ValueError(
            f"{product} levels make {total} combinations, and the limit is {most:,}; leave out some levels, "
            "or if each row is a candidate already, leave out `combine`"
        )
    require_size("the table of all combinations", count, len(levels))
    cells, run = {column.name: np.full(count, "", object) for column in columns}, count
    for name, own in levels.items():
        run //= len(own)
        cells[name] = own[np.arange(count) // run % len(own)]
    # What was assumed in reading has been noted, with the rows of the file.
    return replace(table, columns=cells, rows=np.arange(1, count + 1), notes=[], merged={})


def _levels(table: Table, name: str, values: np.ndarray) -> np.ndarray:
    cells = table.columns[name]
    filled = np.flatnonzero((cells != "") & pd.notna(values))
    padded = [cell in _PADDING for cell in cells[filled[::-1]]]
    if padding := [*padded, False].index(False):
        table.notes.append(f"Took {shown(cells[filled[-1]])} at the end of {name} for no level.")
        filled = filled[:-padding]
    if not len(filled):
        raise ValueError(f"{name} has no levels in {table.source}; give it at least one")
    first = filled[~pd.Index(values[filled]).duplicated()]
    if len(first) < len(filled):
        table.notes.append(
            f"Left out {counted(len(filled) - len(first), 'repeat')} among the levels of {name}."
        )
    return cells[first]
