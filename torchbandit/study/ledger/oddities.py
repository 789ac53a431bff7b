"""What results show that a model of their means would miss: wild values, failures, and repeats that agree."""

import numpy as np
import pandas as pd

from torchbandit.study.ledger.facts import Facts

# Gaps, in ranges of the other values, that set a value apart: for a note or where its own repeats
# contradict it; where nothing else speaks of it; and where the other values are few.
FAR, WILD, WILD_AMONG_FEW = 2, 20, 200
ENOUGH_VALUES, FEWEST_VALUES = 8, 4
# More far values than this are a tail of the results, such as timeouts, and count in full.
MOST_FAR = 2
# Bounds are set aside if this share of the results lies beyond them by this share of their range.
CONTRADICTING, BEYOND = 0.2, 0.25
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


def possible(facts: Facts) -> tuple[float, float]:
    """The study's bounds; or none, if its results plainly contradict them."""
    (low, high), values = facts.settings.possible, facts.observed["mean"]
    if len(values):
        margin = BEYOND * (high - low if high - low < np.inf else np.ptp(values))
        if ((values < low - margin) | (values > high + margin)).sum() > max(1, CONTRADICTING * len(values)):
            return -np.inf, np.inf
    return low, high


def wild(facts: Facts) -> np.ndarray:
    """The observed rows that are too odd to take as they are, as a mask. A far repeat bears a value out."""
    rows = facts.observed
    if facts.binary:
        return np.zeros(len(rows), bool)
    values, which = rows["mean"], rows["candidate"]

    def outside(low: float, high: float) -> np.ndarray:
        return (values < low) | (values > high)

    # A blank or a standard is meant to lie far from the rest.
    is_reference = facts.candidates.is_reference[which]
    usual = values if is_reference.all() else values[~is_reference]
    ends = bulk(usual)
    far = outside(*ends) & ~is_reference
    against, alike = (np.bincount(which, part)[which] for part in (~far, far))
    contradicted = far & (against > 0) & (far.sum() <= MOST_FAR)
    doubted = (contradicted | outside(*bulk(usual, WILD))) & (alike == 1) & ~is_reference
    # A total with a small spread is many results that agree. One wild replicate shows as a large one.
    agrees = 2 * rows["sd"] / np.sqrt(rows["count"]) < abs(values - values.clip(*ends))
    doubted &= ~agrees | (rows["count"] == 1)
    low, high = possible(facts)
    doubted |= outside(low - (high - low) / 2, high + (high - low) / 2)
    if is_reference.any():
        doubted[is_reference] = _odd_among_their_own(rows[is_reference], ends[1] - ends[0])
    return doubted & ~doubted.all()


def _odd_among_their_own(rows: np.ndarray, span: float) -> np.ndarray:
    """The `rows` of references that lie many a `span` from most of three or more results of their own."""
    own = pd.Series(rows["mean"]).groupby(rows["candidate"])
    gaps = abs(rows["mean"] - own.transform("median").to_numpy())
    return (own.transform("size").to_numpy() > 2) & (gaps > FAR * span) & (span > 0)


def tamed(facts: Facts, is_wild: np.ndarray) -> np.ndarray:
    """The observed rows without the wild ones. A bad one that is a candidate's only word is toned down."""
    rows, sign = facts.observed.copy(), facts.settings.sign
    if not is_wild.any():
        return rows
    others = sign * rows["mean"][~is_wild]
    worst = others.min() - FAR * np.ptp(others)
    is_alone = ~np.isin(rows["candidate"], rows["candidate"][~is_wild])
    bad = is_wild & (sign * rows["mean"] < worst) & is_alone
    rows["mean"][bad], rows["sd"][bad] = sign * worst, np.nan
    if facts.settings.target is not None:
        # Far too much is as bad as far too little.
        too_high = is_wild & (rows["mean"] > others.max() + FAR * np.ptp(others)) & is_alone
        rows["mean"][too_high], rows["sd"][too_high] = others.max() + FAR * np.ptp(others), np.nan
        bad |= too_high
    return rows[~is_wild | bad]


def blanks(facts: Facts, rows: np.ndarray) -> np.ndarray:
    """The references `[K]`, and the controls whose every result among `rows` is a 0 that others exceed."""
    is_alive = facts.per_candidate(rows[(rows["mean"] != 0) | (rows["sd"] > 0)]) > 0
    is_dead = facts.is_control & ~is_alive & (facts.per_candidate(rows) > 0) & (rows["mean"] >= 0).all()
    return facts.candidates.is_reference | (is_dead & is_alive.any())


def two_outcomes(facts: Facts, rows: np.ndarray) -> tuple[float, float] | None:
    """The two values that every trial of the observed `rows` has one of, such as 0 and 1, in any units."""
    if facts.binary:
        return 0.0, 1.0
    values = np.unique(rows["mean"])
    if len(values) != 2 or (rows["count"] > 1).any() or rows["side"].any():
        return None
    # Two candidates, each always the same, are rather free of noise.
    return tuple(values.tolist()) if len(np.unique(rows[["candidate", "mean"]])) > 2 else None


def always_failing(facts: Facts) -> np.ndarray:
    """The active candidates `[K]` whose trials all failed, more often than others' failures explain."""
    trials, results = facts.per_candidate(facts.current), facts.per_candidate(facts.observed)
    others = trials[results > 0].sum()
    elsewhere = (others - results.sum() + 1) / (others + 2)
    failing = (results == 0) & (trials >= 2) & facts.competing & (elsewhere**trials < ACCIDENT)
    return failing if results.any() and (facts.competing & ~failing).any() else np.zeros_like(failing)


def repeats_agree(rows: np.ndarray) -> bool:
    """Whether all repeats among observed `rows` gave the very same value, and hardly by accident."""
    rows = rows[rows["side"] == 0]
    _, first, group = np.unique(rows["candidate"], return_index=True, return_inverse=True)
    values, is_total = rows["mean"][first], rows["count"] > 1
    if (rows["mean"] != values[group]).any() or (rows["sd"][is_total] != 0).any():
        return False
    _, value, sharing = np.unique(values, return_inverse=True, return_counts=True)
    repeats = np.bincount(group, rows["count"]) - 1
    # Zeros and ones, or a few grades, agree by luck all the time.
    return len(sharing) > 2 and repeats @ np.log(sharing[value] / len(values)) < np.log(ACCIDENT / 5)
