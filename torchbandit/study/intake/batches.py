"""What rows without a trial number answer: which batch, and if they are empty, whether any trial at all."""

import re

import numpy as np
import pandas as pd

from torchbandit.study.intake.forms import Form
from torchbandit.study.ledger.facts import SPLIT_REPORTED, Batch, Facts
from torchbandit.study.ledger.settings import counted
from torchbandit.tables.table import Table

UNDECIDED = -1
# Totals answer a list of trials only if this share of them fits into what is pending of it.
_FITTING = 0.75
_MISHAP = re.compile(
    r"\b(fail|error|crash|abort|contaminat|invalid|void|lost|broke|spill|dead|died|discard|timed? ?out)",
    re.IGNORECASE,
)


def require_batch(table: Table, rows: np.ndarray, facts: Facts, batch: int | None) -> None:
    if batch is None:
        return
    if batch > len(facts.batches):
        raise ValueError(
            f"`batch` is {batch}, but {counted(len(facts.batches), 'batch')} "
            f"{'has' if len(facts.batches) == 1 else 'have'} been planned; name one of those, or leave it out"
        )
    if len(other := np.flatnonzero((rows["trial"] > 0) & (rows["batch"] != batch))):
        raise ValueError(
            f"{table.where(other[0])}: trial {rows['trial'][other[0]]} is of batch "
            f"{rows['batch'][other[0]]}, not {batch}; leave out `batch`, since trial numbers tell it"
        )


def settle_blanks(
    table: Table, form: Form, rows: np.ndarray, facts: Facts, needed: np.ndarray
) -> tuple[Table, np.ndarray]:
    """An empty row has failed if its trial was planned or a remark says so. Otherwise it was not run.

    Even then, those `needed` `[rows]` are kept.
    """
    is_new = rows["amends"] == 0
    empty = rows["blank"] & (rows["count"] > 0) & (rows["trial"] == 0) & is_new
    for name in form.others:
        empty[empty] = [not _MISHAP.search(cell) for cell in table.columns[name][empty]]
    if empty.any():
        unanswered = facts.pending - facts.per_candidate(rows[~empty & (rows["batch"] == UNDECIDED)])
        unanswered -= np.bincount(rows["candidate"][is_new & (rows["trial"] > 0)], minlength=len(unanswered))
        which, counts = rows["candidate"][empty], rows["count"][empty]
        before = pd.Series(counts).groupby(which).cumsum().to_numpy() - counts
        rows["count"][empty] = counts * (before < unanswered[which])
    skipped = rows["count"] == 0
    if not skipped.any():
        return table, rows
    what = counted(skipped.sum(), "row" if len(form.values) == 1 else "cell")
    table.notes.append(
        f"Skipped {what} as not run (the first in row {table.rows[skipped.argmax()]}); record the file again "
        "once there are results, or write NA for a failed trial."
    )
    # Such rows are stored only to keep the others in their places, or to take a failure back.
    kept = needed | ~(skipped & is_new) | (rows["trial"] == 0) & (~skipped & (rows["trial"] == 0)).any()
    return table.take(kept), rows.compress(kept)


def settle_batches(table: Table, rows: np.ndarray, facts: Facts, named: int | None) -> None:
    """Single results answer the latest batch, and totals the oldest that waits for them."""
    undecided, latest = np.flatnonzero(rows["batch"] == UNDECIDED), len(facts.batches)
    rows["batch"][undecided] = latest if named is None else named
    places = undecided[rows["count"][undecided] > 0]
    if named is not None or not (rows["count"][places] > 1).any():
        return
    counts = facts.per_candidate(rows[places])
    turn = pd.Series(places).groupby(rows["candidate"][places]).cumcount().to_numpy()
    waiting = _waiting_for(facts, facts.per_candidate(rows[places[turn == 0]]))
    weeks = waiting[: turn.max() + 1]
    if 1 < len(weeks) == turn.max() + 1 and counts.sum() >= _FITTING * sum(batch.size for batch in weeks):
        # One file for several open batches lists each candidate once for each.
        rows["batch"][places] = np.array([batch.number for batch in weeks])[turn]
        numbers = ", ".join(str(batch.number) for batch in weeks)
        table.notes.append(f"Took each candidate's totals for the open batches {numbers}, in that order.")
    elif (waiting := _waiting_for(facts, counts)) and waiting[0].number != latest:
        rows["batch"][undecided] = waiting[0].number
        table.notes.append(
            f"Took these totals for batch {waiting[0].number}, the oldest that is open. If they are of "
            "another, take them back with undo, and name it in `batch`."
        )


def _waiting_for(facts: Facts, counts: np.ndarray) -> list[Batch]:
    """The open batches that totals of `counts` `[K]` trials may answer, oldest first."""
    waiting, met = [], []
    for batch, pending, places in zip(
        facts.batches, facts.pending_by_batch, facts.rows_by_batch, strict=True
    ):
        offered = counts[batch.candidates]
        if batch.split:
            # Real traffic may be any multiple of the plan, so only who has reported tells.
            rows, wanted = facts.current[places], batch.counts * (offered > 0)
            reported = facts.per_candidate(rows)[batch.candidates] >= batch.counts / 2
            reported |= np.isin(batch.candidates, rows["candidate"][rows["count"] > 1])
            is_over = len(rows) and not pending.any()
            if not is_over and wanted.any() and wanted[~reported].sum() >= SPLIT_REPORTED * wanted.sum():
                waiting.append(batch)
        elif np.minimum(pending, offered).sum() >= _FITTING * counts.sum():
            waiting.append(batch)
            if (pending == offered).all() and pending.sum() == counts.sum():
                met.append(batch)
    # The very trials of one list are of that list, whatever else is open.
    return met or waiting
