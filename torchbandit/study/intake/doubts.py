"""Results that are valid but probably not what the user meant. They are recorded, with a note."""

from collections.abc import Iterator

import numpy as np

from torchbandit.study.ledger.facts import Batch, Facts, zero_or_one
from torchbandit.study.ledger.oddities import bulk, possible, wild
from torchbandit.tables.table import Table

# A split is pointed out if a share is off by this much of itself, and by this many standard errors.
_OFF_SHARE, _OFF_SCORE = 0.05, 4.5
# The least share of a candidate that was to get nothing.
_STRAY_SHARE = 0.01


def doubts(table: Table, rows: np.ndarray, facts: Facts) -> Iterator[str]:
    """Notes on `rows`, which were read from `table` and are the latest results in `facts`."""
    if np.isnan(rows["mean"]).all():
        return
    yield from _no_longer_successes(table, rows, facts)
    yield from _far_values(table, rows, facts)
    loose = rows.compress(rows["trial"] == 0)
    for number in np.unique(loose["batch"][(loose["count"] > 1) & (loose["batch"] > 0)]):
        batch, totals = facts.batches[number - 1], loose[loose["batch"] == number]
        if _look_cumulative(totals, batch, facts):
            yield (
                "These counts look like running totals, but were added to the earlier ones. If so, take them "
                "back with undo, and record only what is new."
            )
        else:
            yield from _split_off_plan(totals, batch, facts)


def _first_of(table: Table, places: np.ndarray) -> str:
    return table.where(places[0]) + (f" (and {len(places) - 1:,} more)" if len(places) > 1 else "")


def _no_longer_successes(table: Table, rows: np.ndarray, facts: Facts) -> Iterator[str]:
    """One row that cannot be zeros and ones takes the spread from all totals that looked like them."""
    observed = facts.observed
    relying = observed["successes"] & (observed["count"] > 1) & np.isnan(observed["sd"])
    if not relying.any() or not len(odd := np.flatnonzero(~zero_or_one(rows) & ~np.isnan(rows["mean"]))):
        return
    fitting, earlier = zero_or_one(observed), observed["step"] != rows["step"][0]
    was_binary = (relying & earlier).any() and fitting[earlier].all()
    count, mean = rows["count"][odd[0]], rows["mean"][odd[0]]
    if not (was_binary or relying.sum() + (mean > 1) > (~fitting).sum()):
        return
    if count == 1:
        problem = f"{mean:.6g} is neither 0 nor 1"
    elif mean > 1:
        problem = f"the sum {count * mean:.10g} exceeds the count {count:,}"
    else:
        problem = f"the sum {count * mean:.10g} is not taken for a count of successes"
    yield (
        f"{_first_of(table, odd)}: {problem}. So none of the study's totals is read as trials of 0 or 1: "
        "without a column sd their noise is unknown, and a row of few trials can take the lead. If it is a "
        "typo or the columns are swapped, correct it and record the file with `amend`."
    )


def _far_values(table: Table, rows: np.ndarray, facts: Facts) -> Iterator[str]:
    means, all_means = rows["mean"], facts.observed["mean"]
    new, earlier = means[~np.isnan(means)], all_means[facts.observed["step"] != rows["step"][0]]
    remedy = "If it is a typo, correct it and record the file with `amend`."

    def is_wild(row: int) -> bool:
        return bool(means[row] in all_means[wild(facts)])

    low, high = facts.settings.possible
    if len(beyond := np.flatnonzero((means < low) | (means > high))):
        effect = "The plans and the ranking leave it out" if is_wild(beyond[0]) else "It is taken for noise"
        if possible(facts) != (low, high):
            effect = "So many do that the bounds are not used"
        yield (
            f"{_first_of(table, beyond)}: {means[beyond[0]]:.6g} lies outside the bounds "
            f"({low:g} to {high:g}). {effect}. {remedy}"
        )
    if _on_another_scale(new, earlier):
        yield (
            f"These results ({new.min():.4g} to {new.max():.4g}) lie far from all earlier ones "
            f"({earlier.min():.4g} to {earlier.max():.4g}). If they are in other units (5% is read as 5) or "
            "from the wrong columns, take them back with undo."
        )
        return
    is_reference = facts.candidates.is_reference
    if not len(usual := all_means[~is_reference[facts.observed["candidate"]]]):
        return
    low, high = bulk(usual)
    is_far = ((means < low) | (means > high)) & ~is_reference[rows["candidate"]]
    if len(far := np.setdiff1d(np.flatnonzero(is_far), beyond)):
        yield (
            f"{_first_of(table, far)}: {means[far[0]]:.6g} lies far from the other results "
            f"({low:.4g} to {high:.4g}). {remedy}"
        ) + " The plans and the ranking leave it out or tone it down, unless repeats bear it out." * is_wild(
            far[0]
        )


def _planned(batch: Batch, facts: Facts) -> np.ndarray:
    planned = np.zeros(len(facts.candidates), np.int64)
    planned[batch.candidates] = batch.counts
    return planned


def _split_off_plan(rows: np.ndarray, batch: Batch, facts: Facts) -> Iterator[str]:
    """Traffic may be more or less than planned, but its shares should be those of the plan."""
    # Running totals that replace the earlier ones span later batches too.
    if rows["amends"].any() and any(not len(places) for places in facts.rows_by_batch[batch.number :]):
        return
    answers = facts.current[facts.rows_by_batch[batch.number - 1]]
    # Other files of the batch may hold more of these candidates, but say nothing of the rest.
    listed = np.unique(answers["candidate"][answers["series"] == rows["series"][0]])
    listed = listed[facts.active[listed]]
    planned, counts = _planned(batch, facts)[listed], facts.per_candidate(answers)[listed]
    if len(listed) < 2 or not planned.any():
        return
    wanted, got = planned / planned.sum(), counts / counts.sum()
    scores = abs(got - wanted) * counts.sum() / np.sqrt(counts.sum() * wanted * (1 - wanted) + 1)
    by_share = abs(got - wanted) / np.where(wanted > 0, wanted, _STRAY_SHARE / _OFF_SHARE)
    if len(off := np.flatnonzero((scores > _OFF_SCORE) & (by_share > _OFF_SHARE))):
        worst = off[by_share[off].argmax()]
        id = facts.candidates.ids[listed[worst]]
        yield (
            f"The split is far from the plan of batch {batch.number}: {id} was to get {wanted[worst]:.1%} "
            f"of these trials, and got {got[worst]:.1%}. Unless you chose that, the "
            "assignment or the tracking may be broken, which would bias the results."
        )


def _on_another_scale(new: np.ndarray, earlier: np.ndarray) -> bool:
    if len(earlier) < 2 or not earlier.any() or not new.any():
        return False
    outside = not earlier.min() <= np.median(new) <= earlier.max()
    return outside and not 0.1 < np.median(abs(new[new != 0])) / np.median(abs(earlier[earlier != 0])) < 10


def _look_cumulative(rows: np.ndarray, batch: Batch, facts: Facts) -> bool:
    """Whether the counts in `rows` are nearer to all trials so far than to those of their batch."""
    if (rows["amends"] > 0).any():
        return False
    counts, planned = facts.per_candidate(rows), _planned(batch, facts)
    before = facts.per_candidate(facts.current[facts.current["batch"] <= batch.number]) - counts
    return (counts >= before).all() and abs(counts - before - planned).sum() < abs(counts - planned).sum() / 2
