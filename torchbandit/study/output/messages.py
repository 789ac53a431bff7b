"""What a step says of itself, once it is done."""

import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from torchbandit.study.intake.doubts import doubts
from torchbandit.study.intake.results import News
from torchbandit.study.ledger.candidates import Candidates
from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.oddities import always_failing
from torchbandit.study.ledger.settings import Settings, counted
from torchbandit.study.ledger.shares import least
from torchbandit.study.output.roles import roles_in_words
from torchbandit.tables.table import Table

log = logging.getLogger("torchbandit.study")
CAPPED = "leaves no trial: every candidate has reached it."


def tell(table: Table, outcome: str) -> None:
    for note in dict.fromkeys(table.notes):
        log.warning(note)
    log.info(outcome)


def tell_of_start(
    table: Table, path: Path, settings: Settings, found: Candidates, has_features: bool
) -> None:
    alone = "" if has_features else "\nNo column is a feature, so each is judged by its own results."
    tell(table, f"Created {path} with {counted(len(found), 'candidate')}:\n{roles_in_words(found)}{alone}")
    log.info(f"It has {settings}.{_shares_in_words(settings, found)}")


def tell_of_plan(facts: Facts, is_new: bool, path: Path | None) -> None:
    batch, counts, settings = facts.batches[-1], facts.open_counts, facts.settings
    name = f"Batch {batch.number}" + (f" of {settings.batches}" if settings.batches else "")
    size = f"{counted(counts.sum(), 'trial')} of {counted((counts > 0).sum(), 'candidate')}"
    where = "" if path is None else f", written to {path}"
    if not is_new:
        log.info(f"{name} is still open, with {size} pending{where}. To go on without them, use `next`.")
        return
    if batch.size < (facts.steps[batch.step - 1].detail.get("batch_size") or settings.batch_size or 0):
        log.warning(f"The cap of {settings.cap} leaves too few trials to fill this batch.")
    if (
        counts[facts.competing & ~always_failing(facts)] < least(settings.floor, batch.size)
    ).any() and not settings.cap:
        log.warning("This batch is too small to give every candidate the floor.")
    earlier = facts.pending.sum() - batch.size
    waiting = f" It allows for the {counted(earlier, 'trial')} still pending from before." if earlier else ""
    log.info(f"{name}: {size}{where}.{waiting}")


def tell_of_results(news: News, facts: Facts) -> None:
    """The `news` are the latest results in `facts`."""
    table, rows = news.table, news.rows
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
    said = [f"{outcome}."] if ran.any() or (len(rows) and not news.extras) else []
    measured = [
        f"{counted(len(one.results), 'value')} of {one.name}"
        for one in news.extras
        if one.measures is not None
    ]
    if measured:
        said.append(f"Recorded {', '.join(measured)}.")
    said = [*(said or ["Nothing new."] * (not news.extras)), f"{counted(pending, 'trial')} pending."]
    if kept := [one.name for one in news.extras if one.measures is None]:
        said.append(f"Kept {', '.join(kept[:10])}{', ...' * (len(kept) > 10)} for export.")
    tell(table, " ".join(said))


def _shares_in_words(settings: Settings, found: Candidates) -> str:
    """What controls and the floor get, as further sentences."""
    share = (
        f"{100 * settings.control_share:.3g}%"
        if settings.control_share
        else counted(settings.control_trials, "trial")
    )
    names = [*map(found.described, found.require(settings.controls))] if found.numbered else settings.controls
    controls = "each of " * (len(names) > 1) + ", ".join(names)
    said = f" Every batch gives at least {share} to {controls}."
    said += f" {', '.join(settings.references)} cannot win." * bool(settings.references)
    floor = f" Every candidate gets at least {100 * settings.floor:g}% of each batch."
    return said * bool(settings.controls) + floor * bool(settings.floor)


def cap_in_words(facts: Facts) -> str:
    more = (
        "" if len(facts.batches) < (facts.settings.batches or 0) else ", and allow more batches with extend"
    )
    return f"The cap of {facts.settings.cap:,} {CAPPED} To go on, add more candidates{more}."


def listed(ids: Iterable[str]) -> str:
    ids = list(ids)
    return counted(len(ids), "candidate") + ": " * bool(ids) + ", ".join(ids[:10]) + ", ..." * (len(ids) > 10)
