"""What results show that a model of their means would miss: wild values, failures, and repeats that agree."""

import numpy as np

from torchbandit.study.ledger.facts import Facts

# Gaps, in ranges of the other values, that set a value apart: for a note or where its own repeats
# contradict it; where nothing else speaks of it; and where the other values are few.
FAR, WILD, WILD_AMONG_FEW = 2, 20, 200
ENOUGH_VALUES, FEWEST_VALUES = 8, 4
# Failures or agreements count as no accident once their chance is below this.
ACCIDENT = 0.05


def bulk(values: np.ndarray, gap: float = FAR) -> tuple[float, float]:
    """The range of `values` without a few at either end that a `gap` of so many ranges sets apart."""
    values, repeats = np.unique(values, return_counts=True)
    gap, few = gap if len(values) >= ENOUGH_VALUES else WILD_AMONG_FEW, max(2, len(values) // 20)
    for _ in range(2):
        last = np.arange(max(FEWEST_VALUES - 2, len(values) - 1 - few), len(values) - 1)
        apart = values[last + 1] - values[last] > gap * (values[last] - values[0])
        apart &= repeats.sum() - repeats.cumsum()[last] <= few
        kept = slice(last[apart][0] + 1 if apart.any() else None)
        # Negated, so that the second pass trims the other end and turns them back.
        values, repeats = -values[kept][::-1], repeats[kept][::-1]
    return values[0], values[-1]


def wild(facts: Facts) -> np.ndarray:
    """The observed rows to set aside, as a mask. Repeats that bear a far value out bring it back."""
    rows = facts.observed
    if facts.binary:
        return np.zeros(len(rows), bool)
    values, which = rows["mean"], rows["candidate"]

    def outside(low: float, high: float) -> np.ndarray:
        return (values < low) | (values > high)

    ends = bulk(values)
    far = outside(*ends)
    against, alike = (np.bincount(which, part)[which] for part in (~far, far))
    doubted = far & (against >= alike) | outside(*bulk(values, WILD)) & (alike == 1)
    # A total with a small spread is many results that agree. One wild replicate shows as a large one.
    doubted &= ~(2 * rows["sd"] / np.sqrt(rows["count"]) < abs(values - values.clip(*ends))) | (
        rows["count"] == 1
    )
    low, high = facts.settings.possible
    impossible = outside(low - (high - low) / 2, high + (high - low) / 2)
    return doubted if impossible.all() else doubted | impossible


def always_failing(facts: Facts) -> np.ndarray:
    """The active candidates `[K]` whose trials all failed, more often than failures elsewhere explain."""
    trials, results = facts.per_candidate(facts.current), facts.per_candidate(facts.observed)
    elsewhere = (trials.sum() - results.sum() - trials + 1) / (trials.sum() - trials + 2)
    suspect = (results == 0) & (trials >= 2) & facts.active
    failing = suspect & (elsewhere.clip(0, 1) ** trials < ACCIDENT)
    return failing if (facts.active & ~failing).any() else np.zeros_like(failing)


def repeats_agree(rows: np.ndarray) -> bool:
    """Whether all repeats among observed `rows` gave the very same value, and hardly by accident."""
    _, first, group = np.unique(rows["candidate"], return_index=True, return_inverse=True)
    values, is_total = rows["mean"][first], rows["count"] > 1
    if (rows["mean"] != values[group]).any() or (rows["sd"][is_total] != 0).any():
        return False
    _, value, sharing = np.unique(values, return_inverse=True, return_counts=True)
    repeats = np.bincount(group, rows["count"]) - 1
    # Zeros and ones, or a few grades, agree by luck all the time.
    return len(sharing) > 2 and repeats @ np.log(sharing[value] / len(values)) < np.log(ACCIDENT / 5)
