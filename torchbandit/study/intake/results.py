"""From a table of results to the rows that a study stores. Each step has a module of its own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchbandit._options import whole
from torchbandit.study.intake.batches import UNDECIDED, require_batch, settle_batches, settle_blanks
from torchbandit.study.intake.changes import require_planned_features
from torchbandit.study.intake.extras import new_cells, new_measures
from torchbandit.study.intake.forms import Named, find_form
from torchbandit.study.intake.identities import identify
from torchbandit.study.intake.measures import Measured, find_measured, read_measures
from torchbandit.study.intake.pairing import Origin
from torchbandit.study.intake.reconcile import reconcile, recorded_before
from torchbandit.study.intake.values import read_values
from torchbandit.study.intake.versions import earlier_version
from torchbandit.study.ledger.blocks import MOST_BLOCKS
from torchbandit.study.ledger.candidates import Candidates, sheet_name
from torchbandit.study.ledger.facts import Extra, Facts
from torchbandit.study.ledger.outcomes import first_versions
from torchbandit.study.ledger.settings import MOST_BATCHES
from torchbandit.tables.cells import key
from torchbandit.tables.columns import Names
from torchbandit.tables.table import Table


@dataclass(frozen=True)
class Request:
    """The options of `Study.record`."""

    named: Named
    amend: bool
    again: bool
    batch: int | None

    @classmethod
    def checked(
        cls, columns: Mapping[str, Names], *, amend: bool, again: bool, batch: int | None
    ) -> "Request":
        if amend and again:
            raise ValueError("use `amend` for corrections or `again` for new results, not both")
        named = {}
        for what, names in columns.items():
            several = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
            if listed := [str(name) for name in several if name is not None]:
                named[what] = listed
            if len(listed) > 1 and what != "reward":
                raise ValueError(f"`{what}` takes one column, not {len(listed)}; only `reward` takes several")
        return cls(named, amend, again, None if batch is None else whole("`batch`", batch, 0, MOST_BATCHES))


@dataclass(frozen=True)
class News:
    """What a table adds to a study: some of its rows, those as `RESULT`, blocks' labels, other columns."""

    table: Table
    rows: np.ndarray
    labels: list[str]
    extras: list[Extra]


def new_results(given: Table, origin: Origin, facts: Facts, request: Request) -> News:
    measured = find_measured(given, facts.settings.require)
    table = _without(given, measured, facts.candidates, request)
    form = find_form(table, facts.candidates, request.named)
    table, rows = read_values(table, form)
    # Replicates and totals of no trials change the rows.
    aligned = given.rows.searchsorted(table.rows) if measured else np.zeros(0, int)
    measures = {one: read_measures(given, one, form)[aligned] for one in measured}
    is_measured = np.logical_or.reduce(
        [np.zeros(len(rows), bool), *(m["count"] > 0 for m in measures.values())]
    )
    rows["batch"] = UNDECIDED
    identify(table, form, facts, rows)
    _require_results(table, rows, is_measured)
    require_batch(table, rows, facts, request.batch)
    labels = _read_blocks(table, form.columns.get("block"), facts, rows)
    version = (
        None if request.again else earlier_version(table, rows, origin, facts, request.amend, request.batch)
    )
    # Until they are stored, rows carry their place in the table instead of a step.
    rows["step"], earlier = np.arange(len(rows)), recorded_before(rows, version, facts)
    kept, new = reconcile(table, rows, version, facts, request.amend, request.batch)
    require_planned_features(kept, form, facts.candidates, new)
    if rows["blank"].all():
        # Other outcomes came first, and the rewards are still to come.
        waiting = is_measured[new["step"]] & (new["amends"] == 0)
        kept, new = kept.take(waiting), new[waiting]
        new["count"] = 0
    else:
        kept, new = settle_blanks(kept, form, new, facts, is_measured[new["step"]])
    settle_batches(kept, new, facts, request.batch)

    results = earlier.copy()
    results[earlier >= 0] = first_versions(facts.results[earlier[earlier >= 0]], earlier[earlier >= 0])
    results[new["step"]] = first_versions(new, len(facts.results) + np.arange(len(new)))
    has_run = np.append(facts.results["count"], 0)[earlier] > 0
    has_run[new["step"]] = new["count"] > 0
    spreads = {one.sd: given.columns[one.sd][aligned] for one in measured if one.sd}
    extras = [
        *new_cells(
            replace(table, columns=table.columns | spreads), form, facts, rows, np.where(has_run, results, -1)
        )
    ]
    if measured:
        extras += new_measures(given.take(aligned), measures, facts, results, request.amend)
    return News(kept, new, labels, extras)


def _without(table: Table, measured: list[Measured], candidates: Candidates, request: Request) -> Table:
    """`table` without its required columns, lest one be taken for the reward."""
    names = {name for one in measured for name in (one.column, one.sd)}
    for option, named in request.named.items():
        if both := names & {*map(table.find, named)} - {None}:
            raise ValueError(f"the study limits {both.pop()}, so it cannot be the `{option}`; name another")
    columns = {name: cells for name, cells in table.columns.items() if name not in names}
    described = [candidates.id_name, *(column.name for column in candidates.columns)]
    if measured and not {*map(key, columns)} - {"trial", "id", *(key(sheet_name(one)) for one in described)}:
        columns["reward"] = np.full(len(table), "", object)
    return replace(table, columns=columns)


def _require_results(table: Table, rows: np.ndarray, is_measured: np.ndarray) -> None:
    if not rows["blank"].all():
        return
    if not is_measured.any():
        raise ValueError(
            f"{table.source} holds no results; save it after filling it in, name their column in `reward`, "
            "or write NA for a failed trial"
        )
    if not rows["trial"].all():
        raise ValueError(
            f"{table.source} has neither rewards nor trial numbers; add its column to the file with the "
            "rewards, and record that again"
        )


def _read_blocks(table: Table, name: str | None, facts: Facts, rows: np.ndarray) -> list[str]:
    """Set the block of `rows` from the column `name`. Returns the labels that are new to the study."""
    if name is None:
        return []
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
