"""Checks of plain options. Each error names the option and what it accepts. Needs no torch."""

import math
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Real
from typing import Any


def whole(name: str, value: Any, low: int = 1, high: int = 10**15) -> int:
    """Return `value` as an int in [low, high]. Whole floats such as 1e5 are accepted."""
    if not (_is_number(value) and low <= value <= high and value == int(value)):
        raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float in [low, high]."""
    value = _plain(value)
    if not (_is_number(value) and low <= value <= high):
        span = f" from {low:g} to {high:g}" if high < math.inf else f" of at least {low:g}"
        raise ValueError(f"{name} must be a finite number{span if low > -math.inf else ''}, not {value!r}")
    return float(value)


def positive(name: str, value: Any, high: float = math.inf) -> float:
    """Return `value` as a finite float in (0, high]."""
    value = _plain(value)
    if not (_is_number(value) and 0 < value <= high):
        limit = f" and at most {high:g}" if high < math.inf else ""
        raise ValueError(f"{name} must be a finite number above 0{limit}, not {value!r}")
    return float(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} cannot be {value!r}; {suggest(value, choices)}")
    return value


def suggest(value: Any, choices: Iterable[str], most: int = 30) -> str:
    """The end of an error message: the nearest choice, then the valid ones."""
    names = list(choices)
    nearest = get_close_matches(str(value), names, n=1)
    listed = ", ".join(names[:most]) + (", ..." if len(names) > most else "")
    return (f"did you mean {nearest[0]!r}? Choose" if nearest else "choose") + f" from: {listed}"


def _plain(value: Any) -> Any:
    """The number in a tensor or array without axes."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and -math.inf < value < math.inf
