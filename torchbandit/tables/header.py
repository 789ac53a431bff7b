"""Find the row that names the columns, and join it with a row of group names above or below."""

import re
from collections import Counter
from collections.abc import Collection
from statistics import median_high

import numpy as np

from torchbandit.tables.cells import ID_NAMES, TOP_ROWS, Grid, key, shown
from torchbandit.tables.footer import is_footnote
from torchbandit.tables.legend import is_unit
from torchbandit.tables.numbers import is_missing, read_number
from torchbandit.tables.quantities import is_measure

_USUAL_NAMES = {
    *ID_NAMES,
    "sample",
    "label",
    "text",
    "caption",
    "headline",
    "description",
    "category",
    "type",
}
_MOST_HEADER_ROWS = 3


def find_header(
    source: str, cells: np.ndarray, rows: np.ndarray, expected: Collection[str], notes: list[str]
) -> int:
    """The header's index, or -1."""
    rows = rows[:TOP_ROWS]
    while len(rows) > 2 and is_footnote(cells[rows[-1]]) and not is_footnote(cells[rows[1]]):
        rows = rows[:-1]
    # Files that were joined end to end repeat their header, which then says nothing of the rest.
    if (cells[rows[0]] != "").sum() > 1 and not any(map(read_number, cells[rows[0]])):
        rows = rows[(cells[rows] != cells[rows[0]]).any(1) | (rows == rows[0])]
    top = cells[rows]
    filled = top != ""
    body = slice(len(top) // 2, None)
    numeric = _numeric(top, body)
    width = median_high(filled[body].sum(1).tolist())
    # An index column often has no name.
    beside_index = (filled.sum(1) > 1) | np.append(numeric[1:, 0] & (np.diff(rows) == 1), False)
    wide = filled.sum(1) + (~filled[:, 0] & beside_index & filled[body, 0].all()) >= width
    matches = np.array([len({*map(key, row)} & {*expected}) for row in top])
    matches[(2 * filled.sum(1) <= width) | (numeric.any(1) & ~wide)] = 0

    number_columns = 2 * numeric[body].sum(0) > filled[body].sum(0)
    is_data = (2 * numeric[:, number_columns].sum(1) >= max(1, number_columns.sum())) & (
        2 * filled.sum(1) > width
    )
    first_data = int((is_data & wide).argmax()) if (is_data & wide).any() else len(top)
    named = matches[: first_data + 1] * (
        ~numeric[: first_data + 1].any(1) | (np.arange(len(top)) == 0)[: first_data + 1]
    )
    above = [i for i in range(first_data) if wide[i] and not all(map(is_missing, top[i, number_columns]))]
    if first_data == len(top) or not number_columns.any():
        above = [] if _looks_like_the_rest(top) else [int(wide.argmax())]
        named = named * (np.arange(len(named)) <= max(wide.argmax(), _after_first_gap(rows)))
    if named.any():
        found = int(named.argmax())
    elif above:
        # Export details end with an empty row, and a row of group names repeats itself or has gaps.
        start = max((i for i in above[1:] if rows[i] > rows[i - 1] + 1 and not numeric[i].any()), default=0)
        last_block = [i for i in above if i >= start]
        found = next((i for i in last_block if len({*top[i]} - {""}) >= width), last_block[0])
        if numeric[found].any() or (not filled[last_block[0], 0] and found > 1):
            found = last_block[0]
    elif 1 < first_data < len(top) and _heads(
        top[first_data - 2], top[first_data - 1], top[first_data:], False
    ):
        found = first_data - 1
    elif 0 < first_data < len(top) and not is_data[0] and filled[0].sum() < width:
        raise ValueError(
            f"{source}: row {rows[first_data] + 1} has more cells than any header above it; name every "
            "column, or set `header_row`, or set `decimal` if the commas are decimal marks"
        )
    else:
        notes.append(f"{source} seems to have no header; if row {rows[0] + 1} is one, set `header_row`.")
        return -1
    if not (named.any() or number_columns.any()) and _may_be_data(top[found:]):
        first = shown(next(filter(None, top[found])))
        notes.append(
            f"Took row {rows[found] + 1} of {source}, with {first}, for the header; "
            "if there is none, use `header_row` 0."
        )
    return int(rows[found])


def _numeric(top: np.ndarray, body: slice) -> np.ndarray:
    """Which cells are numbers. 5 min is one among its like, but above plain numbers it is a name."""
    numeric = np.array([[bool(read_number(cell)) for cell in row] for row in top])
    for place, column in enumerate(top.T):
        amounts = np.array([*map(is_measure, column)]) & ~numeric[:, place]
        if amounts[body].any():
            numeric[:, place] |= amounts
    return numeric


def _after_first_gap(rows: np.ndarray) -> int:
    return int((np.diff(rows, prepend=rows[0]) > 1).argmax())


def _looks_like_the_rest(top: np.ndarray) -> bool:
    """Whether a first row of words is data, as in a bare list A, B, C or variant 1, variant 2."""

    def shape(cell: str) -> str:
        return re.sub(r"\b[A-Z]\b", "A", re.sub("[0-9]+", "0", cell))

    return len(top) > 1 and all(
        column[0] in column[1:] or len({*map(shape, column)}) == 1 for column in top.T if column[0]
    )


def _may_be_data(top: np.ndarray) -> bool:
    """Whether nothing sets a first row of words apart from the rest, as in aspirin, ibuprofen, naproxen."""
    if len(top) < 2 or _USUAL_NAMES & {word for name in top[0] for word in key(name).split()}:
        return False
    for name, *cells in top.T:
        counts = Counter(filter(None, cells))
        few_levels = counts.total() >= 10 and min(counts.values()) > 1
        if counts and (few_levels or all(cell[0].isdigit() != name[:1].isdigit() for cell in counts)):
            return False
    return True


def find_stacked_header(grid: Grid, rows: np.ndarray, expected: Collection[str]) -> int | None:
    """The table's first row, if it is the upper one of a header of several, none of which need be full."""
    top = next((row for row in rows[:TOP_ROWS].tolist() if np.count_nonzero(grid.cells[row]) > 1), None)
    if top is None or len(block := header_rows(grid, rows, top)) == 1:
        return None
    named = [row for row in rows[:TOP_ROWS].tolist() if {*map(key, grid.cells[row])} & {*expected}]
    return top if not named or named[0] in block else None


def header_rows(grid: Grid, rows: np.ndarray, found: int) -> list[int]:
    """The row `found`, and those next to it that belong to the header."""
    block = [found]

    def stacked(upper: int) -> bool:
        if (
            len(block) == _MOST_HEADER_ROWS
            or upper not in rows[:TOP_ROWS]
            or upper + 1 not in rows[:TOP_ROWS]
        ):
            return False
        below = grid.cells[rows[rows > upper + 1][:TOP_ROWS]]
        tied = any(merge.top <= upper < merge.bottom for merge in grid.merges)
        return _heads(grid.cells[upper], grid.cells[upper + 1], below, tied)

    while stacked(block[0] - 1):
        block.insert(0, block[0] - 1)
    while stacked(block[-1]):
        block.append(block[-1] + 1)
    return block


def _heads(upper: np.ndarray, lower: np.ndarray, below: np.ndarray, tied: bool) -> bool:
    """Whether `upper` names groups of the columns that `lower` names. `tied` if a merged cell spans both."""
    groups, named = _spread(upper), lower != ""
    grouped = np.append(False, groups[1:] == groups[:-1]) & (groups != "") & named
    if not (len(below) and grouped.any()) or (upper != "").sum() < 2:
        return False
    if any(read_number(cell) or cell.endswith(":") for cell in upper):
        return False
    if tied:
        return True
    if any(map(read_number, lower)):
        return False
    # A CSV file has lost its merges. They show in names that repeat, or in ids that are named above only.
    first = int((below != "").any(0).argmax())
    if upper[first] and not lower[first]:
        return bool((below[:, first] != "").any() and (below[:, grouped] != "").any(0).all())
    pairs = {*zip(groups[named], lower[named], strict=True)}
    over_numbers = all(any(map(read_number, column)) for column in below[:, grouped].T)
    return len({*lower[named]}) < len(pairs) == named.sum() and over_numbers


def _spread(groups: np.ndarray) -> np.ndarray:
    """Each group's name, also in the empty cells to its right."""
    return groups[np.maximum.accumulate(np.arange(len(groups)) * (groups != ""))]


def column_names(block: np.ndarray) -> np.ndarray:
    """Each column's lowest name in the header's rows. If they repeat or are numbers, with its group's."""
    if len(block) == 1:
        return block[0]
    # A group reaches over the columns that are named below it.
    spread = [
        np.where((block[level + 1 :] != "").any(0), _spread(row), row) for level, row in enumerate(block)
    ]
    paths = [[*dict.fromkeys(filter(None, column))] or [""] for column in zip(*spread, strict=True)]
    names = [path[-2] if len(path) > 1 and _is_only_a_unit(path[-1]) else path[-1] for path in paths]
    if len({*names} - {""}) < sum(map(bool, names)) or any(map(read_number, names)):
        names = [" ".join(path) for path in paths]
    return np.array(names, object)


def _is_only_a_unit(name: str) -> bool:
    """Not so A, min or pH, which may well be names."""
    return is_unit(name) and not name.isalnum()
