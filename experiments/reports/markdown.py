"""Tables of means with their standard errors."""

from collections.abc import Iterable, Sequence

import numpy as np


def standard_error(values: np.ndarray) -> np.ndarray:
    """Of the mean over the last axis."""
    return values.std(-1, ddof=1) / np.sqrt(values.shape[-1])


def geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def mean_and_error(values: np.ndarray, digits: int) -> str:
    return f"{values.mean():,.{digits}f} ± {standard_error(values):,.{digits}f}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    rule = ["---", *["--:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
