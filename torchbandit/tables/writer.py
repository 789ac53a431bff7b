"""Write a data frame as xlsx, or as CSV that a spreadsheet opens correctly. Equal frames give equal bytes."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.tables.cells import as_text
from torchbandit.tables.numbers import read_number
from torchbandit.tables.workbook import ESCAPED, MOST_WORKBOOK_CELLS

_EXCEL_ROWS = 2**20
_FORMULA = re.compile(r"'*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')
_LIKE_AN_ESCAPE = re.compile(f"(?={ESCAPED.pattern})_")
_EPOCH = datetime.datetime(2000, 1, 1)


def require_sheet_name(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise ValueError(f"cannot tell what to write to {path}; end its name in .xlsx or .csv")


def sheet_bytes(frame: pd.DataFrame, path: Path, labels: str | None = None) -> bytes:
    """The file that the suffix of `path` asks for. The column `labels` is text even if it holds digits."""
    require_sheet_name(path)
    if path.suffix.lower() == ".csv":
        return _delimited(frame)
    try:
        return _workbook(frame, labels)
    except OSError as error:
        problem = error.strerror or error
        raise ValueError(f"cannot write {path} by way of the temporary folder: {problem}; try .csv") from None


def escape(cell: str) -> str:
    """Behind an apostrophe, if a spreadsheet would take the cell for a formula."""
    return f"'{cell}" if _FORMULA.match(cell) and not read_number(cell) else cell


def unescape(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _delimited(frame: pd.DataFrame) -> bytes:
    """Each distinct value is formatted once, which is several times faster than the csv module."""

    def field(value: Any) -> str:
        text = escape(value) if isinstance(value, str) else str(value)
        return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text

    columns = [_cells(frame[name], field, "") for name in frame.columns]
    lines = [",".join(map(field, frame.columns)), *map(",".join, zip(*columns, strict=True)), ""]
    # Without the byte-order mark, Excel reads UTF-8 as a legacy encoding.
    return "\r\n".join(lines).encode("utf-8-sig")


def _cells(column: pd.Series, convert: Callable[[Any], Any], missing: Any) -> list[Any]:
    codes, distinct = pd.factorize(column)
    return np.array([*map(convert, distinct.tolist()), missing], object)[codes].tolist()


def _workbook(frame: pd.DataFrame, labels: str | None) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter
    from openpyxl.writer.excel import ExcelWriter

    if len(frame) >= _EXCEL_ROWS or frame.size > MOST_WORKBOOK_CELLS:
        raise ValueError(f"{len(frame):,} rows of {frame.shape[1]} cells are too many for xlsx; write .csv")
    book = Workbook(write_only=True)
    book.properties.creator = "torchbandit"
    book.properties.created = book.properties.modified = _EPOCH
    sheet = book.create_sheet("torchbandit")
    sheet.freeze_panes = "A2"
    for place, name in enumerate(frame.columns, 1):
        longest = max(len(as_text(cell)) for cell in [name, *frame[name].head(200)])
        sheet.column_dimensions[get_column_letter(place)].width = np.clip(longest + 3, 10, 50)

    def text_cell(text: str, bold: bool = False) -> Any:
        cell = WriteOnlyCell(sheet, _LIKE_AN_ESCAPE.sub("_x005F_", text))
        cell.data_type = "s"
        if _FORMULA.match(text):
            cell.quotePrefix = True
        if bold:
            cell.font = Font(name="Calibri", size=11, bold=True)
        return cell

    columns = [
        _cells(frame[name], (lambda id: id or None) if name == labels else _as_number, None)
        for name in frame.columns
    ]
    packed = io.BytesIO()
    with _closed_on_failure(sheet), zipfile.ZipFile(packed, "w") as archive:
        sheet.append([text_cell(name, bold=True) for name in frame.columns])
        for row in zip(*columns, strict=True):
            sheet.append(
                [text_cell(v) if isinstance(v, str) and (v[0] in "=+-@#'" or "_x" in v) else v for v in row]
            )
        ExcelWriter(book, archive).save()
    return _without_times(packed)


@contextmanager
def _closed_on_failure(sheet: Any) -> Iterator[None]:
    """Left open, openpyxl's streams would write again when collected, and print that second failure."""
    try:
        yield
    except BaseException:
        for stream in (sheet._rows, sheet._writer):
            with suppress(Exception):
                stream.close()
        with suppress(Exception):
            sheet._writer.cleanup()
        raise


def _as_number(cell: Any) -> Any:
    """A number, where the sheet would show it just as it was typed."""
    if not isinstance(cell, str):
        return cell
    reading = read_number(cell)
    return reading.value if reading and len(cell) < 12 and as_text(reading.value) == cell else cell or None


def _without_times(packed: io.BytesIO) -> bytes:
    result = io.BytesIO()
    with zipfile.ZipFile(packed) as source, zipfile.ZipFile(result, "w") as target:
        for name in source.namelist():
            entry = zipfile.ZipInfo(name, _EPOCH.timetuple()[:6])
            target.writestr(entry, source.read(name), zipfile.ZIP_DEFLATED)
    return result.getvalue()
