"""Which form a table of results has, and which of its columns holds what."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from torchbandit.study.intake.replicates import choose_replicates, tell_of_left_out
from torchbandit.study.intake.spreads import find_spread
from torchbandit.study.intake.words import NO_VALUE
from torchbandit.study.ledger.candidates import RESERVED, Candidates, sheet_name
from torchbandit.tables.cells import key
from torchbandit.tables.numbers import read_number
from torchbandit.tables.table import Table
from torchbandit.tables.writer import escape

# The columns that the user named for each option.
Named: TypeAlias = Mapping[str, list[str]]
# The names under which each column is found, where no option names it.
NAMES = {
    "trial": ("trial",),
    "reward": ("reward",),
    "count": ("count", "n"),
    "mean": ("mean", "average"),
    "sum": ("sum", "total"),
    "sd": ("sd", "std", "stdev"),
}
OUTCOMES = ("reward", "sum", "mean")
STATUS = re.compile(r"(.* )?(status|state|progress)")


@dataclass(frozen=True)
class Form:
    """The roles of a table's columns.

    Attributes:
        outcome: one of `OUTCOMES`.
        values: the column that holds it; for "reward", one column for each replicate.
        columns: the columns of "id", "trial", "count", "sd" and "block", as far as there are any.
        others: the columns that have no role here and describe no candidate, such as remarks.
    """

    outcome: str
    values: list[str]
    columns: dict[str, str]
    others: list[str]


def find_form(table: Table, candidates: Candidates, named: Named) -> Form:
    asked = {what: table.require_all(names, what) for what, names in named.items()}
    taken = [name for names in asked.values() for name in names]
    if len({*taken}) < len(taken):
        raise ValueError("two options name the same column; give each its own")
    columns = _find_columns(table, candidates, {what: names[0] for what, names in asked.items()}, taken)
    # A column that the candidates left empty is there to be filled in.
    described = zip(candidates.columns, candidates.cells.T, strict=True)
    own = {key(sheet_name(c.name)) for c, cells in described if c.role != "ignored" or cells.any()}
    others = [c for c in table.columns if c not in {*columns.values(), *taken} and key(c) not in own]
    if replicates := asked.get("reward") or choose_replicates(table, columns, others, asked.keys()):
        columns["reward"] = replicates[0]
    else:
        _guess_reward(table, candidates, columns)
    outcome = _outcome(table, columns, replicates)
    values = replicates if replicates and outcome == "reward" else [columns[outcome]]
    others = [name for name in others if name not in values]
    if outcome == "reward":
        if len(values) == 1:
            _require_single_results(table, columns, candidates)
        tell_of_left_out(table, values, others)
        kept = {"id", "trial", "block"}
    elif "count" not in columns:
        raise ValueError(
            f"{table.source} has a {outcome} but no count of trials; name that column in `count`"
        )
    else:
        if "sd" not in columns and (spread := find_spread(table, columns[outcome], outcome, others)):
            columns["sd"] = spread
        kept = {"id", "count", "sd", "block"}
    for what in sorted(asked.keys() - kept - {outcome}):
        table.notes.append(f"Left out {', '.join(asked[what])}: beside a {outcome}, `{what}` has no use.")
    return Form(outcome, values, {what: name for what, name in columns.items() if what in kept}, others)


def _find_columns(
    table: Table, candidates: Candidates, columns: dict[str, str], taken: list[str]
) -> dict[str, str]:
    """The named `columns`, and those that have one of the usual names."""
    own = {key(sheet_name(column.name)) for column in candidates.columns}

    def is_free(name: str) -> bool:
        return name not in (*columns.values(), *taken)

    def first_of(*names: str) -> str | None:
        return next((c for name in names if (c := table.find(name)) and is_free(c)), None)

    outcome_named = bool(columns.keys() & OUTCOMES)
    if "id" not in columns:
        name = sheet_name(candidates.id_name)
        common = [other for other in ("id", "candidate", "arm") if other not in own]
        if found := first_of(name, escape(name), *common):
            columns["id"] = found
    for what, names in NAMES.items():
        wanted = what not in columns and not (outcome_named and what in OUTCOMES)
        if wanted and (found := first_of(*(name for name in names if name not in own))):
            columns[what] = found
    if not {"id", "trial"} & columns.keys():
        name, cells = next(iter(table.columns.items()))
        # Made-up ids are small numbers, which any column might hold.
        usable = not (candidates.numbered and table.has_header) and key(name) not in _features(candidates)
        if found := first_of(candidates.id_name):
            columns["id"] = found
        elif usable and is_free(name) and (candidates.find(cells) >= 0).mean() >= 0.5:
            columns["id"] = name
            table.notes.append(f"Took {name} as the ids.")
    return columns


def _features(candidates: Candidates) -> set[str]:
    return {key(sheet_name(column.name)) for column in candidates.columns if column.role != "ignored"}


def _guess_reward(table: Table, candidates: Candidates, columns: dict[str, str]) -> None:
    """Take the only column that is left, apart from one that tells each trial's state."""
    known = _features(candidates) | RESERVED
    rest = [name for name in table.columns if name not in columns.values() and key(name) not in known]
    if len(rest) == 2:
        rest = [name for name in rest if not STATUS.fullmatch(key(name))]
    if not {*OUTCOMES, "count"} & columns.keys() and len(rest) == 1:
        columns["reward"] = rest[0]
        is_value = not table.find(candidates.id_name) and (
            read_number(rest[0]) or rest[0].lower() in NO_VALUE
        )
        doubt = " If the first row is a result with a mistyped id, take this back with undo, and correct it."
        table.notes.append(f"Took {rest[0]} as the reward.{doubt * bool(is_value)}")


def _outcome(table: Table, columns: dict[str, str], replicates: list[str]) -> str:
    """The first of `OUTCOMES` whose column is filled in."""
    given = {what: [columns[what]] for what in OUTCOMES if what in columns}
    given |= {"reward": replicates} if replicates else {}
    if not given:
        forms = ["single results in `reward`", "totals in `count` with `sum` or `mean`"]
        ids = table.columns[columns["id"]].tolist() if "id" in columns else []
        if len(set(ids)) == len(table) and len(table.columns) > 2:
            forms.reverse()
        raise ValueError(
            f"{table.source} has no column reward, mean or sum; name {', or '.join(forms)}"
            f"{' (repeat `reward` for replicates)' * (len(table.columns) > 2)}. "
            f"Its columns are: {', '.join([*table.columns][:30])}"
        )
    filled = (what for what, names in given.items() if any((table.columns[n] != "").any() for n in names))
    return next(filled, next(iter(given)))


def _require_single_results(table: Table, columns: dict[str, str], candidates: Candidates) -> None:
    is_feature = key(columns.get("count", "")) in {key(column.name) for column in candidates.columns}
    if "count" in columns and not is_feature and (table.columns[columns["count"]] != "1").any():
        raise ValueError(
            f"{table.source} has counts, so {columns['reward']} may be their mean or their sum; "
            "name it in `mean` or `sum`"
        )
