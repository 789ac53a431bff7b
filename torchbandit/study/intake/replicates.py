"""Columns such as rep1, rep2 and rep3, each of which holds one result of its row's candidate."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from torchbandit.study.intake.words import NO_VALUE, last_place
from torchbandit.tables.cells import key
from torchbandit.tables.table import Table

_WORDS = "rep|repl|replica|replicate|repeat|repetition|r|run|trial|measurement|reading|obs|result|reward"
# The number or letter that tells one column of a family from the next.
_REPLICATE = re.compile(rf"(?<![a-z])({_WORDS})(?:[ .#(-]*([0-9]+)|[ .#(-]+([a-l])(?![a-z]))\)?")
_ANY_NUMBER = re.compile(r"[ .#(-]*[0-9]+\)?")


def choose_replicates(
    table: Table, columns: Mapping[str, str], others: list[str], asked: Collection[str]
) -> list[str]:
    """The columns among `others` that plainly are the replicates to record, or none."""
    families = [family for family in _families(others) if len(family) > 1]
    is_total = "count" in columns and any(_is_filled(table, columns.get(what)) for what in ("sum", "mean"))
    if len(families) != 1 or {"count", "mean", "sum"} & {*asked} or is_total:
        return []
    (family,) = families
    if not any(_is_filled(table, name) for name in family):
        return []
    summary = columns.get("reward")
    if summary and _is_filled(table, summary):
        # Beside rep2 and rep3, reward is the first replicate, whatever its value.
        if _place(family[0]) == "2" or not _is_mean(table, summary, family):
            return []
        table.notes.append(
            f"Took {_listed(family)} as replicates, each a result. {summary} is their mean, and was left out."
        )
    else:
        unused = [name for name in others if name not in family and table.numeric_unit(name) is not None]
        rest = f", and left out {_listed(unused)}" * bool(unused)
        table.notes.append(
            f"Took {_listed(family)} as replicates, each a result{rest}; `reward` names others."
        )
    return family


def tell_of_left_out(table: Table, used: list[str], others: list[str]) -> None:
    """Point out filled columns that look like further replicates of the `used` ones."""
    stems = {_ANY_NUMBER.sub("", key(name)) for name in used if not name.startswith("column ")}
    # One column R2 is more likely a measure of fit.
    named = {
        name for family in _families([*used, *others]) for name in family if len(family) > 1 or len(name) > 2
    }
    alike = [name for name in others if name in named or _ANY_NUMBER.sub("", key(name)) in stems]
    if left_out := [name for name in alike if table.numeric_unit(name) is not None]:
        table.notes.append(
            f"Left out {_listed(left_out)}. To count such columns as replicates, take this back with undo, "
            f"and name every one in a `reward` of its own, as in `reward` {used[0]} `reward` {left_out[0]}."
        )


def _families(names: list[str]) -> list[list[str]]:
    families: dict[str, list[str]] = {}
    for name in names:
        if _REPLICATE.search(key(name)):
            families.setdefault(_REPLICATE.sub("#", key(name)), []).append(name)
    return [*families.values()]


def _place(name: str) -> str:
    match = _REPLICATE.search(key(name))
    return (match[2] or match[3]).lstrip("0") if match else ""


def _is_filled(table: Table, name: str | None) -> bool:
    return name is not None and bool((table.columns[name] != "").any())


def _is_mean(table: Table, name: str, family: list[str]) -> bool:
    """Whether column `name` is the mean of `family` in every row, as far as their rounding shows."""
    quiet = replace(table, notes=[])
    try:
        claimed, *parts = (quiet.numbers(one, missing=NO_VALUE | {"#div/0!"}) for one in [name, *family])
    except ValueError:
        return False
    counts, given = np.isfinite(parts).sum(0), ~np.isnan(claimed)
    means = np.nansum(parts, 0) / np.where(counts, counts, np.nan)
    # A spreadsheet drops final zeros, so the finest cell shows how the column was rounded.
    own, *theirs = (min(map(last_place, {*table.columns[one][:2000]})) for one in [name, *family])
    slack = own / 2 + (min(theirs) / 2 if min(theirs) < 1 else 0) + 1e-9 * abs(claimed)
    return bool(given.any() and (abs(claimed - means) <= slack)[given].all())


def _listed(names: list[str]) -> str:
    return ", ".join(names[:12]) + ", ..." * (len(names) > 12)
