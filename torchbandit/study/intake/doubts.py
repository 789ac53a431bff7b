"""Results that are valid but probably not what the user meant. They are recorded, with a note."""

from collections.abc import Iterator

import numpy as np

from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.oddities import bulk, wild
from torchbandit.tables.table import Table

# A split is pointed out if a share is off by this much of itself, and by this many standard errors.
_OFF_SHARE, _OFF_SCORE = 0.05, 4.5


def doubts(table: Table, rows: np.ndarray, facts: Facts) -> Iterator[str]:
    """Notes on `rows`, which were read from `table` and are the latest results in `facts`."""
    new = rows["mean"][~np.isnan(rows["mean"])]
    if not len(new):
        return
    earlier = facts.observed["mean"][facts.observed["step"] != rows["step"][0]]
    low, high = bulk(facts.observed["mean"])

    def is_wild(row: int) -> bool:
        return rows["mean"][row] in facts.observed["mean"][wild(facts)]

    if _on_another_scale(new, earlier):
        yield (
            f"These results ({new.min():.4g} to {new.max():.4g}) lie far from all earlier ones "
            f"({earlier.min():.4g} to {earlier.max():.4g}). If they are in other units (5% is read as 5) or "
            "from the wrong columns, take them back with undo."
        )
    elif len(far := np.flatnonzero((rows["mean"] < low) | (rows["mean"] > high))):
        more = f" (and {len(far) - 1:,} more)" if len(far) > 1 else ""
        yield (
            f"{table.where(far[0])}{more}: {rows['mean'][far[0]]:.6g} lies far from the other results "
            f"({low:.4g} to {high:.4g}). If it is a typo, correct it and record the file with `amend`."
        ) + " The plans and the ranking leave it out, unless repeats bear it out." * is_wild(far[0])
    low, high = facts.settings.possible
    if len(beyond := np.flatnonzero((rows["mean"] < low) | (rows["mean"] > high))):
        more = f" (and {len(beyond) - 1:,} more)" if len(beyond) > 1 else ""
        effect = "The plans and the ranking leave it out" if is_wild(beyond[0]) else "It is taken for noise"
        yield (
            f"{table.where(beyond[0])}{more}: {rows['mean'][beyond[0]]:.6g} lies outside the bounds "
            f"({low:g} to {high:g}). {effect}; if it is a typo, correct it and record the file with `amend`."
        )
    if _look_cumulative(rows, facts):
        yield (
            "These counts look like running totals, but were added to the earlier ones. If so, take them "
            "back with undo, and record only what is new."
        )
    else:
        yield from _split_off_plan(rows, facts)


def _split_off_plan(rows: np.ndarray, facts: Facts) -> Iterator[str]:
    """Traffic may be more or less than planned, but its shares should be those of the plan."""
    if not (rows["count"] > 1).any() or not rows["batch"][0]:
        return
    batch, planned = facts.batches[rows["batch"][0] - 1], np.zeros(len(facts.candidates))
    planned[batch.candidates] = batch.counts
    # A candidate's totals may have come in several files.
    counts = facts.per_candidate(facts.current[facts.current["batch"] == batch.number])
    both = np.flatnonzero((planned > 0) & (facts.per_candidate(rows) > 0))
    if len(both) < 2:
        return
    expected = planned[both] * counts[both].sum() / planned[both].sum()
    excess = counts[both] - expected
    scores = abs(excess) / np.sqrt(expected * (1 - expected / expected.sum()) + 1)
    if len(off := np.flatnonzero((scores > _OFF_SCORE) & (abs(excess) > _OFF_SHARE * expected))):
        worst = both[off[(abs(excess) / expected)[off].argmax()]]
        yield (
            f"The split is far from the plan: {facts.candidates.ids[worst]} was to get "
            f"{planned[worst] / planned[both].sum():.1%} of these trials, and got "
            f"{counts[worst] / counts[both].sum():.1%}. Unless you chose that, the assignment or the "
            "tracking may be broken, which would bias the results."
        )


def _on_another_scale(new: np.ndarray, earlier: np.ndarray) -> bool:
    if len(earlier) < 2 or not earlier.any() or not new.any():
        return False
    outside = not earlier.min() <= np.median(new) <= earlier.max()
    return outside and not 0.1 < np.median(abs(new[new != 0])) / np.median(abs(earlier[earlier != 0])) < 10


def _look_cumulative(rows: np.ndarray, facts: Facts) -> bool:
    """Whether the counts in `rows` are nearer to all trials so far than to those of the latest batch."""
    if not facts.batches or not (rows["count"] > 1).any() or rows["amends"].any():
        return False
    counts = facts.per_candidate(rows)
    before, planned = facts.per_candidate(facts.current) - counts, np.zeros_like(counts)
    planned[facts.batches[-1].candidates] = facts.batches[-1].counts
    return (counts >= before).all() and abs(counts - before - planned).sum() < abs(counts - planned).sum() / 2
