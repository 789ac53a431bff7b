"""Rows between the header and the data that give each column's unit or type."""

import re

import numpy as np

from torchbandit.tables.cells import TOP_ROWS, shown
from torchbandit.tables.numbers import is_missing
from torchbandit.tables.quantities import is_measure
from torchbandit.tables.units import find_unit

_NUMBER_TYPE = re.compile(
    r"num(ber|eric|erical)?|u?int(eger)?\d*|float\d*|double|dbl|real|decimal|continuous|discrete|currency"
    r"|bool(ean)?|logical|binary|ordinal|percent(age)?",
    re.IGNORECASE,
)
_TEXT_TYPE = re.compile(
    r"text|str(ing)?|(var)?char(acter)?(\(\d+\))?|chr|object|categor(y|ical)|factor|fct|nominal|enum|date(time)?"
    r"|id(entifier)?|name|label",
    re.IGNORECASE,
)
_CAPTION = re.compile(r"#? ?(units?|einheit(en)?|unités?|(data ?)?types?):?", re.IGNORECASE)
# Units that nothing is converted to.
_OTHER_UNIT = re.compile(
    r".*[%‰°$€£¥].*|a\.? ?u\.?|arb\.?( units?)?|od ?\d*|r[fl]u|cfu|usd|eur|gbp|chf|jpy|ph|db"
    r"|deg(rees?)?( ?[cf])?|counts?|pcs|points|pts|score|cells|users|visitors|clicks|ratio|fraction|fold"
    r"|(unit|dimension)less|[^\s/]+( [^\s/]+)? ?(/| per ) ?[^\W\d]\S*",
    re.IGNORECASE,
)
# A value, however it goes on; but not the units 1/s and 10^6 cells.
_AMOUNT = re.compile(r"(?![(\[]?(1/[^\W\d]|10[\^\u00b3\u2076\u2079]))(ca\.|\W{0,3}) ?\d")
_POWER = re.compile(r"\^?[-\u2212\u207b]?[1-3\u00b9\u00b2\u00b3]$")
_OUTCOME = re.compile(r"fail|pend|run|wait|miss|lost|error|skip|to ?do|tb[acd]|n[./]?d\b|#", re.IGNORECASE)


def without_legend(
    source: str, cells: np.ndarray, rows: np.ndarray, names: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Leave out a first row of units and one of types, in either order."""
    for _ in range(2):
        if len(rows) < 2:
            break
        # A name that was merged down into this row says nothing new.
        row = np.where(cells[rows[0]] == names, "", cells[rows[0]])
        if not (what := _legend_of(row, cells[rows[1:TOP_ROWS]])):
            break
        example = shown(next(filter(is_unit, row), None) or [*filter(None, row)][-1])
        notes.append(
            f"Skipped row {rows[0] + 1} of {source}, which gives the columns' {what}, such as {example}."
        )
        rows = rows[1:]
    return rows


def is_unit(cell: str) -> bool:
    """Whether a cell is a unit alone, as in °C, [mg/L], in min or mol L-1."""
    bare = re.sub(r"^(in |/ ?)", "", cell.strip("()[] "))
    if not bare or len(bare) > 30 or is_missing(bare) or _OUTCOME.search(bare) or _AMOUNT.match(bare):
        return False
    factors = [_POWER.sub("", factor) for factor in re.split(r"[ *\u00b7]+", bare)]
    return bool(all(map(find_unit, factors)) or _OTHER_UNIT.fullmatch(bare))


def _legend_of(row: np.ndarray, below: np.ndarray) -> str | None:
    """Either "units" or "types", if that is what `row` gives for the rows `below`."""
    if any(map(_AMOUNT.match, row)):
        return None
    over_numbers: list[str] = []
    over_words: list[str] = []
    for cell, column in zip(row, below.T, strict=True):
        if not (is_missing(cell.strip("()[]")) or _CAPTION.fullmatch(cell)):
            # A column that is yet to be filled in will hold numbers.
            holds_numbers = any(map(is_measure, column)) or not any(column)
            (over_numbers if holds_numbers else over_words).append(cell)
    if _are_types(over_numbers, over_words, below):
        return "types"
    return "units" if _are_units(row, over_numbers, over_words, below) else None


def _are_units(row: np.ndarray, over_numbers: list[str], over_words: list[str], below: np.ndarray) -> bool:
    captioned = any(map(_CAPTION.fullmatch, row))
    first = int((below != "").any(0).argmax())
    lacks_id = is_missing(row[first]) and all(below[:, first])
    if not (over_numbers or over_words):
        # A dash is the unit of a pure number.
        dashed = [column for cell, column in zip(row, below.T, strict=True) if cell.strip("()[]") == "-"]
        is_labelled = captioned or (lacks_id and not row[first])
        return is_labelled and any(is_measure(column[0]) for column in dashed)
    if not over_numbers or any(map(_OUTCOME.search, over_numbers)) or not all(map(_is_type, over_words)):
        return False
    units = [cell for cell in over_numbers if is_unit(cell) or re.fullmatch(r"\[.+\]", cell)]
    # A or B2 may be an id among numbered ones.
    sure = len(units) > 1 or any(not re.fullmatch(r"[A-Za-z]\d?", cell) for cell in units)
    unnamed = lacks_id and (units or len({*over_numbers}) > 1) and not over_words
    return bool(captioned or unnamed or (sure and 2 * len(units) >= len(over_numbers)))


def _are_types(over_numbers: list[str], over_words: list[str], below: np.ndarray) -> bool:
    if not all(map(_is_type, [*over_numbers, *over_words])):
        return False
    if any(_NUMBER_TYPE.fullmatch(cell.strip("<>()[]")) for cell in over_numbers):
        return True
    # Among words alone, text may be a value: it then comes again, or other rows repeat themselves too.
    like_the_rest = any(map(_is_type, below[1:].flat)) or any(len({*row}) == 1 for row in below)
    all_text = all(_TEXT_TYPE.fullmatch(cell.strip("<>()[]")) for cell in over_words)
    return all_text and len(over_words) == below.shape[1] > 1 and not like_the_rest


def _is_type(cell: str) -> bool:
    bare = cell.strip("<>()[]")
    return bool(_NUMBER_TYPE.fullmatch(bare) or _TEXT_TYPE.fullmatch(bare))
