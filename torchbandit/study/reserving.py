"""Trials that a batch gets whatever its policy thinks, because they guard against a wrong model."""

import numpy as np

from torchbandit.study.ledger.facts import Facts
from torchbandit.study.modelling import Fitted

# One trial in so many repeats a leader, which ties the batch to the earlier ones; more in the last batch.
OVERLAP, CONFIRMATION = 16, 8
FEWEST_REPEATS, MOST_LEADERS = 2, 8


def checks(facts: Facts, model: Fitted, size: int, room: np.ndarray) -> np.ndarray:
    """A repeat `[K]` of the candidates whose only word is a wild value that would make them the best."""
    counts = np.zeros_like(room)
    counts[np.setdiff1d(model.wild["candidate"], model.used["candidate"])[: size // 2]] = 1
    return np.minimum(counts, room)


def repeats(facts: Facts, model: Fitted, size: int, room: np.ndarray) -> np.ndarray:
    """Repeats `[K]` of the leaders, for a batch of `size`. To earn the most, only of the first."""
    counts = np.zeros_like(room)
    tried = np.flatnonzero((facts.per_candidate(model.used) > 0) & (room > 0))
    if not len(tried) or not model.posterior.identified:
        return counts
    for_best = facts.settings.objective == "best"
    one_in = CONFIRMATION if for_best and facts.batches_left == 1 else OVERLAP
    total = min(max(FEWEST_REPEATS, size // one_in), size // 4)
    order = np.argsort(-model.posterior.means()[0].numpy()[tried], kind="stable")
    leaders = tried[order[: max(2, min(total, MOST_LEADERS, len(tried) // 3)) if for_best else 1]]
    counts[leaders] = (total + np.arange(len(leaders))[::-1]) // len(leaders)
    return np.minimum(counts, room)
