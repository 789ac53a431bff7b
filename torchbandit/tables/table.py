"""A table of text cells that knows where each came from."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from torchbandit._options import suggest
from torchbandit.tables.cells import key, shown
from torchbandit.tables.number_column import NumberColumn
from torchbandit.tables.numbers import MISSING, is_missing, read_number
from torchbandit.tables.quantities import numeric_unit

LARGEST_NUMBER = 1e40
_OTHER_MARK = {".": ",", ",": "."}


@dataclass
class Table:
    """Named columns of text. Nothing is a number until `numbers` is asked for it.

    Attributes:
        source: the file's name, for messages.
        columns: names to arrays of str `[rows]`.
        rows: each row's number as a spreadsheet shows it `[rows]`.
        separator: what separated the fields; None for a workbook or a data frame.
        decimal: the decimal mark, if the user named it.
        has_header: False if the columns' names were made up.
        notes: everything that was skipped or assumed, for the user to see.
        exact: cells such as 1.234 that came as numbers, not as text, so that their point is no doubt.
        merged: for each column with merged cells, the numbers of the rows that share another cell's value.
        money: the columns that a workbook shows with a currency.
    """

    source: str
    columns: dict[str, np.ndarray]
    rows: np.ndarray
    separator: str | None = None
    decimal: str | None = None
    has_header: bool = True
    notes: list[str] = field(default_factory=list)
    exact: set[str] = field(default_factory=set)
    merged: dict[str, np.ndarray] = field(default_factory=dict)
    money: set[str] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, name: str) -> str | None:
        """This table's spelling of a column's name, which may differ in letter case and spacing."""
        if name in self.columns:
            return name
        return next((own for own in self.columns if key(own) == key(name)), None)

    def require(self, name: object, option: str) -> str:
        """As `find`, for a column that the user named in `option`."""
        if (own := self.find(str(name))) is None:
            raise ValueError(
                f"{self.source} has no column {str(name)!r} for `{option}`; {suggest(name, self.columns)}"
            )
        return own

    def require_all(self, names: str | Iterable[object] | None, option: str) -> list[str]:
        listed = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
        return list(dict.fromkeys(self.require(name, option) for name in listed if name is not None))

    def where(self, index: int) -> str:
        return f"{self.source}, row {self.rows[index]}"

    def reject(self, bad: np.ndarray, name: str, problem: str) -> None:
        """Raise for the first cell of column `name` that `bad` `[rows]` marks."""
        if bad.any():
            index, others = int(bad.argmax()), int(bad.sum()) - 1
            more = f" (and {others:,} more)" if others else ""
            cell = self.columns[name][index]
            raise ValueError(
                f"{self.where(index)}{more}: {name} is {shown(cell) if cell else 'empty'}, {problem}"
            )

    def take(self, index: np.ndarray) -> "Table":
        """The rows `index`, with the same list of notes."""
        columns = {name: cells[index] for name, cells in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[index])

    def numbers(
        self,
        name: str,
        *,
        missing: Collection[str] = MISSING,
        unit: str | None = None,
        whole: bool = False,
        remedy: str = "correct it, or leave the cell empty",
    ) -> np.ndarray:
        """A column as float64 `[rows]`, NaN where it is missing. Any other word is an error.

        Args:
            unit: a feature's unit, or '' if it has none. Without it the column holds outcomes, which no
                two rows can share.
            whole: the column counts something, so 1,234 and 1.234 are both 1234.
        """
        column = NumberColumn(self, name, unit or "", missing)
        if not whole:
            column.read_truths()
        column.read_quantities(remedy)
        column.refuse_words(remedy)
        self._settle_marks(column, whole)
        column.convert_units()
        column.reject(abs(column.values) > LARGEST_NUMBER, "which is too large; use larger units")
        column.require_one_currency()
        column.require_one_scale()
        values = column.values[column.codes]
        if unit is None and not whole and name in self.merged:
            shared = np.isin(self.rows, self.merged[name]) & ~np.isnan(values)
            self.reject(
                shared, name, "in a merged cell, so it would count twice; give each result its own cell"
            )
        return values

    def numeric_unit(self, name: str) -> str | None:
        """None unless a column is meant as numbers; then the unit to read them in, or ''."""
        return numeric_unit(self.columns[name])

    def _settle_marks(self, column: NumberColumn, whole: bool) -> None:
        """Multiply the likes of 1,234 by 1000 where their mark separates thousands."""
        marks, unclear = column.readings["mark"], column.readings["unclear"]
        nearby = {mark for mark in _OTHER_MARK if (marks[~unclear] == mark).any()}
        unclear[unclear] = [cell not in self.exact for cell in column.cells[unclear]]
        for mark in np.unique(marks[unclear]):
            these = unclear & (marks == mark)
            if self._groups_digits(column.name, str(mark), nearby, these[column.codes], whole):
                column.values[these] = (column.values[these] * 1000).round()

    def _groups_digits(self, name: str, mark: str, nearby: set[str], cells: np.ndarray, whole: bool) -> bool:
        """Whether `mark` separates thousands in `cells` such as 1,234, given the column's clear marks."""
        if self.decimal:
            return mark != self.decimal
        evidence = nearby or (
            {_OTHER_MARK[mark]} if whole and (mark == "," or self.separator == ";") else None
        )
        evidence = evidence or self._clear_marks
        between_commas = self.separator == "," and len(self.columns) > 1
        if not evidence and mark == "." and self.separator != ";" and not between_commas:
            cell = self.columns[name][first := int(cells.argmax())]
            self.notes.append(
                f"{self.where(first)}: {name} is {cell}, which was read with a decimal point; "
                f"if it means {cell.replace('.', '', 1)}, set `decimal` to a comma."
            )
            return False
        if evidence == {mark} or (mark == "." and self.separator == "," and "," not in nearby):
            return False
        # Programs separate by commas where the point is the decimal mark, and by semicolons elsewhere.
        if not evidence and mark == ",":
            evidence = {",": {"."}, ";": {","}}.get(self.separator or "", set())
        if len(evidence) != 1:
            self.reject(
                cells, name, f"where {mark!r} may mark decimals or thousands; set `decimal` to . or ,"
            )
        groups = evidence != {mark}
        if not whole:
            example = self.columns[name][cells.argmax()]
            meaning = "thousands" if groups else "decimals"
            self.notes.append(f"In {name}, the {mark!r} of {example} marks {meaning}; if not, set `decimal`.")
        return groups

    @cached_property
    def _clear_marks(self) -> set[str]:
        """The decimal marks that the file's numeric columns show beyond doubt."""
        marks = set()
        for cells in self.columns.values():
            readings = [read_number(cell) for cell in set(cells[:2000]) if not is_missing(cell)]
            if all(readings):
                marks |= {reading.mark for reading in readings if reading and not reading.unclear}
        return marks - {""}
