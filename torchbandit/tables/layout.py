"""Find the table among a file's cells. `extract` lists the steps."""

from collections.abc import Collection, Mapping

import numpy as np

from torchbandit.tables.cells import TOP_ROWS, Grid, shown
from torchbandit.tables.footer import is_footnote, without_footer
from torchbandit.tables.header import column_names, find_header, find_stacked_header, header_rows
from torchbandit.tables.legend import without_legend
from torchbandit.tables.merges import fill_across, fill_down, without_headings
from torchbandit.tables.percent import on_stored_scale
from torchbandit.tables.table import Table


def extract(
    source: str, grid: Grid, header_row: int | None, expected: Collection[str], ragged: bool, notes: list[str]
) -> Table:
    """The table in `grid`.

    Args:
        header_row: the header's row number, 0 for none, or None to find it.
        expected: `key`s of names that mark the header.
        ragged: whether rows may differ in length without that being a sign of a fault.
    """
    filled = grid.cells.astype(bool)
    rows = np.flatnonzero(filled.any(1))
    if not len(rows):
        raise ValueError(f"{source} is empty")
    fill_down(grid, filled)
    header = _header(source, grid, rows, header_row, expected, notes)
    names = np.full(filled.shape[1], "", object)
    if header:
        names = column_names(grid.cells[header])
        rows = _without_repeats(source, grid.cells, rows[rows > header[-1]], header, notes)
        rows = without_legend(source, grid.cells, rows, names, notes)
    if not len(rows):
        raise ValueError(f"{source} has no rows below its header; if it has no header, set `header_row` to 0")
    rows = without_footer(source, grid.cells, rows, names, expected, notes)
    rows = without_headings(source, grid, rows, notes)
    if not ragged:
        _check_lengths(source, grid, rows, int(grid.lengths[header or rows[:1]].max()), notes)
    places = np.flatnonzero(filled[rows].any(0) | (names != ""))
    copies = fill_across(source, grid, rows, places, notes)
    # A study may know a column by its number, if only the header's upper row names it.
    unnamed = np.flatnonzero(~filled[header[-1]]).tolist() if header else []
    numbered = {place for place in unnamed if f"column {place + 1}" in expected}
    return _as_table(source, grid, header, rows, places, copies, numbered, notes)


def extract_lists(source: str, grid: Grid, header_row: int | None, ragged: bool, notes: list[str]) -> Table:
    """As `extract`, for columns of different lengths. Their rows mean nothing, so none is a summary."""
    filled = grid.cells.astype(bool)
    if not len(rows := np.flatnonzero(filled.any(1))):
        raise ValueError(f"{source} is empty")
    if header_row is None:
        # Titles fill one cell, and the header of several lists more.
        widths = filled[rows[:TOP_ROWS]].sum(1)
        header_row = int(rows[(widths >= min(2, widths.max())).argmax()]) + 1
        if header_row > rows[0] + 1:
            notes.append(f"Took row {header_row} of {source} as the header; `header_row` names another.")
    if header_row and header_row - 1 not in rows:
        raise ValueError(f"`header_row` is {header_row}, but that row of {source} is empty")
    header = [header_row - 1] * bool(header_row)
    if not len(rows := rows[rows >= header_row]):
        raise ValueError(f"{source} has no rows below its header; if it has no header, set `header_row` to 0")
    while len(rows) > 1 and is_footnote(last := grid.cells[rows[-1]]) and rows[-1] > rows[-2] + 1:
        notes.append(f"Skipped row {rows[-1] + 1} of {source}, a remark: {shown(''.join(last))}.")
        rows = rows[:-1]
    if header and not ragged:
        _check_lengths(source, grid, rows, int(grid.lengths[header].max()), [])
    places = np.flatnonzero(filled[[*header, *rows]].any(0))
    return _as_table(source, grid, header, rows, places, {}, (), notes)


def _as_table(
    source: str,
    grid: Grid,
    header: list[int],
    rows: np.ndarray,
    places: np.ndarray,
    copies: Mapping[int, np.ndarray],
    numbered: Collection[int],
    notes: list[str],
) -> Table:
    names = column_names(grid.cells[header]) if header else np.full(grid.cells.shape[1], "", object)
    table = Table(source, {}, rows + 1, has_header=bool(header), notes=notes, exact=grid.exact)
    # Usually no row is left out in between, and then a column need not be copied.
    span = slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] + 1 == len(rows) else rows
    for place in places.tolist():
        name = " ".join(names[place].split())
        if not name or place in numbered:
            name = f"column {place + 1}"
        if name in table.columns:
            raise ValueError(
                f"{source}, row {header[-1] + 1}: two columns are called {shown(name)}; "
                "rename one, or set `header_row` if this is not the header"
            )
        table.columns[name] = grid.cells[span, place]
        if place in copies:
            table.merged[name] = copies[place] + 1
        if grid.money.get(place, -1) >= rows[0]:
            table.money.add(name)
    _complete_percentages(table)
    return table


def _header(
    source: str,
    grid: Grid,
    rows: np.ndarray,
    header_row: int | None,
    expected: Collection[str],
    notes: list[str],
) -> list[int]:
    """The indices of the header's rows, if it has any."""
    found = find_stacked_header(grid, rows, expected) if header_row is None else header_row - 1
    if found is None:
        found = find_header(source, grid.cells, rows, expected, notes)
    if found < 0:
        return []
    if found not in rows:
        raise ValueError(f"`header_row` is {header_row}, but that row of {source} is empty")
    header = header_rows(grid, rows, found)
    if len(header) > 1:
        notes.append(f"Joined the {len(header)} rows of the header of {source}, from row {header[0] + 1}.")
    elif header_row is None and found > rows[0]:
        notes.append(f"Took row {found + 1} of {source} as the header; `header_row` names another.")
    return header


def _without_repeats(
    source: str, cells: np.ndarray, rows: np.ndarray, header: list[int], notes: list[str]
) -> np.ndarray:
    for names in cells[header]:
        again = rows[cells[rows, 0] == names[0]]
        again = again[(cells[again] == names).all(1)]
        if len(again) and (names != "").sum() > 1:
            notes.append(f"Skipped row {again[0] + 1} of {source} and any like it: it repeats the header.")
            rows = np.setdiff1d(rows, again, assume_unique=True)
    return rows


def _complete_percentages(table: Table) -> None:
    stored = {cell for cell in table.exact if cell.endswith("%")}
    for name, cells in table.columns.items():
        if stored and (scaled := on_stored_scale(cells, stored)) is not None:
            first = int((scaled != cells).argmax())
            table.notes.append(
                f"Only some cells of {name} have the format %. Their numbers share a scale, "
                f"so {cells[first]} in row {table.rows[first]} was read as {scaled[first]}."
            )
            table.columns[name] = scaled
            table.exact.update(scaled[scaled != cells])


def _check_lengths(source: str, grid: Grid, rows: np.ndarray, width: int, notes: list[str]) -> None:
    if (long := (grid.cells[rows, width:] != "").any(1)).any():
        row = rows[long.argmax()]
        raise ValueError(
            f"{source}, row {row + 1}: {grid.lengths[row]} cells where {width} are expected; "
            'put quotes (") around any cell that holds the separator'
        )
    used = int(np.flatnonzero((grid.cells[rows[:TOP_ROWS]] != "").any(0)).max()) + 1
    if (short := grid.lengths[rows] < min(width, used)).any():
        notes.append(f"Row {rows[short.argmax()] + 1} of {source} ends early; its last cells count as empty.")
