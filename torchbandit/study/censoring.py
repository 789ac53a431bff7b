"""Results that are limits, such as <0.1, as the Gaussian readings that a model can take."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.oddities import possible

_PASSES = 30
# A reading is revised if it leaves its candidate within this many sd of the wrong side of the limit.
_SAFE = 1.3


@dataclass(frozen=True)
class Readings:
    """`rows` of results without limits.

    A candidate whose results all lie beyond one side is `vague`: it has one row, at its `places`, with a
    further variance, and its reward lies from `low` to `high`. All five are `[n]`.
    """

    rows: np.ndarray
    places: np.ndarray
    variances: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def vague(self) -> np.ndarray:
        return self.rows["candidate"][self.places]

    def revised(self, means: np.ndarray, variances: np.ndarray, noise: float) -> "Readings | None":
        """One step of expectation propagation, from a fit's beliefs `[n]`; None if they heed the limits."""
        margins = np.minimum(means - self.low, self.high - means) / np.sqrt(variances)
        if (margins > _SAFE).all():
            return None
        own, values = self.variances + noise, self.rows["mean"][self.places]
        # What all other results say, and that within the limit.
        spreads = 1 / np.maximum(1 / variances - 1 / own, 0.1 / variances)
        centres = means + (means - values) * spreads / own
        inside, narrower = _within(centres, np.sqrt(spreads), self.low, self.high)
        own = 1 / np.maximum(1 / narrower - 1 / spreads, 1 / own)
        rows = self.rows.copy()
        rows["mean"][self.places] = (inside + (inside - centres) * own / spreads).clip(self.low, self.high)
        return replace(self, rows=rows, variances=np.maximum(own - noise, 1e-3 * own))


def readings(facts: Facts, rows: np.ndarray) -> Readings:
    """Each limit among the observed `rows` becomes the value that is to be expected beyond it."""
    if not (is_limit := rows["side"] != 0).any():
        return Readings(rows, np.zeros(0, int), *np.zeros((3, 0)))
    rows, which, (least, most) = rows.copy(), rows["candidate"], possible(facts)
    # Below a limit of detection lies 0, unless results have been negative.
    least = max(least, 0.0) if (rows["mean"] >= 0).all() and (rows["mean"][is_limit] > 0).all() else least
    low = np.where(rows["side"] < 0, np.minimum(least, rows["mean"]), rows["mean"])
    high = np.where(rows["side"] > 0, np.maximum(most, rows["mean"]), rows["mean"])
    is_vague = abs(np.bincount(which, rows["side"]))[which] == np.bincount(which)[which]

    # Where a candidate has other results, they say how far beyond; otherwise all candidates' do.
    rows["mean"], variances = _filled_in(rows["mean"], np.zeros_like(which), low, high)
    if (is_limit & ~is_vague).any():
        some = ~is_vague
        rows["mean"][some], _ = _filled_in(rows["mean"][some], which[some], low[some], high[some])
    rows["sd"][is_limit] = np.nan
    order = np.lexsort((-rows["side"] * rows["mean"], which))
    tightest = np.isin(np.arange(len(rows)), order[np.unique(which[order], return_index=True)[1]])
    kept = ~is_vague | tightest
    # Results that all lie between 0 and a limit are steady, however noisy larger ones are.
    steady = is_vague & (high - low < math.inf) & (np.bincount(which)[which] > 1)
    rows["count"][steady] = np.bincount(which, rows["count"])[which][steady]
    rows["sd"][steady] = np.sqrt(variances[steady])
    places = np.flatnonzero(is_vague[kept])
    return Readings(rows[kept], places, *(part[kept][places] for part in (variances, low, high)))


def _filled_in(
    values: np.ndarray, groups: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances of `values` from `low` to `high`, by EM on a mean for each group and one sd."""
    values, variances, is_open = values.copy(), np.zeros(len(values)), low < high
    sizes = np.bincount(groups)
    least = 1e-3 * (np.ptp(values) or abs(values).max() or 1)
    for _ in range(_PASSES):
        centres = (np.bincount(groups, values) / sizes.clip(1))[groups]
        scatter = ((values - centres) ** 2).sum() + variances.sum()
        spread = max(least, math.sqrt(scatter / max(1, len(values) - np.count_nonzero(sizes))))
        values[is_open], variances[is_open] = _within(centres[is_open], spread, low[is_open], high[is_open])
    return values, variances


def _within(
    centres: np.ndarray, spreads: np.ndarray | float, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of Gaussians that are cut to lie from `low` to `high`."""
    near, far = (low - centres) / spreads, (high - centres) / spreads
    # Mirrored into the lower tail, where chances keep their digits.
    sign = np.where(near > -far, -1.0, 1.0)
    near, far = np.sort([sign * near, sign * far], 0)
    far = far.clip(-1e3, 40)
    near = near.clip(-2e3, far - 1e-4)
    below, up_to = torch.special.log_ndtr(torch.from_numpy(np.array([near, far]))).numpy()
    chance = up_to + np.log(-np.expm1(below - up_to))
    first, second = (np.exp(-(end**2) / 2 - chance) / math.sqrt(2 * math.pi) for end in (near, far))
    variances = (1 + near * first - far * second - (first - second) ** 2).clip(1e-9, (far - near) ** 2 / 12)
    return (centres + sign * spreads * (first - second)).clip(low, high), variances * spreads**2
