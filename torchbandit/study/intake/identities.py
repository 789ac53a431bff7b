"""Which candidate each result is of: by its trial's number, by its id, or by its features."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchbandit.study.intake.candidates import as_stored
from torchbandit.study.intake.forms import Form
from torchbandit.study.intake.values import whole_numbers
from torchbandit.study.intake.words import DATE
from torchbandit.study.ledger.candidates import Candidates, sheet_name
from torchbandit.study.ledger.facts import MOST_LISTED, Facts
from torchbandit.tables.cells import shown
from torchbandit.tables.columns import column_values, first_of_each, group_rows
from torchbandit.tables.numbers import read_number
from torchbandit.tables.table import Table


def identify(table: Table, form: Form, facts: Facts, rows: np.ndarray) -> None:
    """Set the candidate of `rows`, and the trial and the batch of those that have a trial number."""
    columns, rows["candidate"] = form.columns, -1
    if "trial" in columns:
        _read_trials(table, columns["trial"], facts, rows)
    if "id" in columns:
        _read_ids(table, columns["id"], facts.candidates, rows)
    elif "trial" in columns:
        table.reject(rows["trial"] == 0, columns["trial"], "and no column of ids says what was tried")
    else:
        rows["candidate"] = _match_features(table, facts.candidates)


def _read_trials(table: Table, name: str, facts: Facts, rows: np.ndarray) -> None:
    trials = rows["trial"] = np.nan_to_num(whole_numbers(table, name, 1)).astype(np.int64)
    numbers = np.searchsorted([batch.first_trial for batch in facts.batches], trials, "right")
    for number in np.unique(numbers[numbers > 0]):
        batch = facts.batches[number - 1]
        these = (numbers == number) & (trials < batch.first_trial + batch.size)
        if batch.size <= MOST_LISTED:
            rows["batch"][these] = number
            rows["candidate"][these] = batch.order(facts.settings.seed)[trials[these] - batch.first_trial]
    problem = "which this study has not planned; empty that cell to record the result by its id"
    table.reject((trials > 0) & (rows["candidate"] < 0), name, problem)
    repeated = (trials > 0) & pd.Index(trials).duplicated()
    table.reject(repeated, name, "as in an earlier row; for a repeat, empty that cell and keep the id")


def _read_ids(table: Table, name: str, candidates: Candidates, rows: np.ndarray) -> None:
    cells, planned = as_stored(table.columns[name], candidates.ids), rows["candidate"].copy()
    found = planned.copy()
    unexpected = (planned < 0) | (cells != candidates.ids[planned])
    found[unexpected] = candidates.find(cells[unexpected])
    differ = np.flatnonzero((planned >= 0) & (found != planned) & (cells != ""))
    pairs = list(zip(candidates.ids[planned[differ]], cells[differ], found[differ] >= 0, strict=True))
    accepted = {pair: _is_reformatted(*pair) for pair in set(pairs)}
    for index, pair in zip(differ.tolist(), pairs, strict=True):
        if not accepted[pair]:
            raise ValueError(
                f"{table.where(index)}: {name} is {shown(pair[1])}, but trial {rows['trial'][index]} was "
                f"planned for {shown(pair[0])}; correct the id, or if another was tried, empty the trial"
            )
    rows["candidate"] = np.where(planned >= 0, planned, found)
    if (unknown := rows["candidate"] < 0).any():
        cell = cells[unknown.argmax()]
        problem = f"which is no candidate; the nearest id is {candidates.nearest(cell)}"
        table.reject(unknown, name, problem if cell else "but every result needs an id")


def _is_reformatted(id: str, cell: str, is_an_id: bool) -> bool:
    """Whether a spreadsheet may have made `cell` of `id`, taking it for a number, date or truth value."""
    before, after = read_number(id), read_number(cell)
    if before and after:
        # Long numbers come back rounded, as in 1.23E+15.
        rounded = not is_an_id and abs(before.value) >= 1e11
        return abs(before.value - after.value) <= 5e-3 * rounded * abs(before.value)
    if id in (cell, f"'{cell}") or (id.upper() == cell and cell in ("TRUE", "FALSE")):
        return True
    return not is_an_id and bool(DATE.fullmatch(cell)) and any(map(str.isdigit, id))


def _match_features(table: Table, candidates: Candidates) -> np.ndarray:
    """The candidate that each row describes, for results that have no ids."""
    own = {name: table.find(sheet_name(name)) or "" for name in candidates.values}
    if not own or not all(own.values()):
        raise ValueError(
            f"{table.source} has no column trial or {candidates.id_name}; name the column of ids in `id`. "
            f"Its columns are: {', '.join([*table.columns][:30])}"
        )
    described = replace(table, columns={name: table.columns[found] for name, found in own.items()})
    values = column_values(described, candidates.columns)
    both = {name: np.concatenate([known, values[name]]) for name, known in candidates.values.items()}
    known, group = np.split(group_rows(both, len(candidates) + len(table)), [len(candidates)])
    matches = np.bincount(known, minlength=group.max() + 1)[group]
    if (matches != 1).any():
        index = int((matches != 1).argmax())
        raise ValueError(
            f"{table.where(index)}: {matches[index] or 'no'} candidates have these features; "
            f"correct them, or add a column {candidates.id_name} with the ids"
        )
    return first_of_each(known)[group]
