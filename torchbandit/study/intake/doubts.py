"""Results that are valid but probably not what the user meant. They are recorded, with a note."""

from collections.abc import Iterator

import numpy as np

from torchbandit.study.ledger.facts import Facts
from torchbandit.tables.table import Table

_FEWEST_VALUES = 8


def doubts(table: Table, rows: np.ndarray, facts: Facts) -> Iterator[str]:
    """Notes on `rows`, which were read from `table` and are the latest results in `facts`."""
    new = rows["mean"][~np.isnan(rows["mean"])]
    if not len(new):
        return
    earlier = facts.observed["mean"][facts.observed["step"] != rows["step"][0]]
    low, high = _bulk(facts.observed["mean"])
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
        )
    if _look_cumulative(rows, facts):
        yield (
            "These counts look like running totals, but were added to the earlier ones. If so, take them "
            "back with undo, and record only what is new."
        )


def _on_another_scale(new: np.ndarray, earlier: np.ndarray) -> bool:
    if len(earlier) < 2 or not earlier.any() or not new.any():
        return False
    outside = not earlier.min() <= np.median(new) <= earlier.max()
    return outside and not 0.1 < np.median(abs(new[new != 0])) / np.median(abs(earlier[earlier != 0])) < 10


def _bulk(values: np.ndarray) -> tuple[float, float]:
    """The range of `values` without a few at either end that a gap of twice that range sets apart."""
    values = np.unique(values)
    if len(values) >= _FEWEST_VALUES:
        for _ in range(2):
            last = np.arange(len(values) - 1 - max(2, len(values) // 20), len(values) - 1)
            apart = values[last + 1] - values[last] > 2 * (values[last] - values[0])
            # Negated, so that the second pass trims the other end and turns them back.
            values = -values[: last[apart][0] + 1 if apart.any() else None][::-1]
    return values[0], values[-1]


def _look_cumulative(rows: np.ndarray, facts: Facts) -> bool:
    """Whether the counts in `rows` are nearer to all trials so far than to those of the latest batch."""
    if not facts.batches or not (rows["count"] > 1).any() or rows["amends"].any():
        return False
    counts = facts.per_candidate(rows)
    before, planned = facts.per_candidate(facts.current) - counts, np.zeros_like(counts)
    planned[facts.batches[-1].candidates] = facts.batches[-1].counts
    return (counts >= before).all() and abs(counts - before - planned).sum() < abs(counts - planned).sum() / 2
