"""Trials that a batch gets whatever its policy thinks, because they guard against a wrong model."""

import numpy as np

from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.shares import least_counts
from torchbandit.study.modelling import Fitted
from torchbandit.study.question import Question

# One trial in so many repeats a leader, which ties the batch to the earlier ones; more in the last batch.
OVERLAP, CONFIRMATION = 16, 8
FEWEST_REPEATS, MOST_LEADERS = 2, 8


def checks(facts: Facts, model: Fitted, size: int, room: np.ndarray) -> np.ndarray:
    """A repeat `[K]` of the candidates whose only word is a wild value that would make them the best."""
    counts = np.zeros_like(room)
    counts[np.setdiff1d(model.wild["candidate"], model.used["candidate"])[: size // 2]] = 1
    return np.minimum(counts, room)


def repeats(
    facts: Facts, model: Fitted, question: Question | None, size: int, room: np.ndarray
) -> np.ndarray:
    """Repeats `[K]` of the leaders, for a batch of `size`. To earn the most, only of the first."""
    counts = np.zeros_like(room)
    tried = np.flatnonzero((facts.per_candidate(model.used) > 0) & (room > 0))
    if not len(tried) or not model.posterior.identified:
        return counts
    for_best = facts.settings.objective == "best"
    one_in = CONFIRMATION if for_best and facts.batches_left == 1 else OVERLAP
    total = min(max(FEWEST_REPEATS, size // one_in), size // 4)
    worth = question.worth if question else model.posterior.means()[0].numpy()
    order = np.argsort(-worth[tried], kind="stable")
    if (top := facts.settings.top) > 1:
        # Of several winners, it is the last ones and their nearest rivals that are in doubt.
        order = order[np.argsort(abs(np.arange(len(order)) - top + 0.6))]
    leaders = tried[order[: max(2, min(total, MOST_LEADERS, len(tried) // 3)) if for_best else 1]]
    counts[leaders] = (total + np.arange(len(leaders))[::-1]) // len(leaders)
    return np.minimum(counts, room)


def with_shares(facts: Facts, counts: np.ndarray, eligible: np.ndarray) -> np.ndarray:
    """`counts` `[K]`, with the controls' shares and the floor taken from the others in proportion."""
    size = int(counts.sum())
    least = least_counts(facts, size, eligible)
    if (counts >= least).all():
        return counts
    if least.sum() >= size:
        return _rounded(least / least.sum() * size, size)
    is_raised = counts <= least
    while True:
        free = counts * ~is_raised / counts[~is_raised].sum() * (size - least[is_raised].sum())
        if not (short := ~is_raised & (free < least)).any():
            return least + _rounded((free - least) * ~is_raised, size - int(least.sum()))
        is_raised |= short


def _rounded(shares: np.ndarray, size: int) -> np.ndarray:
    counts = shares.astype(np.int64)
    counts[np.argsort(counts - shares, kind="stable")[: size - counts.sum()]] += 1
    return counts
