"""Rows below the data: footnotes and other remarks, and rows that sum up the others."""

import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from torchbandit.tables.cells import ID_NAMES, TOP_ROWS, key, shown
from torchbandit.tables.numbers import read_number
from torchbandit.tables.summaries import Summaries

_MOST_FOOTER_ROWS = 20
_SIGNS = "*\u2020\u2021\u00a7\u00b9\u00b2\u00b3\u2074\u1d43\u1d47\u1d9c\u203b"
_FOOTNOTE = re.compile(
    rf"([{_SIGNS}]+|#+ |// |[(\[]?(\d|[a-z])[)\]] |\([{_SIGNS}]+\)).*[^\W\d].*"
    r"|((foot)?notes?|n\.?b\.?|sources?|remarks?|comments?|legend|key|abbreviations) ?:.*"
    r"|(foot)?notes?|remarks?|legend",
    re.IGNORECASE | re.DOTALL,
)
_SENTENCE = re.compile(
    r"[:=]|\.$|\b(is|are|was|were|see|values|data|measured|recorded|exported|generated|updated|prepared)\b",
    re.IGNORECASE,
)


def is_footnote(row: np.ndarray) -> bool:
    """Whether a row starts as a footnote does. A separator in its text may have split it."""
    cells = [cell for cell in row if cell]
    return bool(_FOOTNOTE.fullmatch(" ".join(cells))) and not any(map(read_number, cells[1:]))


def without_footer(
    source: str,
    cells: np.ndarray,
    rows: np.ndarray,
    names: np.ndarray,
    expected: Collection[str],
    notes: list[str],
) -> np.ndarray:
    ids = np.array([key(name) in {*ID_NAMES, *expected} for name in names])
    for _ in range(_MOST_FOOTER_ROWS):
        if count := _count_remarks(cells, rows, names):
            first = next(cell for cell in cells[rows[-count]] if cell)
            notes.append(f"Skipped {_named(rows[-count:])} of {source}, a remark: {shown(first)}.")
        elif count := _count_summaries(cells, rows, ids):
            verb = "sums" if count == 1 else "sum"
            notes.append(f"Skipped {_named(rows[-count:])} of {source}, which {verb} up the rows above.")
        else:
            break
        rows = rows[:-count]
    return rows


def _named(rows: np.ndarray) -> str:
    return f"row {rows[0] + 1}" if len(rows) == 1 else f"rows {rows[0] + 1} to {rows[-1] + 1}"


def _closing(cells: np.ndarray, rows: np.ndarray, fits: Callable[[np.ndarray], Any]) -> range:
    """The counts of last rows that all fit, from the largest down. One row at least stays."""
    most = min(len(rows) - 1, _MOST_FOOTER_ROWS)
    return range(next((count for count in range(most) if not fits(cells[rows[-1 - count]])), most), 0, -1)


def _count_remarks(cells: np.ndarray, rows: np.ndarray, names: np.ndarray) -> int:
    """How many last rows are remarks. They begin with a footnote, or a sentence that stands out."""

    def is_prose(row: np.ndarray) -> bool:
        texts = [cell for cell in row if cell]
        return is_footnote(row) or (len(texts) == 1 and " " in texts[0])

    for count in _closing(cells, rows, is_prose):
        above = rows[:-count][-TOP_ROWS:]
        set_apart = rows[-count] > above[-1] + 1
        if _begins_remarks(cells[rows[-count]], cells[above], names, set_apart):
            return count
    return 0


def _begins_remarks(row: np.ndarray, above: np.ndarray, names: np.ndarray, set_apart: bool) -> bool:
    filled = np.flatnonzero(row != "")
    text, column = " ".join(row[filled]), above[:, filled[0]]
    words, most_words = len(text.split()), max(len(cell.split()) for cell in column)
    is_sparse = len(filled) == 1 and (above != "").sum(1).min() > 1
    stands_out = words >= most_words + 2
    if is_footnote(row):
        if any(cell[:1] == text[0] and _FOOTNOTE.fullmatch(cell) for cell in column):
            return False
        is_cited = text[0] in _SIGNS and any(cell.endswith(text[0]) for cell in [*names, *above.flat])
        if len(filled) > 1:
            misplaced = not names[filled[1]] or any(map(read_number, above[:, filled[1]]))
            return bool(set_apart or is_cited or (misplaced and words > 3))
        return bool(set_apart or is_cited or (words > 1 and (is_sparse or most_words < 3)))
    if set_apart and len(above) > 1:
        return bool(is_sparse or (stands_out and most_words < 3))
    # Without a gap, a control such as "no treatment at all" looks much the same.
    return bool(is_sparse and stands_out and (_SENTENCE.search(text) or all(map(read_number, column))))


def _count_summaries(cells: np.ndarray, rows: np.ndarray, ids: np.ndarray) -> int:
    summaries = Summaries(cells, rows, ids)
    return next(filter(summaries.close_the_table, _closing(cells, rows, summaries.may_be_one)), 0)
