"""How other programs store workbooks, and what happens when ours cannot be written."""

import gc
import sys
import zipfile

import pandas as pd
import pytest

from tests.tables.support import read, rewritten, saved
from torchbandit.tables.reader import read_table
from torchbandit.tables.writer import sheet_bytes

SHEET = "xl/worksheets/sheet1.xml"
STORED = {
    "A_x000D_": "A",
    "B_x000d__x000A_C": "B\nC",
    "_x005F_x0041_": "_x0041_",
    "_xD83D__xDE00_": "\U0001f600",
}


def test_escapes_in_a_cell(tmp_path):
    path = saved(tmp_path, " / ".join(["id", *STORED]), "xlsx")
    assert read(path)[0] == {"id": [*STORED.values()]}


def test_escapes_in_shared_strings(tmp_path):
    def share(parts):
        space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
        items = "".join(f"<si><t>{text}</t></si>" for text in ["id", *STORED])
        rows = "".join(f'<row r="{i + 1}"><c r="A{i + 1}" t="s"><v>{i}</v></c></row>' for i in range(5))
        kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
        entry = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
        parts["xl/sharedStrings.xml"] = f'<sst xmlns="{space}">{items}</sst>'
        parts[SHEET] = f'<worksheet xmlns="{space}"><sheetData>{rows}</sheetData></worksheet>'
        parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace("</Types>", entry)

    assert read(rewritten(saved(tmp_path, "id", "xlsx"), share))[0] == {"id": [*STORED.values()]}


def test_text_that_looks_like_an_escape_survives_a_plan(tmp_path):
    path = tmp_path / "plan.xlsx"
    path.write_bytes(sheet_bytes(pd.DataFrame({"id": [*STORED]}), path, "id"))
    assert read(path)[0] == {"id": [*STORED]}


def test_an_unknown_style_is_general(tmp_path):
    def restyle(parts):
        assert '<c r="B2"' in parts[SHEET]
        parts[SHEET] = parts[SHEET].replace('<c r="B2"', '<c s="99" r="B2"')

    path = rewritten(saved(tmp_path, "id,temp / A,80 / B,90", "xlsx"), restyle)
    assert read(path) == ({"id": ["A", "B"], "temp": [80, 90]}, "")


@pytest.mark.parametrize(
    "part, kind", [("mimetype", "an OpenDocument sheet"), ("xl/workbook.bin", "a binary")]
)
def test_other_programs_files_are_named(tmp_path, part, kind):
    with zipfile.ZipFile(tmp_path / "t.ods", "w") as archive:
        archive.writestr(part, "application/vnd.oasis.opendocument.spreadsheet")
    with pytest.raises(ValueError, match=f"t.ods is {kind}.*; save it as xlsx or CSV"):
        read_table(tmp_path / "t.ods")


def test_a_currency_format_marks_its_column_and_leaves_the_cells_alone(tmp_path):
    formats = ['A2="$"#,##0', "B2=[$-409]0", "C3=#,##0 [$€-407]"]
    table = read_table(saved(tmp_path, "price,count,sum / 5,10,3 / 9,20,4", *formats))
    assert table.money == {"price", "sum"} and table.columns["price"].tolist() == ["5", "9"]


@pytest.mark.parametrize("rows", [3, 5000])
def test_a_full_disk_gives_one_error(tmp_path, monkeypatch, rows):
    resource = pytest.importorskip("resource")
    ignored, limits = [], resource.getrlimit(resource.RLIMIT_FSIZE)
    monkeypatch.setattr(sys, "unraisablehook", ignored.append)
    frame = pd.DataFrame({"trial": range(rows)})
    sheet_bytes(frame.head(1), tmp_path / "p.xlsx")
    resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))
    try:
        with pytest.raises(ValueError, match="cannot write"):
            sheet_bytes(frame, tmp_path / "p.xlsx")
        gc.collect()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not ignored
