"""The columns of a table of results on which the study has a requirement."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchbandit.study.intake.forms import Form
from torchbandit.study.intake.limits import values_and_sides
from torchbandit.study.intake.values import read_values, whole_numbers
from torchbandit.study.ledger.facts import MEASURE
from torchbandit.study.ledger.requirements import Requirement
from torchbandit.tables.cells import key
from torchbandit.tables.table import Table

_UNIT = re.compile(r" ?(\(.*\)|\[.*\]|%)$")
# A column is read as sums or as means only if that brings it this many times nearer to its limit.
_NEARER = 5
# Whole percentages would be too coarse for a limit below this, so whole numbers are counts.
_COARSE = 10


@dataclass(frozen=True)
class Measured:
    """The `column` of a requirement; whether its name says "sum" or "mean"; and that of its `sd`."""

    requirement: Requirement
    column: str
    kind: str | None
    sd: str | None


def find_measured(table: Table, requirements: Sequence[Requirement]) -> list[Measured]:
    """Beside purity, a column may be called purity (%), purity mean, purity sum or purity sd."""
    found = []
    for requirement in requirements:
        name = requirement.name
        with_unit = [own for own in table.columns if _UNIT.sub("", key(own)) == key(name)]
        options = {None: table.find(name) or (with_unit[0] if len(with_unit) == 1 else None)}
        named = [*options.items(), *((kind, table.find(f"{name} {kind}")) for kind in ("sum", "mean"))]
        present = [Measured(requirement, own, kind, table.find(f"{name} sd")) for kind, own in named if own]
        filled = [one for one in present if table.columns[one.column].any()]
        found += (filled or present)[:1]
        if not filled:
            table.notes.append(
                f"{table.source} has no values in a column {name}, which the study limits. Once it has, "
                "record it again."
            )
    return found


def read_measures(table: Table, measured: Measured, form: Form) -> np.ndarray:
    """A `MEASURE` for each row of `table`, with a count of 0 where there is none."""
    name, kind = measured.column, measured.kind or "mean"
    own = Form("reward", [name], {}, [])
    if form.outcome != "reward":
        kind = measured.kind or _sum_or_mean(table, measured, form)
        own = Form(
            kind, [name], {"count": form.columns["count"]} | ({"sd": measured.sd} if measured.sd else {}), []
        )
    read, rows = read_values(table, own)
    if kind == "mean":
        _require_scale_of_limit(read, measured, rows)
    rows["count"] *= ~rows["blank"]
    measures = np.zeros(len(table), MEASURE)
    measures[table.rows.searchsorted(read.rows)] = rows[[*(MEASURE.names or ())]]
    return measures


def _sum_or_mean(table: Table, measured: Measured, form: Form) -> str:
    """Beside totals, refunds may be a count and latency a mean. The limit, which is on the mean, tells."""
    name, requirement = measured.column, measured.requirement
    values, sides = values_and_sides(replace(table, notes=[]), name)
    counts = whole_numbers(replace(table, notes=[]), form.columns["count"], 0)
    given = (abs(values) > 0) & (counts > 0)
    limit = max(abs(end) for end in requirement.ends() if abs(end) < math.inf)
    are_events = bool(((values % 1 == 0) & (values > 0) & (values <= counts))[given].all())
    if sides.any() or "%" in name + "".join(table.columns[name]) or (counts[given] == 1).all():
        # Zeros alone are rather a count of events than a mean without noise.
        return "sum" if not given.any() and (requirement.percent or limit < 1) else "mean"
    size = float(np.median(abs(values[given])))
    as_sum = float(np.median(abs(values[given]) / counts[given])) * (100 if requirement.percent else 1)
    as_mean = (
        min(size, 100 * size, key=lambda one: abs(math.log(one / (limit or 1))))
        if requirement.percent
        else size
    )
    odds = abs(math.log(as_mean / (limit or 1))) - abs(math.log(as_sum / (limit or 1)))
    is_clear = limit > 0 and abs(odds) > math.log(min(_NEARER, float(np.median(counts[given])) ** 0.5))
    if form.outcome == "sum" and are_events and limit > 0 and (limit < 1 or requirement.percent):
        # The safer the variants, the more their counts look like percentages, so nearness cannot tell.
        is_clear, odds = limit < _COARSE or (is_clear and odds > 0), 1.0
    if form.outcome == "mean" and not (
        is_clear and odds > 0 and are_events and limit < 100**requirement.percent
    ):
        return "mean"
    if not is_clear or (requirement.percent and odds > 0 and not are_events):
        raise ValueError(
            f"beside totals, {name} may be a sum or a mean; call the column {requirement.name} sum "
            f"or {requirement.name} mean"
        )
    kind, other = ("sum", "mean") if odds > 0 else ("mean", "sum")
    table.notes.append(
        f"Took {name} as a {kind} over each row's trials, to judge by its limit; if it is a {other}, take "
        f"this back with undo, and call the column {requirement.name} {other}."
    )
    return kind


def _require_scale_of_limit(table: Table, measured: Measured, rows: np.ndarray) -> None:
    """Refuse fractions beside a limit in percent, and percentages beside a limit that is a fraction."""
    name, requirement, values = measured.column, measured.requirement, rows["mean"]
    limit = max(abs(end) for end in requirement.ends() if abs(end) < math.inf)
    given, in_percent = values[abs(values) > 0], "%" in name + "".join(table.columns[name])
    if not len(given) or (given == 1).all() or in_percent == requirement.percent:
        return
    size = np.median(abs(given))
    if in_percent and 0 < limit < min(1, size / 10):
        table.reject(values > 0, name, f"but the limit is {requirement}; write fractions, as the limit does")
    if requirement.percent and given.max() <= 1 and size < limit / 10:
        table.reject(
            values > 0, name, f"which may be a fraction, and the limit is {requirement}; add % signs"
        )
