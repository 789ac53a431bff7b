"""What a step says of itself, once it is done."""

import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from torchbandit.study.intake.doubts import doubts
from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.settings import counted
from torchbandit.tables.table import Table

log = logging.getLogger("torchbandit.study")
CAPPED = "leaves no trial: every candidate has reached it."


def tell(table: Table, outcome: str) -> None:
    for note in dict.fromkeys(table.notes):
        log.warning(note)
    log.info(outcome)


def tell_of_plan(facts: Facts, is_new: bool, path: Path | None) -> None:
    batch, counts, settings = facts.batches[-1], facts.open_counts, facts.settings
    name = f"Batch {batch.number}" + (f" of {settings.batches}" if settings.batches else "")
    size = f"{counted(counts.sum(), 'trial')} of {counted((counts > 0).sum(), 'candidate')}"
    where = "" if path is None else f", written to {path}"
    if not is_new:
        log.info(f"{name} is still open, with {size} pending{where}. To go on without them, use `next`.")
        return
    if batch.size < (settings.batch_size or 0):
        log.warning(f"The cap of {settings.cap} leaves too few trials to fill this batch.")
    earlier = facts.pending.sum() - batch.size
    waiting = f" It allows for the {counted(earlier, 'trial')} still pending from before." if earlier else ""
    log.info(f"{name}: {size}{where}.{waiting}")


def tell_of_results(table: Table, rows: np.ndarray, facts: Facts) -> None:
    """`rows` were read from `table`, and are the latest results in `facts`."""
    ran = rows["count"] > 0
    failed = np.isnan(rows["mean"]) & ran
    outcome = f"Recorded {counted(rows['count'][~failed].sum(), 'result')}"
    if failed.any():
        outcome += f", and {counted(rows['count'][failed].sum(), 'trial')} as failed"
    if amended := (~facts.results["blank"][rows["amends"][rows["amends"] > 0] - 1]).sum():
        outcome += f"; {amended:,} amended, with the old values kept in the history"
    if (rows["blank"] & ran).any():
        table.notes.append("An empty cell counts as a failed trial until you fill it in and record it again.")
    if ((rows["count"] > 1) & ~failed & np.isnan(rows["sd"])).any():
        table.notes.append(
            "The totals were taken to count successes, each trial being 0 or 1; if not, give a column sd."
            if facts.binary
            else "Without a column sd, these totals say nothing of the noise, so intervals are wide at first."
        )
    table.notes += doubts(table, rows, facts)
    pending = facts.pending.sum()
    tell(table, (f"{outcome}." if len(rows) else "Nothing new.") + f" {counted(pending, 'trial')} pending.")


def cap_in_words(facts: Facts) -> str:
    more = (
        "" if len(facts.batches) < (facts.settings.batches or 0) else ", and allow more batches with extend"
    )
    return f"The cap of {facts.settings.cap:,} {CAPPED} To go on, add more candidates{more}."


def listed(ids: Iterable[str]) -> str:
    ids = list(ids)
    return counted(len(ids), "candidate") + ": " * bool(ids) + ", ".join(ids[:10]) + ", ..." * (len(ids) > 10)
