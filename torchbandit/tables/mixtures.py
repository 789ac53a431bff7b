"""Columns that share out a fixed total, such as the parts of a blend."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

# Up to this many columns, any of them may make a mixture; beyond it, only neighbours.
_MOST_TO_COMBINE = 12
_SAMPLE = 24
# Three thirds typed as 0.33 miss their total by 1%, and six sixths as 0.17 by 2%.
_MOST_ERROR = 0.021


class Mixture(NamedTuple):
    """Columns that sum to `total` in every row; if `rounded`, only up to the digits that were typed."""

    names: tuple[str, ...]
    total: float
    rounded: bool


def find_mixtures(values: Mapping[str, np.ndarray]) -> list[Mixture]:
    """The mixtures among the columns of numbers. No column is in two."""
    shares = {
        name: column
        for name, column in values.items()
        if column.dtype != object and len(column) > 2 and 0 <= column.min() < column.max()
    }
    if len(shares) < 2:
        return []
    names, count = [*shares], len(next(iter(shares.values())))
    some = np.random.default_rng(0).choice(count, min(count, _SAMPLE), replace=False)
    groups = _steady_groups(np.array([column[some] for column in shares.values()]))
    found: list[Mixture] = []
    taken: set[int] = set()
    for group in groups:
        if taken.isdisjoint(group) and (mixture := _as_mixture({names[i]: shares[names[i]] for i in group})):
            found.append(mixture)
            taken.update(group)
    return found


def without_rounding(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """`values` with mixtures scaled to their totals. A model would take the rounding for one more factor."""
    exact = dict(values)
    for names, total, rounded in find_mixtures(values):
        if rounded:
            scale = total / sum(values[name] for name in names)
            exact |= {name: values[name] * scale for name in names}
    return exact


def _steady_groups(sample: np.ndarray) -> Iterator[tuple[int, ...]]:
    """Groups of the columns `sample` `[columns, rows]` whose sum hardly varies, the steadiest first."""

    def variation(sums: np.ndarray) -> np.ndarray:
        return np.ptp(sums, axis=1) / sums.max(1).clip(1e-300)

    count, steady = len(sample), []
    # Sums can miss their total on either side.
    most = 2 * _MOST_ERROR
    if count <= _MOST_TO_COMBINE:
        for size in range(2, count + 1):
            groups = np.array([*combinations(range(count), size)])
            spread = variation(sample[groups].sum(1))
            steady += [(spread[i], tuple(groups[i])) for i in np.flatnonzero(spread <= most)]
    else:
        for start in range(count - 1):
            spread = variation(sample[start:].cumsum(0)[1:])
            if spread[best := int(spread.round(12).argmin())] <= most:
                steady.append((spread[best], tuple(range(start, start + best + 2))))
    # Columns such as a year hardly vary, and so make many groups that are no mixtures.
    ranked = sorted(steady, key=lambda entry: (round(entry[0], 12), len(entry[1])))
    return (group for _, group in ranked[:20])


def _as_mixture(columns: Mapping[str, np.ndarray]) -> Mixture | None:
    sums = sum(columns.values(), np.zeros(1))
    if np.ptp(sums) <= 1e-14 * sums.max():
        return Mixture(tuple(columns), float(sums[0]), False)
    roundest = [float(f"{np.median(sums):.{digits}g}") for digits in (1, 2, 3)]
    for total in dict.fromkeys(roundest):
        errors = abs(sums - total)
        smallest_range = min(np.ptp(column) for column in columns.values())
        if errors.max() <= min(_MOST_ERROR * total, smallest_range / 5):
            off = errors > 1e-6 * total
            rows = np.column_stack([column[off] for column in columns.values()])
            if (errors[off] < 0.999 * _most_rounding(rows)).all():
                return Mixture(tuple(columns), total, True)
    return None


def _most_rounding(rows: np.ndarray) -> np.ndarray:
    """How far rounding can have moved each row's sum `[rows]`: half a last digit for each part."""
    steps = np.zeros(rows.shape)
    for decimals in range(7, -1, -1):
        steps[abs(rows - rows.round(decimals)) < 1e-12] = 10.0**-decimals
    # Beside 0.49, 0.5 stands for 0.50; beside 0.0833, 0.667 has all its digits.
    steps = np.where(rows < 10 * steps, steps.min(1, keepdims=True), steps)
    return steps.sum(1) / 2
