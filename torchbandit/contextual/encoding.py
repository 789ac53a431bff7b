"""Turn data frames into contexts, the same way in every week and process."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchbandit._options import suggest
from torchbandit.tables.cells import as_text, clean, shown
from torchbandit.tables.columns import MOST_FEATURES
from torchbandit.tables.numbers import is_missing
from torchbandit.tables.reader import read_table
from torchbandit.tables.table import LARGEST_NUMBER, Table

Names = str | Iterable[str]


@dataclass(frozen=True)
class CodedRows:
    """Contexts `[n, dim]`, with each category still a code, so that a million rows stay small.

    Each column has its values `[n]` and its number of levels, which is 0 for a number.
    """

    columns: list[tuple[np.ndarray, int]]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.columns[0][0]), sum(max(1, levels) for _, levels in self.columns)

    def __getitem__(self, rows: slice) -> np.ndarray:
        blocks = [
            values[rows, None] == np.arange(levels) if levels else values[rows, None]
            for values, levels in self.columns
        ]
        return np.concatenate(blocks, 1, dtype=np.float64)


class Encoding:
    """How the columns of a data frame become a context. It is fixed once made, and saved with every rule.

    Numbers stay as they are, and a category has an indicator for each level in `frame`. A later level has
    none, and gets a warning. A number may be missing only if one was in `frame`: it is then the column's
    median, with an indicator.

    Args:
        columns: what is known of a round before its arm is chosen.
        arms: names for the arms, which a log may then use as its actions.
        categorical: those of `columns` whose numbers are labels.

    Attributes:
        dim: the number of features.
        arms: the names, in the order of a rule's probabilities; empty if none were given.
    """

    def __init__(
        self, frame: pd.DataFrame, columns: Names, *, arms: Iterable[Any] = (), categorical: Names = ()
    ) -> None:
        if not isinstance(frame, pd.DataFrame) or frame.empty:
            raise ValueError("an Encoding is made from a pandas data frame with at least one row")
        names, labels = _listed(columns), _listed(categorical)
        if not names:
            raise ValueError("columns is empty; name those that describe a round")
        for name in labels:
            if name not in names:
                raise ValueError(
                    f"categorical names {name!r}, which is not in columns; {suggest(name, names)}"
                )
        self.arms = [_text(arm) for arm in arms]
        if len({*self.arms}) < len(self.arms):
            raise ValueError("arms has a name twice; give each arm once")
        self._columns = [_describe(_column(frame, name), name, name in labels) for name in names]
        if self.dim > MOST_FEATURES:
            widest = max(self._columns, key=_width)
            raise ValueError(
                f"the columns make {self.dim:,} features, and the limit is {MOST_FEATURES:,}; "
                f"leave out or group {widest['name']}, which makes {_width(widest):,}"
            )

    @property
    def dim(self) -> int:
        return sum(map(_width, self._columns))

    def _read(self, frame: pd.DataFrame) -> CodedRows:
        coded = []
        for about in self._columns:
            name, cells = about["name"], _column(frame, about["name"])
            if "levels" in about:
                coded.append((_known_codes(cells, name, about["levels"]), len(about["levels"])))
                continue
            values = _numbers(cells, name, about["unit"])
            gaps = np.isnan(values)
            if about["filling"] is None:
                _reject(gaps, values, name, "must be a number: none was missing when the encoding was made")
                coded.append((values, 0))
            else:
                coded += [(np.where(gaps, about["filling"], values), 0), (gaps, 0)]
        return CodedRows(coded)

    def _positions(self, actions: Any) -> Any:
        """Names as positions. A tensor holds positions already, as `choose` returns them."""
        if not self.arms or hasattr(actions, "requires_grad") or np.ndim(actions) != 1:
            return actions
        codes, names = _factorized(pd.Series(actions))
        known = pd.Index(self.arms).get_indexer(names)[codes]
        if (known < 0).any():
            row = int((known < 0).argmax())
            name = names[codes[row]]
            raise ValueError(
                f"actions[{row}] is {shown(name)}, but must name an arm; {suggest(name, self.arms)}"
            )
        return known

    def _packed(self) -> dict[str, Any]:
        return {"arms": self.arms, "columns": self._columns}

    @classmethod
    def _unpacked(cls, packed: dict[str, Any]) -> "Encoding":
        encoding = cls.__new__(cls)
        encoding.arms, encoding._columns = packed["arms"], packed["columns"]
        return encoding


def by_names(frame: pd.DataFrame) -> Encoding:
    """For a frame of plain numbers that came without an encoding, so that later ones are matched by name."""
    for name in _listed(frame.columns):
        if not _is_numeric(cells := _column(frame, name)):
            raise ValueError(f"contexts has the column {name!r} of text; give the policy an encoding=")
        values = _numbers(cells, name, "")
        _reject(np.isnan(values), values, name, "must be a number")
    return Encoding(frame, frame.columns)


def known_beforehand(frame: pd.DataFrame, outcomes: list[Any]) -> Encoding:
    """Of every column but those that hold one of `outcomes`, `[n]` each, which would leak into a model."""
    vectors = [np.asarray(one.detach().cpu() if hasattr(one, "detach") else one) for one in outcomes]
    names = _listed(frame.columns)
    kept = [name for name in names if not any(_holds(_column(frame, name), one) for one in vectors)]
    return Encoding(frame, kept)


def _holds(cells: pd.Series, vector: np.ndarray) -> bool:
    if not _is_numeric(cells) or vector.dtype.kind not in "biuf" or vector.shape != cells.shape:
        return False
    return np.allclose(cells.to_numpy(np.float64, na_value=np.nan), vector, rtol=1e-6, atol=0)


def _listed(names: Names) -> list[str]:
    return list(dict.fromkeys(map(str, [names] if isinstance(names, str) else names)))


def _width(about: dict[str, Any]) -> int:
    return len(about["levels"]) if "levels" in about else 1 + (about["filling"] is not None)


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    names = [str(own) for own in frame.columns]
    if name not in names:
        raise ValueError(f"the data frame has no column {name!r}; {suggest(name, names)}")
    if names.count(name) > 1:
        raise ValueError(f"the data frame has two columns {name!r}; rename one")
    return frame.iloc[:, names.index(name)]


def _describe(cells: pd.Series, name: str, is_label: bool) -> dict[str, Any]:
    unit: str | None = None
    if not is_label and not isinstance(cells.dtype, pd.CategoricalDtype):
        unit = "" if _is_numeric(cells) else _as_table(cells).numeric_unit("it")
    if unit is None:
        return {"name": name, "levels": sorted({*_factorized(cells)[1]})}
    values = _numbers(cells, name, unit)
    if (gaps := np.isnan(values)).all():
        raise ValueError(f"{name} has no value in any row; leave it out of columns")
    return {"name": name, "unit": unit, "filling": float(np.median(values[~gaps])) if gaps.any() else None}


def _is_numeric(cells: pd.Series) -> bool:
    return cells.dtype.kind in "biuf"


def _as_table(cells: pd.Series, name: str = "it") -> Table:
    return read_table(pd.DataFrame({name: cells.to_numpy(object)}))


def _numbers(cells: pd.Series, name: str, unit: str) -> np.ndarray:
    """`[n]`, NaN where missing. Text is read as in every other table."""
    if _is_numeric(cells) or cells.empty:
        values = cells.to_numpy(np.float64, na_value=np.nan)
        _reject(abs(values) > LARGEST_NUMBER, values, name, f"must be finite, and below {LARGEST_NUMBER:g}")
        return values
    table = _as_table(cells, name)
    values = table.numbers(next(iter(table.columns)), unit=unit, remedy="correct it")
    for note in table.notes:
        warnings.warn(note.partition("; if ")[0], stacklevel=2)
    return values


def _text(value: Any) -> str:
    return clean(as_text(value))


def _factorized(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Codes `[n]`, and the text of each. Every way to write a gap is one level."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    return codes, ["" if is_missing(text) else text for text in map(_text, distinct)]


def _known_codes(cells: pd.Series, name: str, levels: list[str]) -> np.ndarray:
    codes, texts = _factorized(cells)
    known = pd.Index(levels).get_indexer(texts)[codes].astype(np.int16)
    if (new := known < 0).any():
        row = int(new.argmax())
        warnings.warn(
            f"contexts[{row}] has {name} = {shown(texts[codes[row]])}, which the encoding does not know; "
            f"in {new.sum():,} of {len(new):,} rows, {name} counts as none of its levels",
            stacklevel=2,
        )
    return known


def _reject(bad: np.ndarray, values: np.ndarray, name: str, rule: str) -> None:
    if bad.any():
        raise ValueError(f"{name} is {values[bad.argmax()]:g} in contexts[{bad.argmax()}], but {rule}")
