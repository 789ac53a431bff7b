"""Open a file of results as a table with a row per result, also if it has no header or is a plate's grid."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.study.intake.forms import NAMES, OUTCOMES, Named
from torchbandit.study.intake.plates import as_wells
from torchbandit.study.ledger.candidates import Candidates, sheet_name
from torchbandit.tables.cells import key, shown
from torchbandit.tables.reader import Source, read_table
from torchbandit.tables.table import Table

# A plate reader's export is small, and has at most this many lines of settings above its grid.
_PLATE_BYTES, _MOST_TITLES = 50_000, 60


def open_results(
    source: Source, id_name: str, named: Named, load: Callable[[], Candidates], reading: Mapping[str, Any]
) -> Table:
    """`load` gives the candidates, which only a table without the usual names needs."""
    sheet = _Sheet(source, id_name, named, cache(load), reading)
    try:
        table = sheet.read()
    except ValueError:
        # The search for a header gives up on a single row A,failed, and on titles above a grid.
        if (found := sheet.plate_below_titles() or sheet.bare_results()) is None:
            raise
        return found
    if wells := sheet.as_plate(table):
        return wells
    if not (table.has_header and sheet.guesses_header and sheet.is_result([*table.columns])):
        return table
    if (bare := sheet.bare_results()) is None:
        raise ValueError(
            f"the header of {table.source} begins with the id {shown(next(iter(table.columns)))}; "
            "if that row is a result, add a header above it, and otherwise name it in `header_row`"
        )
    return bare


class _Sheet:
    """A source of results, and the ways in which it can be read."""

    def __init__(
        self,
        source: Source,
        id_name: str,
        named: Named,
        candidates: Callable[[], Candidates],
        reading: Mapping[str, Any],
    ) -> None:
        self._source, self._named, self._candidates, self._reading = source, named, candidates, reading
        self._expected = [sheet_name(id_name), *NAMES, *(name for names in named.values() for name in names)]
        self.guesses_header = reading.get("header_row") is None and not isinstance(source, pd.DataFrame)

    def read(self, **settled: Any) -> Table:
        return read_table(self._source, self._expected, **{**self._reading, **settled})

    def as_plate(self, table: Table) -> Table | None:
        has_outcome = self._named.keys() & OUTCOMES or any(map(table.find, ("trial", *OUTCOMES)))
        return None if has_outcome else as_wells(table, self._candidates)

    def plate_below_titles(self) -> Table | None:
        for row in range(_MOST_TITLES):
            if (table := self._read_again(row, _PLATE_BYTES)) is not None:
                return self.as_plate(table)
        return None

    def bare_results(self) -> Table | None:
        """The table without a header, if its first row is a result."""
        table = self._read_again(0)
        if table is None or not self.is_result(first := [cells[0] for cells in table.columns.values()]):
            return None
        table.notes.append(
            f"{table.source} has no header, since {shown(first[0])} in row {table.rows[0]} is an id; "
            "if it has one, set `header_row`."
        )
        return table

    def is_result(self, row: list[str]) -> bool:
        """Whether a row begins with an id, and holds none of the names that mark a header."""
        if len(row) < 2 or {*map(key, row)} & {"id", "candidate", "arm", *map(key, self._expected)}:
            return False
        return bool(self._candidates().find(np.array(row[:1], object))[0] >= 0)

    def _read_again(self, header_row: int, most_bytes: float = np.inf) -> Table | None:
        if not self.guesses_header or isinstance(self._source, pd.DataFrame):
            return None
        with suppress(TypeError, OSError, ValueError):
            # A pipe cannot be read twice.
            if (path := Path(self._source).expanduser()).is_file() and path.stat().st_size <= most_bytes:
                return self.read(header_row=header_row)
        return None
