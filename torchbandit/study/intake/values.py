"""The numbers in a table of results, and which of its rows failed or were not run."""

import re
from dataclasses import replace

import numpy as np

from torchbandit.study.intake.forms import STATUS, Form
from torchbandit.study.intake.limits import values_and_sides
from torchbandit.study.intake.spreads import read_spread
from torchbandit.study.intake.words import NO_VALUE, NOT_RUN, among
from torchbandit.study.ledger.facts import RESULT
from torchbandit.study.ledger.settings import MOST_TRIALS, counted
from torchbandit.tables.cells import key, shown
from torchbandit.tables.table import Table

_MONEY = re.compile(r"revenue|profit|income|turnover|(?<![a-z])(spend|spent|costs?|usd|eur|gbp)(?![a-z])")
_EVENTS = re.compile(r"conver|success|click|order|purchase|sign ?up|hit|win|event|respon|positive")
_CURRENCY, _CENTS = re.compile("[$€£¥]"), re.compile(r"[.,]\d\d$")


def read_values(table: Table, form: Form) -> tuple[Table, np.ndarray]:
    """A `RESULT` for each result in `table`, and the row that it came from. Not run is a count of 0."""
    if form.outcome != "reward":
        table, rows = _totals(table, form)
    elif len(form.values) == 1:
        rows = _single_results(table, form.values[0], form)
    else:
        table, rows = _replicates(table, form)
    return table, rows


def whole_numbers(table: Table, name: str, low: int) -> np.ndarray:
    cells = table.columns[name].tolist()
    digits = "".join(cells)
    # A million trial numbers all differ, which is the slowest case for the general reader.
    if digits.isascii() and digits.encode().isdigit() and all(cells) and max(map(len, cells)) < 16:
        values = np.fromiter(map(float, cells), float, len(cells))
    else:
        values = table.numbers(name, missing=NO_VALUE, whole=True)
    bad = (values < low) | (values > MOST_TRIALS) | (values % 1 > 0)
    table.reject(bad, name, f"but must be a whole number from {low} to {MOST_TRIALS:,}")
    return values


def _single_results(table: Table, name: str, form: Form) -> np.ndarray:
    rows = np.zeros(len(table), RESULT)
    (rows["mean"], rows["side"]), rows["sd"] = values_and_sides(table, name), np.nan
    rows["blank"], waiting = _without_value(table, name, form, rows["mean"])
    rows["count"] = ~waiting
    return rows


def _without_value(table: Table, name: str, form: Form, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose value may still follow, and those of them that say that they have not been run."""
    cells, missing = table.columns[name], np.flatnonzero(np.isnan(values))
    empty, waiting = np.zeros((2, len(table)), bool)
    empty[missing], waiting[missing] = cells[missing] == "", among(cells[missing], NOT_RUN)
    for other in form.others:
        waiting[empty] |= among(table.columns[other][empty], NOT_RUN)
        if STATUS.fullmatch(key(other)):
            _tell_of_early_values(table, other, values)
    return empty | waiting, waiting


def _tell_of_early_values(table: Table, status: str, values: np.ndarray) -> None:
    cells = table.columns[status]
    if len(early := np.flatnonzero(among(cells, NOT_RUN) & ~np.isnan(values))):
        table.notes.append(
            f"{table.where(early[0])}: {status} is {shown(cells[early[0]])}, but the row has a value, which "
            "counts. If that is a placeholder, take the file back with undo, and empty the cell."
        )


def _replicates(table: Table, form: Form) -> tuple[Table, np.ndarray]:
    """Each cell of several columns as a result. They are read as one column, since they share a scale."""
    width, name = len(form.values), " / ".join(form.values[:3]) + " / ..." * (len(form.values) > 3)
    cells = np.column_stack([table.columns[one] for one in form.values])
    long = table.take(np.repeat(np.arange(len(table)), width))
    long = replace(long, columns={**long.columns, name: cells.ravel()})
    # A column that is at fault on its own gives the better message.
    for one in form.values:
        values_and_sides(replace(table, notes=[]), one)
    rows = _single_results(long, name, form)
    if "trial" not in form.columns:
        return long, rows
    return table, _pooled(table, rows.reshape(-1, width))


def _pooled(table: Table, replicates: np.ndarray) -> np.ndarray:
    """One total for each row of `replicates`, since a trial has one result, which a later file may amend."""
    values, rows = replicates["mean"], np.zeros(len(replicates), RESULT)
    counts = np.isfinite(values).sum(1)
    rows["mean"] = np.nansum(values, 1) / np.where(counts, counts, np.nan)
    scatter = np.nansum((values - rows["mean"][:, None]) ** 2, 1)
    rows["sd"] = np.sqrt(scatter / np.where(counts > 1, counts - 1, np.nan))
    rows["blank"] = replicates["blank"].all(1)
    rows["count"] = np.where(rows["blank"], replicates["count"].min(1), counts.clip(1))
    sides = replicates["side"].sum(1)
    rows["side"] = np.sign(sides) * (abs(sides) == counts)
    rows["sd"][rows["side"] != 0] = np.nan
    if mixed := (replicates["side"].any(1) & (rows["side"] == 0)).sum():
        table.notes.append(
            f"In {counted(mixed, 'trial')}, only some replicates are limits; those count as the number given."
        )
    if lost := (np.isnan(values) & ~replicates["blank"])[counts > 0].sum():
        table.notes.append(f"Left out {counted(lost, 'failed replicate')}; the others of each trial count.")
    return rows


def _totals(table: Table, form: Form) -> tuple[Table, np.ndarray]:
    (name,), count = form.values, form.columns["count"]
    counts = whole_numbers(table, count, 0)
    values, sides = values_and_sides(table, name)
    table.reject((sides != 0) & (form.outcome == "sum"), name, "but a sum cannot be a limit; give its number")
    table.reject(np.isnan(counts) & ~np.isnan(values), count, "but a total needs its count")
    counts, rows = np.nan_to_num(counts), np.zeros(len(table), RESULT)
    rows["blank"], waiting = _without_value(table, name, form, values)
    if form.outcome == "sum":
        table.reject((counts == 0) & (abs(values) > 0), name, "although the count is 0")
        rows["successes"] = (values == values.round()) & (values >= 0) & (values <= counts)
        values = values / counts.clip(1)
    elif (values != values.round(7))[~np.isnan(values)].any():
        # An unrounded rate shows its successes; a rounded mean may give a whole sum by chance.
        whole = np.isclose(values * counts, (values * counts).round(), rtol=1e-13, atol=0)
        rows["successes"] = whole & (values >= 0) & (values <= 1)
    if rows["successes"].any() and (reason := _sign_of_money(table, form)):
        rows["successes"] = False
        table.notes.append(f"Took {name} for amounts of money, not for counts of successes, since {reason}.")
    rows["count"], rows["mean"], rows["side"] = counts * ~waiting, values, sides
    rows["sd"] = read_spread(table, form.columns["sd"], counts) if "sd" in form.columns else np.nan
    kept = (counts > 0) | waiting
    return table.take(kept), rows.compress(kept)


def _sign_of_money(table: Table, form: Form) -> str | None:
    """Why totals are amounts, however whole they are."""
    (name,) = form.values

    def has_cents(column: str) -> bool:
        return any(map(_CENTS.search, set(table.columns[column])))

    if _MONEY.search(key(name)):
        return "its name says so"
    if name in table.money or _CURRENCY.search(name + "".join(set(table.columns[name]))):
        return "it has a currency"
    may_be_cents = form.outcome == "sum" and not _EVENTS.search(key(name))
    if may_be_cents and has_cents(name) and not has_cents(form.columns["count"]):
        return "it has two decimals and the counts have none"
    return None
