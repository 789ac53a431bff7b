"""The steps by which `Table.numbers` reads a column. Each works on its distinct cells."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchbandit.tables.cells import shown
from torchbandit.tables.numbers import read_numbers
from torchbandit.tables.percent import may_be_fractions
from torchbandit.tables.quantities import TRUTHS, is_limit, read_quantity
from torchbandit.tables.units import convert, converts, find_unit

if TYPE_CHECKING:
    from torchbandit.tables.table import Table


class NumberColumn:
    """The distinct `cells` of a column in their order, their `readings`, and each row's cell as `codes`."""

    def __init__(self, table: "Table", name: str, unit: str, missing: Collection[str]) -> None:
        self.name, self._table, self._unit = name, table, unit
        self.codes, self.cells = pd.factorize(table.columns[name])
        self._texts = self.cells
        if unit:
            self._texts = np.array([cell.removesuffix(unit).rstrip() or cell for cell in self.cells], object)
        self.readings = read_numbers(self._texts)
        self.values = self.readings["value"]
        self._words = np.isnan(self.values)
        self._words[self._words] = [cell.lower() not in missing for cell in self._texts[self._words]]
        self._other_units: dict[int, str] = {}

    def reject(self, bad: np.ndarray, problem: str) -> None:
        if bad.any():
            self._table.reject(bad[self.codes], self.name, problem)

    def read_truths(self) -> None:
        """TRUE and FALSE as 1 and 0. Among other numbers they are more likely a formula's fault."""
        words = self.cells[self._words]
        if not len(words) or not all(word.lower() in TRUTHS for word in words):
            return
        if np.isin(self.values[~np.isnan(self.values)], (0, 1)).all():
            read = " and ".join(f"{word} as {TRUTHS[word.lower()]}" for word in words[:2])
            self._table.notes.append(f"In {self.name}, read {read}.")
            self._reread(
                {place: TRUTHS[self.cells[place].lower()] for place in np.flatnonzero(self._words).tolist()}
            )

    def read_quantities(self, remedy: str) -> None:
        """The numbers in cells with a ± part, or with a unit that converts."""
        numbers, spreads = {}, []
        for place in np.flatnonzero(self._words).tolist():
            if not (quantity := read_quantity(self.cells[place])):
                continue
            if quantity.unit not in ("", self._unit):
                if not (self._unit and (find_unit(quantity.unit) or not quantity.label_like)):
                    continue
                if not converts(quantity.unit, self._unit):
                    problem = f"and {quantity.unit} does not convert to the column's {self._unit}; {remedy}"
                    self.reject(self._only(place), problem)
                self._other_units[place] = quantity.unit
            numbers[place] = quantity.number
            spreads += [place] * quantity.spread
        self._reread(numbers)
        if spreads:
            self._table.notes.append(f"Left out the ± part of {self.name}, as in {self._cited(spreads[0])}.")

    def refuse_words(self, remedy: str) -> None:
        if self._words.any() and is_limit(self.cells[self._words.argmax()]):
            remedy = remedy.replace("correct it, or name", "write a number, empty the cell, or name")
            remedy = remedy.replace("correct it, or write", "give the limit, as in <0.1, or write")
            self.reject(self._words, f"which is a detection limit, not a number; {remedy}")
        self.reject(self._words, f"which is not a number; {remedy}")

    def convert_units(self) -> None:
        others = {
            place: unit
            for place, unit in self._other_units.items()
            if find_unit(unit) != find_unit(self._unit)
        }
        if not others:
            return
        bare = abs(self.values) > 0
        bare[bare] = [not cell[-1].isalpha() and cell[-1] not in "\u2103\u2109" for cell in self.cells[bare]]
        bare[[*self._other_units]] = False
        first = min(others)
        self.reject(bare, f"which may be in {self._unit} or in {others[first]}; write its unit")
        for place, unit in others.items():
            self.values[place] = convert(self.values[place], unit, self._unit)
        self._table.notes.append(
            f"Read {self.name} in {self._unit}, so {self._cited(first)} is {self.values[first]:.12g}."
        )

    def require_one_currency(self) -> None:
        text = "".join(self.cells.tolist())
        signs = sorted((sign for sign in "$€£¥" if sign in text), key=text.index)
        if len(signs) > 1:
            other = np.array([signs[1] in cell for cell in self.cells])
            self.reject(
                other, f"and {signs[1]} does not convert to the column's {signs[0]}; use one currency"
            )

    def require_one_scale(self) -> None:
        """Refuse numbers that may be fractions beside percentages."""
        percent = self.readings["percent"]
        bare = ~percent & (abs(self.values) > 0)
        if not (percent.any() and bare.any()):
            return
        doubtful = may_be_fractions(self.values, percent)
        value = self.values[doubtful.argmax()]
        self.reject(
            doubtful,
            f"without the % of {self._cited(int(percent.argmax()))}, so it may be the fraction "
            f"{100 * value:g}% or {value:g}%; give every number a % sign, or none",
        )
        self._table.notes.append(f"Read {self.name} as percentages, even {self._cited(int(bare.argmax()))}.")

    def _reread(self, texts: dict[int, str]) -> None:
        if texts:
            self.readings[[*texts]] = read_numbers(np.array([*texts.values()], object))
            self._words[[*texts]] = False

    def _only(self, place: int) -> np.ndarray:
        return np.arange(len(self.cells)) == place

    def _cited(self, place: int) -> str:
        return f"{shown(self.cells[place])} in row {self._table.rows[(self.codes == place).argmax()]}"
