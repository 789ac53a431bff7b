"""The candidates of a study: their ids, their cells as typed, and the roles of their columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.study.ledger.settings import counted
from torchbandit.tables.cells import as_text, clean, key, shown
from torchbandit.tables.columns import (
    Column,
    Features,
    Names,
    assign_roles,
    column_values,
    encode,
    first_of_each,
    group_rows,
)
from torchbandit.tables.table import Table
from torchbandit.tables.writer import unescape

MOST_CANDIDATES = 10**6
# The columns of plans and results. A candidate's column of such a name is renamed there.
RESERVED = frozenset({"trial", "run", "reward", "count", "share", "mean", "sum", "sd"})
_ID_NAMES = ("name", "candidate", "variant", "arm")
_OUTCOME = re.compile(r"\b(reward|yield|result|outcome|response|score|target|conversions?)\b")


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
    """

    id_name: str
    numbered: bool
    columns: Sequence[Column]
    text_model: str
    ids: np.ndarray
    cells: np.ndarray
    numbers: np.ndarray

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

    def features(self) -> Features:
        return encode(self.columns, self.values, len(self), self.text_model)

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
        pairs = zip(self.columns, self.cells[candidate], strict=True)
        features = [
            f"{column.name} {cell if len(cell) <= 300 else cell[:297] + '...'}"
            for column, cell in pairs
            if column.role != "ignored" and column.name != self.id_name and cell
        ]
        listed = "; ".join(features[:8]) + "; ..." * (len(features) > 8)
        return " ".join((self.ids[candidate] + f" ({listed})" * bool(features)).split())

    def joined(self, other: "Candidates") -> "Candidates":
        parts = ("ids", "cells", "numbers")
        ids, cells, numbers = (np.concatenate([getattr(self, p), getattr(other, p)]) for p in parts)
        return replace(self, ids=ids, cells=cells, numbers=numbers)

    def take(self, which: np.ndarray) -> "Candidates":
        return replace(self, ids=self.ids[which], cells=self.cells[which], numbers=self.numbers[which])

    def roles(self) -> str:
        """A line for each column: its role, what it holds, and any doubt about that role."""
        rows = [(self.id_name, "id", f"made up: 1 to {len(self):,}")] if self.numbered else []
        for column in self.columns:
            values, is_id = self.values.get(column.name), column.name == self.id_name
            role = "id" if is_id and values is None else "id and " * is_id + column.role
            summary = "" if values is None else _summary(column, values, is_id)
            rows.append((column.name, role + ", quadratic" * column.quadratic, summary))
        widths = [min(30, max(len(row[place]) for row in rows)) for place in (0, 1)]
        return "\n".join(f"  {a:{widths[0]}}  {b:{widths[1]}}  {c}".rstrip() for a, b, c in rows)


def sheet_name(name: str) -> str:
    return f"{name} (candidate)" if key(name) in RESERVED else name


def read_candidates(
    table: Table, id: str | None, text_model: str, *, ignore: Names, **roles: Names
) -> Candidates:
    """The candidates in `table`. `ignore` and `roles` are the options of `assign_roles`."""
    ignore = table.require_all(ignore, "ignore")
    named = {name for option, names in roles.items() for name in table.require_all(names, option)}
    features = table.require_all(roles["categorical"], "categorical")
    id = _guess_id(table, [*ignore, *features]) if id is None else table.require(id, "id")
    empty = [name for name, cells in table.columns.items() if name not in named and (cells == "").all()]
    columns = assign_roles(table, reserved=[id], ignore=[*ignore, *empty], **roles)
    # A column called id that was passed over keeps its name.
    id_name = id or next(name for name in ("id", "candidate", "candidate number") if not table.find(name))
    return _read(table, id_name, id is None, columns, text_model, 0)


def read_more(table: Table, known: Candidates) -> tuple[Candidates, np.ndarray]:
    """The new candidates in `table`, and the numbers of those in it that are `known` already."""
    wanted = {c.name: c.role != "ignored" or c.name == known.id_name for c in known.columns}
    cells = {}
    for name, needed in wanted.items():
        if (own := table.find(name)) is None and needed:
            raise ValueError(
                f"{table.source} has no column {name!r}, which the other candidates have; add it"
            )
        cells[name] = np.full(len(table), "", object) if own is None else table.columns[own]
    if others := [name for name in table.columns if key(name) not in {*map(key, wanted)}]:
        table.notes.append(f"Left out {', '.join(others)}: the other candidates have no such column.")
    table = replace(table, columns=cells)
    more = _read(table, known.id_name, known.numbered, known.columns, known.text_model, len(known))
    group = group_rows(known.joined(more).values, len(known) + len(more))
    if known.numbered:
        same = first_of_each(group)[group[len(known) :]]
        same[same >= len(known)] = -1
    else:
        same = known.find(more.ids)
        changed = (same >= 0) & (group[len(known) :] != group[same]) & bool(known.values)
        table.reject(changed, known.id_name, "which is the id of a different candidate; choose another")
    new = more.take(same < 0)
    _require_count(len(known) + len(new))
    return replace(new, ids=_count_from(len(known), len(new))) if known.numbered else new, same[same >= 0]


def _read(
    table: Table, id_name: str, numbered: bool, columns: Sequence[Column], text_model: str, before: int
) -> Candidates:
    values = column_values(table, columns)
    if numbered:
        first = first_of_each(group_rows(values, len(table)))
        if len(first) < len(table):
            repeats = counted(len(table) - len(first), "row")
            table.notes.append(f"Left out {repeats} with the same features as an earlier row.")
        ids = _count_from(before, len(first))
    else:
        ids = table.columns[id_name]
        table.reject(ids == "", id_name, "but every candidate needs an id")
        group = pd.factorize(ids)[0]
        first = first_of_each(group)
        repeated = first[group] != np.arange(len(ids))
        earlier = table.rows[first[group[repeated.argmax()]]]
        table.reject(repeated, id_name, f"as in row {earlier}; give each candidate one row and its own id")
    _require_count(len(first))
    cells = np.column_stack([table.columns[column.name][first] for column in columns])
    numbers = [values[column.name][first] for column in columns if column.role == "number"]
    matrix = np.column_stack([np.empty((len(first), 0)), *numbers])
    return Candidates(id_name, numbered, columns, text_model, ids, cells, matrix)


def _require_count(count: int) -> None:
    if count > MOST_CANDIDATES:
        raise ValueError(f"{count:,} candidates are over the limit of {MOST_CANDIDATES:,}; leave some out")


def _count_from(before: int, count: int) -> np.ndarray:
    return np.array([str(before + number + 1) for number in range(count)], object)


def _guess_id(table: Table, passed_over: Sequence[str]) -> str | None:
    """A column called id, or else one of values that all differ: named like an id, or the first of words."""
    if (named := table.find("id")) and named not in passed_over:
        return named
    for name in sorted(table.columns, key=lambda name: key(name) not in _ID_NAMES):
        distinct = name not in passed_over and len(set(table.columns[name]) - {""}) == len(table)
        if distinct and (key(name) in _ID_NAMES or table.numeric_unit(name) is None):
            return name
    return None


def _summary(column: Column, values: np.ndarray, is_id: bool) -> str:
    doubt = ""
    if column.role == "number":
        known = values[~np.isnan(values)]
        summary = f"{known.min():g} to {known.max():g} {column.unit}".rstrip() if len(known) else "no values"
        if len(known) < len(values):
            summary += f"; {len(values) - len(known):,} missing, taken as the mean"
        if _OUTCOME.search(key(column.name)):
            doubt = "an outcome? Then name it in `ignore`"
        elif len(values) > 5 and (np.diff(values) == 1).all():
            doubt = "a row number? Then name it in `id` or `ignore`"
    else:
        levels = pd.unique(values)
        # Whole values, as many as fit, since shortened ones can look the same.
        fitting = max(1, int((np.cumsum([len(level) + 4 for level in levels[:6]]) <= 64).sum()))
        listed = ", ".join(shown(level, 62) for level in levels[:fitting]) + ", ..." * (len(levels) > fitting)
        summary = f"{counted(len(levels), 'value')}: {listed}"
        if column.role == "category" and (values == "").mean() > 0.8:
            doubt = "mostly empty: remarks? Then name it in `ignore`"
        elif column.role == "category" and len(levels) == len(values) > 5:
            doubt = "all differ: name it in `id`, `ignore` or `text`?"
    return f"{summary}  <- {doubt}" if doubt and not is_id else summary
