"""The candidates of a study: their ids, their cells as typed, and the roles of their columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.tables.cells import as_text, clean, key, shown
from torchbandit.tables.columns import (
    Column,
    Features,
    encode,
)
from torchbandit.tables.writer import unescape

# The columns of plans and results. A candidate's column of such a name is renamed there.
RESERVED = frozenset({"trial", "run", "reward", "count", "share", "mean", "sum", "sd"})


@dataclass(frozen=True)
class Candidates:
    """K candidates, in the order in which they were added.

    Attributes:
        id_name: the name of the column of ids.
        numbered: whether the ids were made up, by counting from 1.
        columns: every column of the table, with the id's among them unless `numbered`.
        ids: `[K]` text.
        cells: `[K, columns]` text.
        numbers: `[K, columns of numbers]`, NaN where a value is missing.
        references: the ids of controls that cannot win, and whose columns are no features.
        rules: the text of each rule that excludes candidates.
        combined: whether they began as all combinations of some levels.
    """

    id_name: str
    numbered: bool
    columns: Sequence[Column]
    text_model: str
    ids: np.ndarray
    cells: np.ndarray
    numbers: np.ndarray
    references: Sequence[str] = ()
    rules: Sequence[str] = ()
    combined: bool = False

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        """Each column in use `[K]`, as `column_values` gives it."""
        numbers = iter(self.numbers.T)
        return {
            column.name: next(numbers) if column.role == "number" else cells
            for column, cells in zip(self.columns, self.cells.T, strict=True)
            if column.role != "ignored"
        }

    @cached_property
    def is_reference(self) -> np.ndarray:
        return pd.Index(self.ids, dtype=object).isin(self.references)

    def features(self) -> Features:
        """A reference has those of the average candidate."""
        if not self.is_reference.any():
            return encode(self.columns, self.values, len(self), self.text_model)
        features = self.take(~self.is_reference).features()
        values = np.tile(features.values.mean(0), (len(self), 1))
        values[~self.is_reference] = features.values
        return replace(features, values=values)

    def find(self, cells: np.ndarray) -> np.ndarray:
        """The candidate whose id is in each cell, or -1. An apostrophe that a plan added is dropped."""
        index = pd.Index(self.ids, dtype=object)
        codes, distinct = pd.factorize(cells)
        found = index.get_indexer(pd.Index([*map(unescape, distinct)], dtype=object))
        return np.where(found < 0, index.get_indexer(pd.Index(distinct, dtype=object)), found)[codes]

    def require(self, ids: Sequence[Any]) -> np.ndarray:
        cells = np.array([clean(as_text(id)) for id in ids], object)
        found = self.find(cells)
        if (found < 0).any():
            cell = cells[found.argmin()]
            raise ValueError(f"no candidate has the id {shown(cell)}; the nearest is {self.nearest(cell)}")
        return found

    def nearest(self, cell: str) -> str:
        """The id that `cell` most likely stands for, quoted."""

        def loose(text: str) -> str:
            return text.casefold().lstrip("0")[:100]

        target, ids = loose(cell), {loose(id): id for id in reversed(self.ids)}
        letters = set(target)
        # Comparing spellings is slow, so a cheap measure draws up a short list first.
        likely = sorted(ids, key=lambda id: (id != target, len(letters.symmetric_difference(id))))[:3000]
        return shown(ids[get_close_matches(target, likely, n=1, cutoff=0)[0]])

    def frame(self, which: np.ndarray | slice = slice(None)) -> pd.DataFrame:
        """The id and the other columns of some candidates, as typed, under their names in a plan."""
        typed = {column.name: cells for column, cells in zip(self.columns, self.cells.T, strict=True)}
        columns = {self.id_name: self.ids, **typed}
        return pd.DataFrame({sheet_name(name): cells[which] for name, cells in columns.items()}, dtype=object)

    def described(self, candidate: int) -> str:
        """A candidate's id, with its first features as typed."""
        settings = self.settings_of(candidate)
        return " ".join((self.ids[candidate] + f" ({settings})" * bool(settings)).split())

    def settings_of(self, candidate: int, most: int = 8) -> str:
        pairs = zip(self.columns, self.cells[candidate], strict=True)
        features = [
            f"{column.name} {cell if len(cell) <= 300 else cell[:297] + '...'}"
            for column, cell in pairs
            if column.role != "ignored" and column.name != self.id_name and cell
        ]
        return "; ".join(features[:most]) + "; ..." * (len(features) > most)

    def joined(self, other: "Candidates") -> "Candidates":
        parts = ("ids", "cells", "numbers")
        ids, cells, numbers = (np.concatenate([getattr(self, p), getattr(other, p)]) for p in parts)
        return replace(self, ids=ids, cells=cells, numbers=numbers)

    def take(self, which: np.ndarray) -> "Candidates":
        return replace(self, ids=self.ids[which], cells=self.cells[which], numbers=self.numbers[which])


def sheet_name(name: str) -> str:
    return f"{name} (candidate)" if key(name) in RESERVED else name
