"""A workbook's merged cells, whose value is stored in their first cell only."""

import numpy as np

from torchbandit.tables.cells import Grid


def fill_down(grid: Grid, filled: np.ndarray) -> None:
    """Repeat each merged value in the rows that it spans, except in those that are not `filled` at all."""
    for top, left, bottom, _ in grid.merges:
        cells = grid.cells[top : bottom + 1, left]
        cells[filled[top : bottom + 1].any(1) & (cells == "")] = cells[0]


def without_headings(source: str, grid: Grid, rows: np.ndarray, notes: list[str]) -> np.ndarray:
    """Leave out the rows that are one cell merged across the table, such as the heading of a section."""
    if not grid.merges:
        return rows
    filled = grid.cells[rows] != ""
    used, alone = np.flatnonzero(filled.any(0)), {*rows[filled.sum(1) == 1].tolist()}
    across = [m.top for m in grid.merges if m.top in alone and m.left <= used[0] < used[-1] <= m.right]
    if across:
        notes.append(
            f"Skipped row {min(across) + 1} of {source} and any like it: it is merged across the table."
        )
    return np.setdiff1d(rows, across, assume_unique=True)


def fill_across(
    source: str, grid: Grid, rows: np.ndarray, places: np.ndarray, notes: list[str]
) -> dict[int, np.ndarray]:
    """Repeat each merged value in the columns `places` that it spans.

    Returns, for each column with merged cells, the `rows` that now hold a copy of another cell.
    """
    if not grid.merges:
        return {}
    in_table, copied = np.zeros(grid.cells.shape, bool), np.zeros(grid.cells.shape, bool)
    in_table[np.ix_(rows, places)] = True
    for top, left, bottom, right in grid.merges:
        if in_table[top, left] and (value := grid.cells[top, left]):
            area = np.s_[top : bottom + 1, left : right + 1]
            cells = grid.cells[area]
            cells[in_table[area] & (cells == "")] = value
            copied[area] = in_table[area] & (cells == value)
            copied[top, left] = False
    if copied.any():
        first = copied.any(1).argmax() + 1
        notes.append(f"Merged cells of {source}, first in row {first}, count for every cell that they span.")
    return {int(place): np.flatnonzero(copied[:, place]) for place in np.flatnonzero(copied.any(0))}
