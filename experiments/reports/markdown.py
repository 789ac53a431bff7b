"""Tables of means with their standard errors."""

from collections.abc import Iterable, Sequence

import numpy as np


def standard_error(values: np.ndarray) -> np.ndarray:
    """Of the mean over the last axis."""
    return values.std(-1, ddof=1) / np.sqrt(values.shape[-1])


def geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def ratio(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float]:
    """The geometric mean over settings of the ratio of means, and its standard error, for `[settings, runs]`.

    Run i of two settings shares its random streams, so errors are pooled by run, not by setting.
    """
    value = geometric_mean(ours.mean(-1) / theirs.mean(-1))
    influence = ours / ours.mean(-1, keepdims=True) - theirs / theirs.mean(-1, keepdims=True)
    return value, float(value * standard_error(influence.mean(0)))


def mean_and_error(values: np.ndarray, digits: int) -> str:
    return f"{values.mean():,.{digits}f} ± {standard_error(values):,.{digits}f}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> str:
    """The first `labels` columns are text, and the others numbers."""
    rule = [*["---"] * labels, *["--:"] * (len(header) - labels)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
