"""Columns in which only some numbers are percentages."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from torchbandit.tables.numbers import read_numbers


def may_be_fractions(values: np.ndarray, percent: np.ndarray) -> np.ndarray:
    """Which `values` without a % sign could be fractions: 0.62 beside 45% could, and 62 could not."""
    bare = ~percent & (abs(values) > 0)
    if (abs(values[bare]) <= 1).all():
        return bare
    return _fits_as_fraction(values, percent) & (abs(values) <= max(2, abs(values[percent]).max() / 50))


def on_stored_scale(cells: np.ndarray, stored: Collection[str]) -> np.ndarray | None:
    """A workbook's column as percentages throughout, if some cells merely lack the others' format.

    Args:
        stored: the cells that hold a fraction, and only show a percentage.
    """
    codes, distinct = pd.factorize(cells)
    signed = [cell for cell in distinct if cell.endswith("%")]
    if not signed or not all(cell in stored for cell in signed):
        return None
    readings = read_numbers(distinct)
    values, percent = readings["value"], readings["percent"]
    bare = ~percent & (abs(values) > 0)
    if not (may_be_fractions(values, percent).any() and _fits_as_fraction(values, percent)[bare].all()):
        return None
    distinct[bare] = [f"{100 * value:.15g}%" for value in values[bare]]
    return distinct[codes]


def _fits_as_fraction(values: np.ndarray, percent: np.ndarray) -> np.ndarray:
    """Which numbers without a sign come no further from the percentages when multiplied by 100."""
    sizes = abs(values)
    # Zeros have no scale; beside them alone, anything from 1% to 100% is likely.
    shown = sizes[percent & (sizes > 0)] if sizes[percent].any() else np.array([1.0, 100.0])
    digits = np.log10(np.where(sizes > 0, sizes, np.nan))
    low, high = np.log10(shown.min()), np.log10(shown.max())
    return ~percent & (abs(digits + 2 - (digits + 2).clip(low, high)) <= abs(digits - digits.clip(low, high)))
