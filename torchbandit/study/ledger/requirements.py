"""Limits on other outcomes than the reward, such as purity>=95. Their text is parsed, never evaluated."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from torchbandit.tables.cells import clean, key, shown
from torchbandit.tables.numbers import Reading, read_number
from torchbandit.tables.table import LARGEST_NUMBER

MOST_REQUIREMENTS = 20
AT_MOST, AT_LEAST = ("<=", "=<", "\u2264", "<"), (">=", "=>", "\u2265", ">")
_COMPARISON = re.compile(rf"\s*({'|'.join(AT_MOST + AT_LEAST)})\s*")
_TAKEN = {"trial", "run", "reward", "count", "share", "mean", "sum", "sd", "id"}


@dataclass(frozen=True)
class Requirement:
    """The mean of the column `name` must lie from `low` to `high`. Studies store these fields.

    Attributes:
        percent: whether the limits were typed with a % sign, which does not change their numbers.
    """

    name: str
    low: float | None = None
    high: float | None = None
    percent: bool = False

    def ends(self, of_rates: bool = False) -> tuple[float, float]:
        """The limits, with infinities for open ends; as fractions, if they are `of_rates` of 0 or 1."""
        scale = 100 if of_rates and self.percent else 1
        low = -math.inf if self.low is None else self.low / scale
        high = math.inf if self.high is None else self.high / scale
        # No rate can be shown to be exactly 0 or 1, so toxic<=0 asks for a flag that is mostly off.
        if of_rates and (self.low is None or self.high is None):
            return 0.5 if low in (0, 1) else low, 0.5 if high in (0, 1) else high
        return low, high

    def __str__(self) -> str:
        low, high = (f"{end:.12g}{'%' * self.percent}" for end in (self.low or 0, self.high or 0))
        if self.low is None or self.high is None:
            return f"{self.name} <= {high}" if self.low is None else f"{self.name} >= {low}"
        return f"{low} <= {self.name} <= {high}"


def parse_requirements(texts: str | Iterable[str] | None) -> list[Requirement]:
    """One for each column that the `texts` name."""
    listed = texts if isinstance(texts, Iterable) and not isinstance(texts, str) else [texts]
    found: dict[str, Requirement] = {}
    for text in (text for text in listed if text is not None):
        for new in _parsed(text):
            if key(new.name) in _TAKEN:
                raise ValueError(
                    f"`require` limits another measured column, and plans have their own {new.name}; "
                    "give that column another name"
                )
            found[key(new.name)] = _joined(found.get(key(new.name), new), new)
    if len(found) > MOST_REQUIREMENTS:
        raise ValueError(f"`require` names {len(found)} columns, and the limit is {MOST_REQUIREMENTS}")
    return [*found.values()]


def _parsed(text: object) -> Iterator[Requirement]:
    wrong = ValueError(
        f'`require` takes a column and a limit in quotes, as in "purity>=95" or "6<=pH<=8", '
        f"not {shown(str(text))}"
    )
    if not isinstance(text, str):
        raise wrong
    parts = re.split(r"\s+and\s+", clean(text), flags=re.IGNORECASE)
    for part in parts if all(map(_COMPARISON.search, parts)) else [clean(text)]:
        words = _COMPARISON.split(part)
        if len(words) not in (3, 5):
            raise wrong
        place = 2 if len(words) == 5 or read_number(words[0]) else 0
        name = " ".join(words[place].split())
        if not name or read_number(name) or "=" in name:
            raise wrong
        for side in (side for side in (-1, 1) if 0 <= place + side < len(words)):
            if (limit := read_number(words[place + 2 * side])) is None:
                raise wrong
            yield _one_sided(name, limit, is_high=(words[place + side] in AT_MOST) == (side > 0))


def _one_sided(name: str, limit: Reading, is_high: bool) -> Requirement:
    if limit.unclear and limit.mark == ",":
        raise ValueError(f"in the limit on {name}, a comma may mark decimals or thousands; write it without")
    if abs(limit.value) > LARGEST_NUMBER:
        raise ValueError(f"the limit on {name} is too large; use larger units")
    return Requirement(
        name, None if is_high else limit.value, limit.value if is_high else None, limit.percent
    )


def _joined(old: Requirement, new: Requirement) -> Requirement:
    if old.percent != new.percent:
        raise ValueError(f"give every limit on {old.name} a % sign, or none")
    lows, highs = zip(old.ends(), new.ends(), strict=True)
    low, high = max(lows), min(highs)
    if low >= high:
        raise ValueError(f"the limits on {old.name} leave no room, from {low:g} to {high:g}; widen them")
    return replace(old, low=low if low > -math.inf else None, high=high if high < math.inf else None)
