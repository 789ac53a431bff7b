"""What a table adds to the other columns of a study's results: second outcomes, notes, lots."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from torchbandit.study.intake.forms import Form
from torchbandit.study.intake.measures import Measured
from torchbandit.study.intake.pairing import same_results
from torchbandit.study.ledger.candidates import sheet_name
from torchbandit.study.ledger.facts import BETWEEN_CELLS, Extra, Facts
from torchbandit.study.ledger.outcomes import standing_cells, standing_measures
from torchbandit.tables.cells import key, shown
from torchbandit.tables.table import Table
from torchbandit.tables.writer import escape


def new_cells(
    table: Table, form: Form, facts: Facts, rows: np.ndarray, results: np.ndarray
) -> Iterator[Extra]:
    """Of the columns without a role. Each of `rows` is stored at one of `results`, or nowhere at -1.

    A remark may change at any time. An empty cell takes nothing back.
    """
    used = {
        *form.values,
        *(name for role, name in form.columns.items() if role != "block"),
        *map(table.find, ("share", "reward")),
    }
    described = {
        key(spelling): (column, cells)
        for column, cells in zip(facts.candidates.columns, facts.candidates.cells.T, strict=True)
        for spelling in (sheet_name(column.name), escape(sheet_name(column.name)))
    }
    for name in (name for name in table.columns if name not in used):
        cells = table.columns[name]
        is_new = (results >= 0) & (cells != "")
        if key(name) in described:
            column, typed = described[key(name)]
            if column.role != "ignored":
                continue
            is_new &= cells != typed[rows["candidate"]]
            is_new[is_new] = [*map(str.__ne__, cells[is_new], map(escape, typed[rows["candidate"][is_new]]))]
        if len(known := np.flatnonzero(is_new & (results < len(facts.results)))):
            is_new[known] = standing_cells(facts, name)[results[known]] != cells[known]
        if is_new.any():
            yield _extra(facts, name, results[is_new], cells[is_new], None)


def new_measures(
    table: Table, measures: Mapping[Measured, np.ndarray], facts: Facts, results: np.ndarray, amend: bool
) -> Iterator[Extra]:
    """Of the required columns, whose values change only by `amend`."""
    # Columns of replicates make several results of one row, which has measured the rest once.
    stored = np.flatnonzero(results >= 0)
    stored = stored[~pd.Index(table.rows[stored]).duplicated()]
    for measured, new in measures.items():
        name, cells = measured.requirement.name, table.columns[measured.column]
        places = stored[new["count"][stored] > 0]
        known = places[results[places] < len(facts.results)]
        old = standing_measures(facts, name)[results[known]]
        changed = ~same_results(old, new[known], ("mean",)) & (old["count"] > 0) & ~np.isnan(old["mean"])
        if changed.any() and not amend:
            first = known[changed.argmax()]
            before = standing_cells(facts, name)[results[first]]
            raise ValueError(
                f"{table.where(first)}: {name} was recorded as {shown(before)}, and now is "
                f"{shown(cells[first])}; use `amend` to correct it"
            )
        if len(places := np.setdiff1d(places, known[same_results(old, new[known])])):
            yield _extra(facts, name, results[places], cells[places], new[places])


def _extra(
    facts: Facts, name: str, results: np.ndarray, cells: np.ndarray, measures: np.ndarray | None
) -> Extra:
    return Extra(len(facts.steps) + 1, name, results, BETWEEN_CELLS.join(cells.tolist()), measures)
