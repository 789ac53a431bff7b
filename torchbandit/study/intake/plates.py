"""A plate's grid, with a letter for each row and a number for each column, as a row per well."""

import re
from collections.abc import Callable
from dataclasses import replace
from string import ascii_uppercase

import numpy as np

from torchbandit.study.ledger.candidates import Candidates, sheet_name
from torchbandit.study.ledger.settings import counted
from torchbandit.tables.numbers import read_number
from torchbandit.tables.table import Table

# The largest plate has 32 rows of 48 wells.
_LETTERS = [*ascii_uppercase, *(f"A{letter}" for letter in "ABCDEF")]
_NUMBERS = [str(number) for number in range(1, 49)]
_MOST_ROWS = 400
_WELL = re.compile(r"([A-Z]{1,2})[ _-]?0*([0-9]{1,2})")


def as_wells(table: Table, candidates: Callable[[], Candidates]) -> Table | None:
    """A table of ids and rewards if `table` holds a grid, and otherwise None."""
    if len(table) > _MOST_ROWS:
        return None
    cells, rows = np.column_stack([*table.columns.values()]), table.rows
    if table.has_header:
        cells, rows = np.vstack([np.array([*table.columns], object), cells]), np.append(rows[0] - 1, rows)
    rows = np.broadcast_to(rows[:, None], cells.shape)
    upright, turned = _grids(cells, rows), _grids(cells.T, rows.T)
    if not (grids := upright or turned):
        return None
    ids = _ids_by_well(candidates())
    known = [(ids[well], cell, row) for well, cell, row in grids[0] if well in ids]
    if not known:
        if not upright:
            return None
        raise ValueError(
            f"{table.source} is a plate's grid, but the ids are no wells such as {grids[0][0][0]}; "
            "give a row per well with id and reward, or if its columns are replicates, name each in `reward`"
        )
    if len(grids) > 1 or len({well for well, _, _ in grids[0]}) < len(grids[0]):
        raise ValueError(f"{table.source} holds more than one plate's grid; save each in a file of its own")
    notes = [note for note in table.notes if "`header_row`" not in note]
    notes.append(f"Read {table.source} as a plate's grid, with a result for each well.")
    if others := [well for well, cell, _ in grids[0] if cell and well not in ids]:
        listed = ", ".join(others[:10]) + ", ..." * (len(others) > 10)
        notes.append(f"Left out {counted(len(others), 'well')} without a candidate: {listed}.")
    names, values, places = (np.array(part, object) for part in zip(*known, strict=True))
    columns = {sheet_name(candidates().id_name): names, "reward": values}
    return replace(table, columns=columns, rows=places.astype(int), has_header=True, notes=notes)


def _grids(cells: np.ndarray, rows: np.ndarray) -> list[list[tuple[str, str, int]]]:
    """The wells of each grid among `cells`: their names, their cells and the rows of the file."""
    labels = np.frompyfunc(_label, 1, 1)(cells)
    is_letter, is_number = (
        np.frompyfunc(set(run).__contains__, 1, 1)(labels).astype(bool) for run in (_LETTERS, _NUMBERS)
    )
    # A corner has two numbers to its right and a letter below it, and is no row's letter itself.
    corners = is_number[:-1, 1:-1] & is_number[:-1, 2:] & is_letter[1:, :-2] & ~is_letter[:-1, :-2]
    grids = []
    for top, left in np.argwhere(corners):
        width = _run_length(labels[top, left + 1 :], _NUMBERS)
        height = int(np.append(is_letter[top + 1 :, left], False).argmin())
        letters = labels[top + 1 : top + 1 + height, left]
        if width > 1 and _run_length(letters, _LETTERS) >= min(2, height):
            wells = np.add.outer(letters, labels[top, left + 1 : left + 1 + width])
            inside = np.s_[top + 1 : top + 1 + height, left + 1 : left + 1 + width]
            grids.append([*zip(wells.flat, cells[inside].flat, rows[inside].flat, strict=True)])
    return grids


def _label(cell: str) -> str:
    return f"{reading.value:g}" if (reading := read_number(cell)) else cell.upper()


def _run_length(labels: np.ndarray, order: list[str]) -> int:
    """How many of the first `labels` follow each other in `order`."""
    agree = [label == wanted for label, wanted in zip(labels, order[order.index(labels[0]) :], strict=False)]
    return [*agree, False].index(False)


def _ids_by_well(candidates: Candidates) -> dict[str, str]:
    """A01 and a1 are both the well A1. If a study has both, its ids are no wells."""
    wells = [(match[1] + match[2], id) for id in candidates.ids if (match := _WELL.fullmatch(id.upper()))]
    return dict(wells) if len(dict(wells)) == len(wells) else {}
