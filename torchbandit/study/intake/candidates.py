"""Read a table of candidates."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.study.intake.factors import combinations, side_by_side
from torchbandit.study.intake.rules import excluded
from torchbandit.study.ledger.candidates import Candidates
from torchbandit.study.ledger.settings import counted
from torchbandit.tables.cells import ID_NAMES, as_text, clean, key, shown
from torchbandit.tables.columns import (
    Column,
    Names,
    assign_roles,
    column_values,
    first_of_each,
    group_rows,
)
from torchbandit.tables.dates import holds_dates
from torchbandit.tables.overlaps import overlaps
from torchbandit.tables.reader import Source, read_table
from torchbandit.tables.table import Table
from torchbandit.tables.text_model import located
from torchbandit.tables.workbook import decoded

MOST_CANDIDATES = 10**6


def open_candidates(
    source: Source | Mapping[Any, Any], expected: Iterable[object], combine: bool, reading: Mapping[str, Any]
) -> Table:
    if not isinstance(combine, bool):
        raise ValueError(f"`combine` must be true or false, not {combine!r}")
    if isinstance(source, Mapping):
        if not combine:
            raise ValueError(
                "a dict lists the levels of factors, so it needs `combine`; or give a data frame"
            )
        source = side_by_side(source)
    return read_table(source, expected, ragged=combine, **reading)


def read_candidates(
    table: Table,
    id: str | None,
    text_model: str,
    *,
    combine: bool = False,
    exclude: Names = (),
    ignore: Names,
    **roles: Names,
) -> Candidates:
    """The candidates in `table`. `ignore` and `roles` are the options of `assign_roles`."""
    ignore = table.require_all(ignore, "ignore")
    named = {name for option, names in roles.items() for name in table.require_all(names, option)}
    features = table.require_all(roles["categorical"], "categorical")
    dates = [name for name, cells in table.columns.items() if name not in ignore and holds_dates(cells)]
    stamps: list[str] = []
    if id is not None and combine:
        raise ValueError("`combine` numbers the combinations; leave out `id`")
    if id is not None:
        id = table.require(id, "id")
    elif not combine:
        id, stamps = _guess_id(table, [*ignore, *features], dates)
    empty = [name for name, cells in table.columns.items() if name not in named and (cells == "").all()]
    columns = assign_roles(table, reserved=[id, *stamps], ignore=[*ignore, *empty], **roles)
    # A column called id that was passed over keeps its name.
    id_name = id or next(name for name in ("id", "candidate", "candidate number") if not table.find(name))
    rows = table
    if combine:
        columns = [column for column in columns if column.role != "ignored"]
        rows = combinations(table, columns, MOST_CANDIDATES)
    found = _read(rows, id_name, id is None, columns, located(text_model))
    found = replace(found, rules=as_list(exclude), combined=combine)
    found = _numbered(found.take(~excluded(found, table.notes)), 0)
    table.notes += [_use_of_dates(column, id) for column in columns if column.name in {*dates} - named]
    table.notes += _doubt_last_row(table, found) + overlaps(columns, found.values, len(found))
    table.notes += _on_logarithms(found)
    return found


def as_list(texts: Any) -> list[str]:
    """One text or several, as a cell would hold them."""
    several = texts if isinstance(texts, Iterable) and not isinstance(texts, str) else [texts]
    return [*dict.fromkeys(clean(as_text(text)) for text in several if text is not None)]


def read_more(table: Table, known: Candidates, combine: bool = False) -> tuple[Candidates, np.ndarray]:
    """The new candidates in `table`, and the numbers of those in it that are `known` already."""
    wanted = {c.name: c.role != "ignored" or c.name == known.id_name for c in known.columns}
    cells = {}
    for (name, needed), stored in zip(wanted.items(), known.cells.T, strict=True):
        if (own := table.find(name)) is None and needed:
            raise ValueError(
                f"{table.source} has no column {name!r}, which the other candidates have; add it"
            )
        cells[name] = (
            np.full(len(table), "", object) if own is None else as_stored(table.columns[own], stored)
        )
    if others := [name for name in table.columns if key(name) not in {*map(key, wanted)}]:
        table.notes.append(f"Left out {', '.join(others)}: the other candidates have no such column.")
    table = replace(table, columns=cells)
    if combine and not known.numbered:
        raise ValueError(
            "this study's candidates have ids, which `combine` cannot give; list them row by row"
        )
    for name in (name for name in cells if wanted[name] and known.combined and not combine):
        table.reject(cells[name] == "", name, "so this is no candidate; for lists of levels, use `combine`")
    rows = combinations(table, known.columns, MOST_CANDIDATES) if combine else table
    more = _read(rows, known.id_name, known.numbered, known.columns, known.text_model)
    if combine:
        # A combination that is listed by itself is meant, whatever the rules.
        more = more.take(~excluded(replace(more, rules=known.rules), table.notes, are_all=False))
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
    return _numbered(new, sum(map(str.isdecimal, known.ids))), same[same >= 0]


def as_stored(cells: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """`cells` as a study spells them, if it holds a workbook's escapes undecoded, such as A_x000D_ for A."""
    if "_x" not in "".join(stored.tolist()):
        return cells
    spelled = {clean(decoded(cell)): cell for cell in stored} | {cell: cell for cell in stored}
    return np.array([spelled.get(cell, cell) for cell in cells], object)


def _read(
    table: Table, id_name: str, numbered: bool, columns: Sequence[Column], text_model: str
) -> Candidates:
    values = column_values(table, columns)
    if numbered:
        first = first_of_each(group_rows(values, len(table)))
        if len(first) < len(table):
            repeats = counted(len(table) - len(first), "row")
            table.notes.append(f"Left out {repeats} with the same features as an earlier row.")
        ids = np.full(len(first), "", object)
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


def _numbered(found: Candidates, before: int) -> Candidates:
    if not found.numbered:
        return found
    return replace(found, ids=np.array([str(before + number + 1) for number in range(len(found))], object))


def _on_logarithms(found: Candidates) -> Iterator[str]:
    for column in (column for column in found.columns if column.role == "number"):
        values = found.values[column.name]
        above = values[values > 0]
        if column.log and (values == 0).any():
            yield f"{column.name} has zeros, which `log` puts one step below its lowest other value."
        elif not column.log and not (values < 0).any() and _spans_powers(above):
            yield (
                f"{column.name} spans three powers of ten or more ({above.min():g} to {above.max():g}); "
                "if it acts by factors, as a dose does, name it in `log`."
            )


def _spans_powers(values: np.ndarray) -> bool:
    """Not so values that are spread evenly, of which one happens to lie near 0."""
    if not len(values) or values.max() < 999.999 * values.min():
        return False
    return len(np.unique(values)) < 20 or bool(np.median(values) < values.max() / 5)


def _guess_id(table: Table, passed_over: Sequence[str], dates: Sequence[str]) -> tuple[str | None, list[str]]:
    """A column called id, or else one of values that all differ: named like an id, or the first of words.

    Dates are the ids only if nothing else can be. Also returns those that came first, and so are no features.
    """
    if (named := table.find("id")) and named not in passed_over:
        return named, []
    stamps = []
    for name in sorted(table.columns, key=lambda name: key(name) not in ID_NAMES):
        if name in passed_over or len(set(table.columns[name]) - {""}) < len(table):
            continue
        if key(name) in ID_NAMES:
            return name, []
        if name in dates:
            stamps.append(name)
        elif table.numeric_unit(name) is None:
            return name, stamps
    return next(iter(stamps), None), []


def _use_of_dates(column: Column, id: str | None) -> str:
    if column.name == id:
        use = "which serve as the ids; `id` names another column"
    elif column.role == "ignored":
        use = "and is ignored; for a trend, add a column of days as numbers"
    else:
        use = (
            "each of which is a category of its own; name it in `ignore`, or for a trend give days as numbers"
        )
    return f"{column.name} holds dates, {use}."


def _doubt_last_row(table: Table, found: Candidates) -> list[str]:
    """A note on a last candidate that may be a remark, where the reader could not be sure."""
    *others, last = found.ids[-100:]
    alone = not found.numbered and sum(map(bool, found.cells[-1])) == 1
    if alone and others and len(last.split()) >= max(len(id.split()) for id in others) + 2:
        return [f"{table.where(-1)}: took {shown(last)} for a candidate; if it is a remark, delete it."]
    return []
