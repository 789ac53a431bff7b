"""Cells as clean text, and the limits on how many there may be."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

MOST_BYTES = 500 * 10**6
MOST_ROWS = 5 * 10**6
MOST_COLUMNS = 2_000
MOST_CELLS = 5 * 10**7
# How many rows are looked at to tell what a column holds.
TOP_ROWS = 60
ID_NAMES = ("id", "name", "candidate", "variant", "arm")
_CELLS_AT_ONCE = 200_000
# Terminal colours, control characters other than tab and newline, and marks without width.
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0b-\x1f\x7f\u200b\ufeff\ufffe\uffff\ud800-\udfff]")
_SPACES = re.compile(r"[\xa0\u2009\u202f]")


class Merge(NamedTuple):
    """The first and last rows and columns of merged cells, counted from 0."""

    top: int
    left: int
    bottom: int
    right: int


@dataclass
class Grid:
    """A file's cells `[rows, columns]`, and how many fields each row had `[rows]`.

    Attributes:
        exact: percentages, and cells such as 1.234, that a workbook holds as numbers.
        money: for each column with a currency format, the last row that has it.
    """

    cells: np.ndarray
    lengths: np.ndarray
    merges: list[Merge] = field(default_factory=list)
    exact: set[str] = field(default_factory=set)
    money: dict[int, int] = field(default_factory=dict)


def clean(cell: str) -> str:
    """The text as a person sees it: no outer spaces, nothing invisible, accents composed."""
    if not (cell.isascii() and cell.isprintable()):
        cell = _INVISIBLE.sub("", cell.replace("\r\n", "\n").replace("\r", "\n"))
        cell = unicodedata.normalize("NFC", _SPACES.sub(" ", cell))
    return cell.strip()


def as_text(value: Any) -> str:
    """A spreadsheet's or data frame's value as the text that it stands for."""
    if isinstance(value, str):
        return value
    if isinstance(value, float | np.floating):
        return "" if value != value else str(value).removesuffix(".0")
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def key(name: str) -> str:
    """What is left of a column's name without letter case and spacing."""
    return " ".join(name.casefold().replace("_", " ").split())


def shown(cell: str, most: int = 40) -> str:
    """A cell, quoted and short enough for a one-line message."""
    return repr(cell if len(cell) <= most else cell[: most - 3] + "...")


def cleaned(cells: list[str]) -> np.ndarray:
    """`clean` of every cell. Equal cells share one string, which saves most of the memory."""
    shared: dict[str, str] = {}
    result = np.fromiter(map(shared.setdefault, cells, cells), object, len(cells))
    text = "".join(shared)
    if text.isascii() and text.isprintable() and " " not in text:
        return result
    shared = {cell: clean(cell) for cell in shared}
    return np.fromiter(map(shared.__getitem__, cells), object, len(cells))


def require_size(source: str, rows: int, columns: int, most_cells: int = MOST_CELLS) -> None:
    sizes = {"rows": (rows, MOST_ROWS), "columns": (columns, MOST_COLUMNS)}
    for what, (size, most) in {**sizes, "cells": (rows * columns, most_cells)}.items():
        if size > most:
            raise ValueError(f"{source} has more than the limit of {most:,} {what}; leave some out")


def gather(source: str, rows: Iterable[Sequence[str]], most_cells: int = MOST_CELLS) -> Grid:
    """Clean rows of any lengths into one grid."""
    blocks: list[np.ndarray] = []
    lengths: list[int] = []
    waiting: list[str] = []
    width = 1

    def flush() -> None:
        require_size(source, len(lengths), width, most_cells)
        blocks.append(cleaned(waiting))
        waiting.clear()

    # Rows are let go at once: keeping a million lists would keep the garbage collector busy.
    for row in rows:
        waiting += row
        lengths.append(length := len(row))
        if length > width or len(waiting) > _CELLS_AT_ONCE or not len(lengths) % _CELLS_AT_ONCE:
            width = max(width, length)
            flush()
    flush()
    sizes, cells = np.array(lengths, int), np.full((len(lengths), width), "", object)
    cells[np.arange(width) < sizes[:, None]] = np.concatenate(blocks)
    return Grid(cells, sizes)
