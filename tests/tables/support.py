"""Small files from one line of text, in which ` / ` separates rows."""

import re
import zipfile

import openpyxl

from torchbandit.tables.columns import assign_roles, column_values
from torchbandit.tables.reader import read_table


def saved(folder, text, *extras):
    """A CSV file; or with `extras` such as "B2:B3" (merged), "B2=0%" (a format) or "xlsx", a workbook."""
    lines = text.split(" / ")
    if not extras:
        (folder / "t.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return folder / "t.csv"
    return saved_workbook(folder, [line.split(",") for line in lines], *extras)


def saved_workbook(folder, rows, *extras):
    def typed(cell):
        if cell in ("TRUE", "FALSE"):
            return cell == "TRUE"
        return float(cell) if re.fullmatch(r"-?[\d.]+", cell) else cell or None

    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([*map(typed, row)])
    for extra in extras:
        cell, _, style = extra.partition("=")
        if style:
            book.active[cell].number_format = style
        elif ":" in extra:
            book.active.merge_cells(extra)
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


def rewritten(path, change):
    """The workbook, after `change` has edited the dict of its parts' texts."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    change(parts)
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


def read(path, *expected, **options):
    """Each column's values, and the notes as one text."""
    table = read_table(path, expected, **options)
    values = column_values(table, assign_roles(table))
    return {name: column.tolist() for name, column in values.items()}, "\n".join(table.notes)
