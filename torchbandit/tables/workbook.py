"""Excel workbooks, read as their cells are shown."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import islice
from typing import Any

from torchbandit._options import suggest
from torchbandit.tables.cells import MOST_BYTES, Grid, Merge, as_text, gather, key

# Parsing XML is some twenty times slower than parsing CSV.
MOST_WORKBOOK_CELLS = 10**7
# How a workbook stores a character that XML cannot hold, such as _x000D_ for a carriage return.
ESCAPED = re.compile("_x([0-9A-Fa-f]{4})_")
_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)""")
_SHARED_STRINGS = "xl/sharedStrings.xml"
# Other programs' files are zip archives too, and each has a part that gives it away.
_OTHER_KINDS = {
    "META-INF/manifest.xml": "an OpenDocument sheet (.ods)",
    "mimetype": "an OpenDocument sheet (.ods)",
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "Index/Document.iwa": "a file of Apple's Numbers",
    "word/document.xml": "a Word document",
}


@dataclass
class _Extras:
    """The fields of `Grid` that only a workbook has."""

    merges: list[Merge] = field(default_factory=list)
    exact: set[str] = field(default_factory=set)
    money: dict[int, int] = field(default_factory=dict)


class _Refusal(ValueError):
    """Ours, as against the many errors that a damaged workbook raises in openpyxl."""


def read_workbook(
    source: str, data: bytes, sheet: str | None, expected: Collection[str], notes: list[str]
) -> Grid:
    """The cells of `sheet`; by default the first with an `expected` column, or else with a table."""
    extras = _Extras()

    def rows() -> Iterator[list[str]]:
        try:
            _require_workbook(source, data)
            chosen = _choose(source, _load(data, False), sheet, expected, notes)
            extras.merges = _merges(chosen)
            results = None
            for number, row in enumerate(_cells(chosen)):
                # A formula's result is in a second view of the file, opened only if there is a formula.
                if results is None and any(cell.data_type == "f" for cell in row):
                    results = islice(_cells(_load(data, True)[chosen.title]), number, None)
                yield _row_as_text(source, row, next(results) if results else row, extras)
        except (_Refusal, MemoryError):
            raise
        except Exception as error:
            raise ValueError(f"{source} is damaged or is no xlsx workbook; save it as xlsx or CSV") from error

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        grid = gather(source, rows(), MOST_WORKBOOK_CELLS)
    height, width = grid.cells.shape
    merges = [merge for merge in extras.merges if 0 <= merge.top < height and merge.left < width]
    return replace(grid, merges=merges, exact=extras.exact, money=extras.money)


def _require_workbook(source: str, data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {part.filename: part.file_size for part in archive.infolist()}
    kind = next((kind for part, kind in _OTHER_KINDS.items() if part in parts), None)
    if kind and "xl/workbook.xml" not in parts:
        raise _Refusal(f"{source} is {kind}; save it as xlsx or CSV")
    if sum(parts.values()) > MOST_BYTES:
        raise _Refusal(f"{source} unpacks to over {MOST_BYTES // 10**6} MB; save it as CSV")


def _load(data: bytes, values: bool) -> Any:
    import openpyxl
    from openpyxl.cell.text import Text
    from openpyxl.xml.functions import fromstring

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        strings = archive.read(_SHARED_STRINGS) if _SHARED_STRINGS in archive.namelist() else b""
    # openpyxl drops this mark, which tells the typed text _x0041_ from the escape for A.
    if b"x005F_" in strings:
        texts = [Text.from_tree(item).content for item in fromstring(strings) if item.tag.endswith("}si")]
        for sheet in book.worksheets:
            sheet._shared_strings = texts
    return book


def _merges(sheet: Any) -> list[Merge]:
    """From the sheet's XML, since openpyxl gives them only by loading every cell at once."""
    from openpyxl.utils import range_boundaries

    found, tail = set(), b""
    with sheet._get_source() as xml:
        while block := xml.read(2**22):
            text = tail + block
            if b"mergeCell" in text:
                # A match that the block cuts short is found whole in the next.
                found |= {match[1] for match in _MERGE.finditer(text) if match.end() < len(text)}
            tail = text[-100:]
    corners = [range_boundaries(cells.decode()) for cells in found]
    return sorted(Merge(top - 1, left - 1, bottom - 1, right - 1) for left, top, right, bottom in corners)


def _cells(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs store a wrong extent, which would cut the sheet short.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _choose(source: str, book: Any, name: str | None, expected: Collection[str], notes: list[str]) -> Any:
    if name is not None:
        for sheet in book.worksheets:
            if key(sheet.title) == key(name):
                return sheet
        raise _Refusal(f"{source} has no sheet {name!r}; {suggest(name, book.sheetnames)}")
    tops = {
        sheet: [{key(as_text(cell.value)) for cell in row} - {""} for row in islice(_cells(sheet), 50)]
        for sheet in book.worksheets
        if sheet.sheet_state == "visible"
    }
    filled = [sheet for sheet, top in tops.items() if any(top)] or book.worksheets[:1]

    def promise(sheet: Any) -> tuple[int, bool, bool]:
        """A cover sheet has few rows, or few that hold more than one cell."""
        rows = [row for row in tops.get(sheet, []) if row]
        found = max((len(row & {*expected}) for row in rows), default=0)
        return found, sum(len(row) > 1 for row in rows) > 2, len(rows) > 2

    chosen = max(filled, key=promise)
    if len(filled) > 1:
        others = ", ".join(repr(sheet.title) for sheet in filled if sheet is not chosen)
        notes.append(f"Read sheet {chosen.title!r} of {source}, not {others}; `sheet` chooses another.")
    return chosen


def _row_as_text(source: str, typed: tuple[Any, ...], results: tuple[Any, ...], extras: _Extras) -> list[str]:
    row = []
    for entry, cell in zip(typed, results, strict=True):
        if entry.data_type == "f" and cell.value is None and cell.data_type == "n":
            raise _Refusal(
                f"{source}, cell {entry.coordinate}: the formula has no stored result; "
                "open the file in a spreadsheet program and save it"
            )
        if cell.data_type == "n" and cell.value is not None:
            style = _number_format(cell)
            row.append(text := _as_shown(cell.value, style))
            if text[-4:-3] == "." or text.endswith("%"):
                extras.exact.add(text)
            if _is_currency(style):
                extras.money[cell.column - 1] = cell.row - 1
        else:
            row.append(decoded(as_text(cell.value)))
    while row and not row[-1]:
        row.pop()
    return row


def decoded(text: str) -> str:
    """The text that a workbook's escapes stand for."""
    if "_x" not in text:
        return text
    text = ESCAPED.sub(lambda code: chr(int(code[1], 16)), text)
    # A character beyond the first 65,536 comes as two escapes.
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "ignore")


def _number_format(cell: Any) -> str:
    try:
        return cell.number_format or "General"
    except IndexError:
        # Some programs name a style that they do not store.
        return "General"


@lru_cache(100)
def _is_currency(style: str) -> bool:
    """[$-409] names a language, and [$CHF-807] a currency."""
    return bool(re.search(r"[$€£¥\u20a0-\u20bf]|USD|EUR|GBP|CHF", re.sub(r"\[\$-[^]]*\]", "", style)))


def _as_shown(value: float, style: str) -> str:
    """Percentages and leading zeros as the sheet shows them; other numbers with all their digits."""
    if style != "General":
        if "%" in re.sub(r'"[^"]*"|\\.', "", style):
            return f"{100 * value:.15g}%"
        if re.fullmatch("00+", style) and isinstance(value, int):
            return str(value).zfill(len(style))
    return as_text(value)
