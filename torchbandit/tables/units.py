"""The units that are known by name, and how they convert."""

import re
from functools import lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    """A value in this unit is `size * value + zero` in the base unit of its `kind`."""

    kind: str
    size: float = 1.0
    zero: float = 0.0


_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "c": 1e-2, "d": 0.1, "h": 100.0, "k": 1e3}
_PREFIXES |= {"M": 1e6, "G": 1e9, "T": 1e12}
# Each symbol's kind, and the prefixes that it is written with.
_METRIC = {
    "g": ("mass", "pnumk"),
    "L": ("volume", "pnumcdh"),
    "l": ("volume", "pnumcdh"),
    "m": ("length", "numck"),
    "s": ("time", "pnum"),
    "mol": ("amount", "pnumk"),
    "M": ("amount/volume", "pnum"),
    "Pa": ("pressure", "hkMG"),
    "Hz": ("frequency", "kMG"),
    "V": ("voltage", "umk"),
    "A": ("current", "num"),
    "W": ("power", "umkM"),
    "J": ("energy", "mkM"),
    "N": ("force", "mk"),
    "Da": ("molar mass", "k"),
    "B": ("data", "kMGT"),
}
_SPELLED = {
    "sec secs second seconds": Unit("time"),
    "min mins minute minutes": Unit("time", 60),
    "h hr hrs hour hours": Unit("time", 3600),
    "d day days": Unit("time", 86_400),
    "wk wks week weeks": Unit("time", 604_800),
    "mo month months": Unit("months"),
    "yr yrs year years": Unit("months", 12),
    "gram grams": Unit("mass"),
    "mcg": Unit("mass", 1e-6),
    "lb lbs": Unit("mass", 453.59237),
    "oz": Unit("mass", 28.349523125),
    "t tonne tonnes": Unit("mass", 1e6),
    "litre litres liter liters": Unit("volume"),
    "cc": Unit("volume", 1e-3),
    "in inch inches": Unit("length", 0.0254),
    "ft feet foot": Unit("length", 0.3048),
    "bar": Unit("pressure", 1e5),
    "mbar": Unit("pressure", 100),
    "atm": Unit("pressure", 101_325),
    "psi": Unit("pressure", 6894.757293168),
    "torr mmhg": Unit("pressure", 101_325 / 760),
    "cal": Unit("energy", 4.184),
    "kcal": Unit("energy", 4184),
    "K kelvin": Unit("temperature"),
    "°c \u2103 C degc celsius": Unit("temperature", 1, 273.15),
    "°f \u2109 F degf fahrenheit": Unit("temperature", 5 / 9, 273.15 - 32 * 5 / 9),
    "ppm": Unit("share", 1e-6),
    "ppb": Unit("share", 1e-9),
    "eq equiv": Unit("equivalents"),
    "rpm": Unit("turns"),
    "iu U": Unit("activity"),
    "ha": Unit("area"),
}
_UNITS = {
    prefix + symbol: Unit(kind, _PREFIXES.get(prefix, 1.0))
    for symbol, (kind, prefixes) in _METRIC.items()
    for prefix in ("", *prefixes)
} | {name: unit for names, unit in _SPELLED.items() for name in names.split()}
_LOOKALIKES = str.maketrans({"\u00b5": "u", "\u03bc": "u", "\u00ba": "°", " ": None})
# Letter case tells mM from mm, but nobody means megagrams by MG.
_ANY_CASE = re.compile(r".{3,}|°.|[mk]g|ml|hr|lb|oz|iu", re.IGNORECASE)


@lru_cache(1000)
def find_unit(name: str) -> Unit | None:
    """A known unit, or a ratio such as mg/L or mg/well, whose first part is known."""
    name = name.translate(_LOOKALIKES).removesuffix(".")
    above, slash, below = name.partition("/")
    if not slash:
        return _UNITS.get(name) or (_UNITS.get(name.lower()) if _ANY_CASE.fullmatch(name) else None)
    if not (below and (first := find_unit(above))):
        return None
    second = find_unit(below) or Unit(below)
    return Unit(f"{first.kind}/{second.kind}", first.size / second.size)


def converts(name: str, other: str) -> bool:
    first, second = find_unit(name), find_unit(other)
    return bool(first and second and first.kind == second.kind)


def convert(value: float, name: str, other: str) -> float:
    """`value` in the unit `name` as one in `other`, rounded so that 0.3 g equals 300 mg."""
    first, second = find_unit(name), find_unit(other)
    if not (first and second and first.kind == second.kind):
        raise ValueError(f"{name} does not convert to {other}")
    converted = (first.size * value + (first.zero - second.zero)) / second.size
    return float(f"{round(converted, 9) if first.zero or second.zero else converted:.12g}")
