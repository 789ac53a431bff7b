"""From a table of results to the rows that a study stores. Each step has a module of its own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchbandit._options import whole
from torchbandit.study.intake.batches import UNDECIDED, require_batch, settle_batches, settle_blanks
from torchbandit.study.intake.changes import require_planned_features
from torchbandit.study.intake.forms import Named, find_form
from torchbandit.study.intake.identities import identify
from torchbandit.study.intake.pairing import Origin
from torchbandit.study.intake.reconcile import reconcile
from torchbandit.study.intake.values import read_values
from torchbandit.study.intake.versions import earlier_version
from torchbandit.study.ledger.blocks import MOST_BLOCKS
from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.settings import MOST_BATCHES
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


def new_results(
    table: Table, origin: Origin, facts: Facts, request: Request
) -> tuple[Table, np.ndarray, list[str]]:
    """What `table` adds to a study: those of its rows, the same as `RESULT`, and new labels of blocks."""
    form = find_form(table, facts.candidates, request.named)
    table, rows = read_values(table, form)
    rows["batch"] = UNDECIDED
    identify(table, form, facts, rows)
    require_batch(table, rows, facts, request.batch)
    labels = _read_blocks(table, form.columns.get("block"), facts, rows)
    version = (
        None if request.again else earlier_version(table, rows, origin, facts, request.amend, request.batch)
    )
    table, rows = reconcile(table, rows, version, facts, request.amend, request.batch)
    require_planned_features(table, form, facts.candidates, rows)
    table, rows = settle_blanks(table, form, rows, facts)
    settle_batches(table, rows, facts, request.batch)
    return table, rows, labels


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
