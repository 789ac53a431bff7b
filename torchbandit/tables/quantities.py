"""What people write around a number or in its place: units, a ± part, detection limits, truth values."""

import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbandit.tables.numbers import is_missing, read_number, read_numbers
from torchbandit.tables.units import Unit, converts, find_unit

# As spreadsheets write them in English, German, French, Spanish, Italian, Portuguese and Dutch.
TRUTHS = dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero", "verdadeiro", "waar", "yes", "y"), "1")
TRUTHS |= dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar", "no", "n"), "0")
_HAS_DIGIT_EARLY = re.compile(r"[\W_]{0,4}\d")
_UNIT = re.compile(r"(.*[0-9])( [^\W\d][^\s\d]*| ?° ?[CF]?|[\u2103\u2109]|[^\W\d]+(?:/[^\W\d]+)?)")
_SPREAD = re.compile(
    r"\(?(.+?) ?(?:±|\+ ?/ ?[-\u2212]|\+-) ?[0-9.,]*[0-9](?:[eE][+-]?[0-9]+)?\)?( ?[^\d()]*)"
)
_BOUND = re.compile(r"(?:[<>]=?|[\u2264\u2265\uff1c\uff1e]) ?(.+)")
_UNDETECTED = re.compile(
    r"n[./]? ?[dq]\.?|b\.?d\.?l?\.?|b[lq]{2}|traces?|(not |non-?|un)detect(ed|able)?|below detection( limit)?"
    r"|([<>] ?|below |above |b)?([lu]?lo[dq]|m?dl)",
    re.IGNORECASE,
)
_RANGE = re.compile(r"[0-9.,]+ ?(?:[-\u2013\u2014]|to) ?<?[0-9.,]+\D*|[0-9.,]+ ?\+\D*")


class Quantity(NamedTuple):
    """A cell such as 12.3 ± 0.4 mg.

    Attributes:
        number: its number, as typed.
        spread: whether a ± part followed.
        label_like: whether the unit is one letter without a space, as in 30s, but also in the label 1g.
    """

    number: str
    unit: str = ""
    spread: bool = False
    label_like: bool = False


def read_quantity(cell: str) -> Quantity | None:
    if len(cell) >= 60 or not _HAS_DIGIT_EARLY.match(cell):
        return None
    if ("±" in cell or "+" in cell) and (spread := _SPREAD.fullmatch(cell)):
        value = read_quantity(spread[1])
        # A closing % may be a relative error, so it says nothing of the value.
        if value and not value.unit and spread[2].strip() not in ("", "%"):
            value = read_quantity(spread[1] + spread[2])
        return value._replace(spread=True) if value else None
    if (match := _UNIT.fullmatch(cell)) and read_number(match[1]):
        label_like = len(match[2]) == 1 and match[2].isalpha()
        return Quantity(match[1], match[2].strip(), label_like=label_like)
    return Quantity(cell) if read_number(cell) else None


def is_limit(cell: str) -> bool:
    """Whether a cell says that its value could not be measured, as <0.1 and n.d. do."""
    bound = _BOUND.fullmatch(cell)
    return bool(_UNDETECTED.fullmatch(cell) or (bound and read_quantity(bound[1])))


def is_measure(cell: str) -> bool:
    """Whether a cell, taken alone, is a number with at most a ± part and a known unit."""
    quantity = read_quantity(cell)
    return bool(quantity and (not quantity.unit or find_unit(quantity.unit)))


def numeric_unit(cells: np.ndarray) -> str | None:
    """None unless a column is meant as numbers; then the unit to read them in, or ''."""
    codes, distinct = pd.factorize(cells)
    counts, values = np.bincount(codes), read_numbers(distinct)["value"]
    words = np.isnan(values)
    plain, zeros = int(counts[~words].sum()), int(counts[values == 0].sum())
    units: Counter[str] = Counter()
    lettered: dict[Quantity, int] = {}
    others: dict[str, int] = {}
    for cell, count in zip(distinct[words].tolist(), counts[words].tolist(), strict=True):
        if not (quantity := read_quantity(cell)):
            if not is_missing(cell):
                others[cell] = count
        elif quantity.label_like:
            lettered[quantity] = lettered.get(quantity, 0) + count
        elif quantity.unit:
            units[quantity.unit] += count
        else:
            plain += count
    total = plain + units.total() + sum(lettered.values()) + sum(others.values())
    if (units or not others) and _letters_are_units(lettered, units):
        for quantity, count in lettered.items():
            units[quantity.unit] += count
    unit, with_unit = _main_unit(units)
    # Limits are no evidence against a column of numbers, where they are then refused.
    if plain + with_unit and not _are_bins(others):
        total -= sum(count for cell, count in others.items() if is_limit(cell))
    if with_unit > plain - zeros and 2 * (plain + with_unit) > total:
        return unit
    return "" if plain and 2 * plain >= total else None


def _are_bins(cells: Collection[str]) -> bool:
    """Whether there is a range such as 18-65, or a bound with both sides, as in <5 and >5."""
    bounds = [(bound[1], cell[0] in "<\u2264\uff1c") for cell in cells if (bound := _BOUND.fullmatch(cell))]
    return any(map(_RANGE.fullmatch, cells)) or len({*bounds}) > len({value for value, _ in bounds})


def _letters_are_units(lettered: dict[Quantity, int], units: Counter[str]) -> bool:
    """30s and 90s are amounts, and so is 1g beside 500mg. 1g, 1h and 2a are labels, as are 1A and 2A."""
    letters = {quantity.unit for quantity in lettered}
    if not all(map(find_unit, letters)):
        return False
    if any(map(find_unit, units)):
        return True
    one_kind = all(converts(letter, min(letters)) for letter in letters)
    return one_kind and letters <= {*"sghdmLlMKVW"} and len({quantity.number for quantity in lettered}) > 1


def _main_unit(units: Counter[str]) -> tuple[str, int]:
    """The commonest unit, or on a tie the smallest, and how many cells are amounts like it."""
    known = {name: unit for name in units if (unit := find_unit(name))}
    # 3 A and 4 B are labels, although both letters name units.
    labels = all(re.fullmatch("[A-Z]", name) for name in units) and not all(
        converts(name, min(units)) for name in units
    )
    if known and not labels and 2 * sum(units[name] for name in known) >= units.total():
        return max(known, key=lambda name: (units[name], -_coarseness(known[name]))), units.total()
    return units.most_common(1)[0] if units else ("", 0)


def _coarseness(unit: Unit) -> float:
    return abs(unit.zero - 273.15) if unit.kind == "temperature" else unit.size
