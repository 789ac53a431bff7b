"""Read a table of results: a filled-in plan, rows of id and reward, or totals per candidate."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from torchbandit.study.ledger.blocks import MOST_BLOCKS
from torchbandit.study.ledger.candidates import RESERVED, Candidates, sheet_name
from torchbandit.study.ledger.facts import MOST_LISTED, RESULT, Facts
from torchbandit.study.ledger.settings import MOST_TRIALS
from torchbandit.tables.cells import key, shown
from torchbandit.tables.columns import column_values, first_of_each, group_rows
from torchbandit.tables.numbers import MISSING, read_number
from torchbandit.tables.table import Table
from torchbandit.tables.writer import escape

FAILED = MISSING | {"failed", "fail"}
# The names under which each column is found, where no option names it.
NAMES = {
    "trial": ("trial",),
    "reward": ("reward",),
    "count": ("count", "n"),
    "mean": ("mean", "average"),
    "sum": ("sum", "total"),
    "sd": ("sd", "std", "stdev"),
}
_MONEY = re.compile(r"(?<![a-z])(revenue|profit|spend|income|turnover|usd|eur|gbp)(?![a-z])", re.IGNORECASE)
_CURRENCY, _CENTS = re.compile("[$€£¥]"), re.compile(r"[.,]\d\d$")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = re.compile(rf"\d+[-/.:]\d+[-/.:]\d+.*|\d+[-. ]+{_MONTH}.*|{_MONTH}[-. ]+\d+", re.IGNORECASE)


def expected_names(id_name: str, named: Mapping[str, str | None]) -> list[str | None]:
    return [sheet_name(id_name), *NAMES, *named.values()]


def read_results(table: Table, facts: Facts, named: Mapping[str, str | None]) -> tuple[Table, np.ndarray]:
    """The rows of `table` that report on any trial, and the same as `RESULT`.

    Args:
        named: the user's columns for "id" and for the keys of `NAMES`.
    """
    columns = _find_columns(table, facts.candidates, named)
    rows = np.zeros(len(table), RESULT)
    _read_values(table, columns, rows)
    table, rows = table.take(rows["count"] > 0), rows.compress(rows["count"] > 0)
    if rows["blank"].all():
        raise ValueError(
            f"{table.source} holds no results; save it after filling it in, name their column in `reward`, "
            "or write NA for a failed trial"
        )
    rows["batch"], rows["candidate"] = len(facts.batches), -1
    if "trial" in columns:
        _read_trials(table, columns["trial"], facts, rows)
    if "id" in columns:
        _read_ids(table, columns["id"], facts.candidates, rows)
    elif "trial" in columns:
        table.reject(rows["trial"] == 0, columns["trial"], "and no column of ids says what was tried")
    else:
        rows["candidate"] = _match_features(table, facts.candidates)
    return table, rows


def read_blocks(table: Table, name: str | None, facts: Facts, rows: np.ndarray) -> list[str]:
    """Set the block of `rows` from the column `name`. Returns the labels that are new to the study."""
    if name is None:
        return []
    name = table.require(name, "block")
    cells = table.columns[name]
    table.reject((cells == "") & ~np.isnan(rows["mean"]), name, "but with `block` every result needs one")
    codes, distinct = pd.factorize(cells)
    if len(distinct) > MOST_BLOCKS:
        raise ValueError(
            f"{name} has {len(distinct):,} different values, and `block` allows {MOST_BLOCKS}; "
            "name a column of days or plates"
        )
    numbers = {label: number for number, label in enumerate(facts.labels, 1)}
    found = [numbers.setdefault(f"{name} {cell}", len(numbers) + 1) if cell else 0 for cell in distinct]
    rows["block"] = np.array(found)[codes]
    return [*numbers][len(facts.labels) :]


def _find_columns(table: Table, candidates: Candidates, named: Mapping[str, str | None]) -> dict[str, str]:
    columns = {what: table.require(name, what) for what, name in named.items() if name is not None}
    if len({*columns.values()}) < len(columns):
        raise ValueError("two options name the same column; give each its own")
    described = {key(sheet_name(column.name)) for column in candidates.columns if column.role != "ignored"}
    own = {key(sheet_name(column.name)) for column in candidates.columns}

    def first_of(*names: str) -> str | None:
        return next((c for name in names if (c := table.find(name)) and c not in columns.values()), None)

    outcome_named = bool({"reward", "mean", "sum"} & columns.keys())
    if "id" not in columns:
        name = sheet_name(candidates.id_name)
        common = [other for other in ("id", "candidate", "arm") if other not in own]
        if found := first_of(name, escape(name), *common):
            columns["id"] = found
    for what, names in NAMES.items():
        wanted = what not in columns and not (outcome_named and what in ("reward", "mean", "sum"))
        if wanted and (found := first_of(*(name for name in names if name not in own))):
            columns[what] = found
    if not {"id", "trial"} & columns.keys():
        name, cells = next(iter(table.columns.items()))
        # Made-up ids are small numbers, which any column might hold.
        usable = not (candidates.numbered and table.has_header) and key(name) not in described
        if found := first_of(candidates.id_name):
            columns["id"] = found
        elif usable and name not in columns.values() and (candidates.find(cells) >= 0).mean() >= 0.5:
            columns["id"] = name
            table.notes.append(f"Took {name} as the ids.")
    rest = [c for c in table.columns if c not in columns.values() and key(c) not in described | RESERVED]
    if not {"reward", "mean", "sum", "count"} & columns.keys() and len(rest) == 1:
        columns["reward"] = rest[0]
        table.notes.append(f"Took {rest[0]} as the reward.")
    return _one_form(table, columns, candidates)


def _one_form(table: Table, columns: dict[str, str], candidates: Candidates) -> dict[str, str]:
    """Keep the columns of single rewards, or else those of totals."""
    given = [what for what in ("reward", "sum", "mean") if what in columns]
    outcome = next((what for what in given if (table.columns[columns[what]] != "").any()), None)
    outcome = outcome or next(iter(given), None)
    if outcome is None:
        forms = ["single results in `reward`", "totals in `count` with `sum` or `mean`"]
        ids = table.columns[columns["id"]].tolist() if "id" in columns else []
        if len(set(ids)) == len(table) and len(table.columns) > 2:
            forms.reverse()
        raise ValueError(
            f"{table.source} has no column reward, mean or sum; name {', or '.join(forms)}. "
            f"Its columns are: {', '.join([*table.columns][:30])}"
        )
    if outcome == "reward":
        is_feature = key(columns.get("count", "")) in {key(column.name) for column in candidates.columns}
        if "count" in columns and not is_feature and (table.columns[columns["count"]] != "1").any():
            raise ValueError(
                f"{table.source} has counts, so {columns['reward']} may be their mean or their sum; "
                "name it in `mean` or `sum`"
            )
        kept = {"id", "trial", "reward"}
    elif "count" not in columns:
        raise ValueError(
            f"{table.source} has a {outcome} but no count of trials; name that column in `count`"
        )
    else:
        kept = {"id", "count", outcome, "sd"}
    return {what: name for what, name in columns.items() if what in kept}


def _read_values(table: Table, columns: dict[str, str], rows: np.ndarray) -> None:
    outcome = next(columns[what] for what in ("reward", "sum", "mean") if what in columns)
    remedy = "correct it, or write NA for a failed trial"
    counts = _whole_numbers(table, columns["count"], 0) if "count" in columns else np.ones(len(table))
    values = table.numbers(outcome, missing=FAILED, remedy=remedy)
    rows["blank"], rows["sd"] = table.columns[outcome] == "", np.nan
    if "count" in columns:
        table.reject(np.isnan(counts) & ~np.isnan(values), columns["count"], "but a total needs its count")
    rows["count"] = counts = np.nan_to_num(counts)
    if "sum" in columns:
        table.reject((counts == 0) & (abs(values) > 0), outcome, "although the count is 0")
        rows["successes"] = (values == values.round()) & (values >= 0) & (values <= counts)
        rows["successes"] &= not _is_money(table, outcome, columns["count"])
        values = values / counts.clip(1)
    elif "mean" in columns and (values != values.round(7))[~np.isnan(values)].any():
        # An unrounded rate shows its successes; a rounded mean may give a whole sum by chance.
        whole = np.isclose(values * counts, (values * counts).round(), rtol=1e-13, atol=0)
        rows["successes"] = whole & (values >= 0) & (values <= 1)
    rows["mean"] = values
    if "sd" in columns:
        rows["sd"] = table.numbers(columns["sd"])
        table.reject(rows["sd"] < 0, columns["sd"], "but a standard deviation cannot be negative")


def _is_money(table: Table, name: str, count: str) -> bool:
    """Whether sums are amounts, however whole: by their name, a currency, or cents that the counts lack."""

    def has_cents(column: str) -> bool:
        return any(map(_CENTS.search, set(table.columns[column])))

    signed = _MONEY.search(name) or _CURRENCY.search(name + "".join(set(table.columns[name])))
    return bool(signed) or (has_cents(name) and not has_cents(count))


def _whole_numbers(table: Table, name: str, low: int) -> np.ndarray:
    values = table.numbers(name, whole=True)
    bad = (values < low) | (values > MOST_TRIALS) | (values % 1 > 0)
    table.reject(bad, name, f"but must be a whole number from {low} to {MOST_TRIALS:,}")
    return values


def _read_trials(table: Table, name: str, facts: Facts, rows: np.ndarray) -> None:
    trials = rows["trial"] = np.nan_to_num(_whole_numbers(table, name, 1)).astype(np.int64)
    numbers = np.searchsorted([batch.first_trial for batch in facts.batches], trials, "right")
    for number in np.unique(numbers[numbers > 0]):
        batch = facts.batches[number - 1]
        these = (numbers == number) & (trials < batch.first_trial + batch.size)
        if batch.size <= MOST_LISTED:
            rows["batch"][these] = number
            rows["candidate"][these] = batch.order(facts.settings.seed)[trials[these] - batch.first_trial]
    problem = "which this study has not planned; empty that cell to record the result by its id"
    table.reject((trials > 0) & (rows["candidate"] < 0), name, problem)
    repeated = trials > 0
    repeated[first_of_each(trials)] = False
    table.reject(repeated, name, "as in an earlier row; for a repeat, empty that cell and keep the id")


def _read_ids(table: Table, name: str, candidates: Candidates, rows: np.ndarray) -> None:
    cells, planned = table.columns[name], rows["candidate"].copy()
    found = candidates.find(cells)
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
    return not is_an_id and bool(_DATE.fullmatch(cell)) and any(map(str.isdigit, id))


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
