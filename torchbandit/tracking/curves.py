"""Means over runs, with their standard errors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

# Bands reach this many standard errors to each side: about 95%.
BAND = 2


@dataclass(frozen=True)
class Curve:
    """A mean against rounds; `rounds`, `mean` and `error` are `[P]`."""

    label: str
    rounds: np.ndarray
    mean: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, label: str, rounds: Any, values: Any) -> "Curve":
        """From `values` `[runs, P]`, or `[P]` for one run."""
        return cls(label, as_array(rounds), *mean_and_error(np.atleast_2d(as_array(values))))


def as_array(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if hasattr(values, "detach") else np.asarray(values)


def mean_and_error(values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis, of runs. The standard error of a single run is given as 0."""
    values = np.atleast_1d(as_array(values))
    return values.mean(0), values.std(0) / np.sqrt(max(1, len(values) - 1))


def with_error(values: Any) -> str:
    """The mean of `values` `[runs]`, with its standard error if there is one, to about three digits."""
    mean, error = map(float, mean_and_error(values))
    places = max(0, 2 - math.floor(math.log10(abs(mean)))) if mean else 0
    style = f",.{places}f" if places < 8 and abs(mean) < 1e15 else ".2e"
    # The plain sign survives consoles that are not UTF-8.
    return f"{mean:{style}} +/- {error:{style}}" if error else f"{mean:{style}}"
