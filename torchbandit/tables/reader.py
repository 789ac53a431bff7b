"""The one way in for tables: CSV, TSV, xlsx and data frames."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from torchbandit._options import choice, whole
from torchbandit.tables.cells import MOST_BYTES, as_text, clean, cleaned, key, require_size
from torchbandit.tables.delimited import read_delimited
from torchbandit.tables.layout import extract, extract_lists
from torchbandit.tables.table import Table
from torchbandit.tables.workbook import read_workbook

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def read_table(
    source: Source,
    expected: Iterable[object] = (),
    *,
    ragged: bool = False,
    sheet: str | None = None,
    header_row: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a file, whose kind is told by its content, or a data frame.

    Args:
        expected: column names that the caller hopes for, which help to find the sheet and the header.
        ragged: whether the columns are lists of different lengths, rather than rows.
        sheet: the name of a workbook's sheet.
        header_row: the header's row number, or 0 if there is no header.
        decimal: "." or ",", for numbers such as 1,234 that can be read both ways.
        encoding: the encoding of a text file.
    """
    decimal = None if decimal is None else choice("`decimal`", decimal, (".", ","))
    header_row = None if header_row is None else whole("`header_row`", header_row, 0)
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, decimal)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"a table must be a file's path or a data frame, not {type(source).__name__}")
    name, data = os.fspath(source), _read_bytes(Path(source).expanduser())
    keys = {key(str(column)) for column in expected if column is not None}
    notes: list[str] = []
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old xls file or has a password; save it as plain xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        grid = read_workbook(name, data, None if sheet is None else str(sheet), keys, notes)
        separator = None
    elif sheet is not None:
        raise ValueError(f"{name} is a text file and has no sheets; leave out `sheet`")
    else:
        grid, separator = read_delimited(name, data, encoding, decimal, notes)
    if ragged:
        table = extract_lists(name, grid, header_row, separator is None, notes)
    else:
        table = extract(name, grid, header_row, keys, separator is None, notes)
    return replace(table, separator=separator, decimal=decimal)


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            # A pipe has no size, so the read itself is bounded too.
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > MOST_BYTES else file.read(size + 1 if size else MOST_BYTES + 1)
    except FileNotFoundError:
        raise ValueError(f"there is no file {path}; check its name and folder") from None
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if max(size, len(data)) > MOST_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MOST_BYTES // 10**6} MB; split it")
    return data


def _from_frame(frame: pd.DataFrame, decimal: str | None) -> Table:
    source = "the data frame"
    require_size(source, *frame.shape)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    if frame.empty:
        raise ValueError(f"{source} is empty")
    names = [" ".join(clean(as_text(name)).split()) or f"column {i + 1}" for i, name in enumerate(frame)]
    if len(set(names)) < len(names):
        raise ValueError(f"{source} has two columns of the same name; rename one")
    columns, exact = {}, set()
    for place, name in enumerate(names):
        column = frame.iloc[:, place]
        # As Python floats, float32 values would gain digits that nobody typed.
        values = list(column.to_numpy()) if column.dtype == np.float32 else column.tolist()
        if {*map(type, values)} != {str}:
            pairs = zip(texts := [*map(as_text, values)], values, strict=True)
            exact |= {text for text, value in pairs if text[-4:-3] == "." and not isinstance(value, str)}
            values = texts
        columns[name] = cleaned(values)
    return Table(source, columns, np.arange(1, len(frame) + 1), decimal=decimal, exact=exact)
