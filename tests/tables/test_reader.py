"""Files as people really save them read the same as a clean one, or are refused with the cause."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchbandit.tables import cells, reader
from torchbandit.tables.columns import assign_roles, column_values
from torchbandit.tables.reader import read_table
from torchbandit.tables.writer import sheet_bytes, unescape

HEADER = ["name", "solvent", "dose", "price"]
ROWS = [
    ["007", "\u00c9ther", 0.125, 1200.5],
    ["No. 2", "oil, light", -2.5, 15300],
    ["b;3", 'the "best"', 40, 980.25],
]


def understood(source, **options):
    table = read_table(source, **options)
    values = column_values(table, assign_roles(table))
    return [name.lower() for name in values], [list(row) for row in zip(*values.values(), strict=True)]


def saved(tmp_path, data):
    (tmp_path / "t.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    return tmp_path / "t.csv"


def workbook(tmp_path, formats=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell, style in dict(formats).items():
            sheet[cell].number_format = style
    book.save(tmp_path / "t.xlsx")
    return tmp_path / "t.xlsx"


@pytest.mark.parametrize("seed", range(150))
def test_any_mix_of_habits_reads_the_same(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    marks, group, pad = pick(",.", ".,", " ,", "'.", "\xa0,"), pick("", ","), pick("", " ")

    def typed(value):
        if isinstance(value, str):
            return value + pad
        return format(value, group).translate(str.maketrans(",.", marks)) + pad

    rows = [[*map(pick(str, str.upper, str.title), HEADER)], *([*map(typed, row)] for row in ROWS)]
    if pick(0, 1):
        rows.insert(pick(2, 3, 4), pick([], [""] * 4))
    rows = pick([], [["Screen 12"], []], [["Screen 12", "", "", ""]], [[], []]) + rows
    if pick(0, 1):
        rows = [[*row, ""] if row else row for row in rows]
    if pick(0, 0, 0, 1):
        path = workbook(tmp_path, data=rows)
    else:
        text = io.StringIO()
        style = {"delimiter": pick(*",;\t|"), "quoting": pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)}
        csv.writer(text, lineterminator=pick("\n", "\r\n", "\r"), **style).writerows(rows)
        encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        path = saved(tmp_path, pick(str, str.rstrip)(text.getvalue()).encode(encoding))
    assert understood(path) == (HEADER, ROWS)


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_damaged_file_is_read_or_refused_in_one_line(tmp_path, kind):
    rng = np.random.default_rng(0)
    whole, refusals = sheet_bytes(pd.DataFrame(ROWS, columns=HEADER), tmp_path / f"t.{kind}"), 0
    for _ in range(400 if kind == "csv" else 40):
        data = bytearray(whole)
        for _ in range(rng.integers(1, 6)):
            start = rng.integers(len(data) + 1)
            noise = rng.choice([*b'",;\t\r\n\0\xff 1.e-%'], rng.integers(4)).tolist()
            data[start : start + rng.choice([0, 1, 5, 60])] = bytes(noise)
        try:
            understood(saved(tmp_path, bytes(data)))
        except ValueError as error:
            assert "t.csv" in str(error) and "\n" not in str(error)
            refusals += 1
    assert refusals


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_whatever_is_written_is_read_back(tmp_path, kind):
    rng = np.random.default_rng(0)
    letters = [*"ab=+-@'\",;|\t\n #07.%<\u00e9\u6c34"]
    texts = [cells.clean("".join(rng.choice(letters, rng.integers(1, 6)))) for _ in range(600)]
    frame = pd.DataFrame({"trial": range(300), "id": texts[:300], "note": texts[300:]})
    path = tmp_path / f"t.{kind}"
    path.write_bytes(sheet_bytes(frame, path, "id"))
    table = read_table(path, ["id"])
    found = [*table.columns["id"], *table.columns["note"]]
    assert (found if kind == "xlsx" else [*map(unescape, found)]) == texts


@pytest.mark.parametrize(
    "text, names, rows",
    [
        ("A,1.5\nB,2\nC,3", ["column 1", "column 2"], [["A", 1.5], ["B", 2], ["C", 3]]),
        ("A\nB\nC", ["column 1"], [["A"], ["B"], ["C"]]),
        ("variant\nred\nblue", ["variant"], [["red"], ["blue"]]),
        ("sep=;\na;b\n1,5;x", ["a", "b"], [[1.5, "x"]]),
        (",a\n0,5\n1,6", ["column 1", "a"], [[0, 5], [1, 6]]),
        ("a b\n1 2\n3 4", ["a", "b"], [[1, 2], [3, 4]]),
        ("a,b\nx,1\na,b\ny,2", ["a", "b"], [["x", 1], ["y", 2]]),
        ("a,b\nx,1\ny,2\nTotal,3", ["a", "b"], [["x", 1], ["y", 2]]),
        ("a,b\nx,1\ny,2\nTotal,7", ["a", "b"], [["x", 1], ["y", 2], ["Total", 7]]),
        ("a,b\n5%,2 mg\n7.5 %,10 mg", ["a", "b"], [[5, 2], [7.5, 10]]),
        ("a,b\n3a,x\n4b,y", ["a", "b"], [["3a", "x"], ["4b", "y"]]),
    ],
)
def test_layouts(tmp_path, text, names, rows):
    assert understood(saved(tmp_path, text)) == (names, rows)


@pytest.mark.parametrize(
    "data, cause",
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("a,a\n1,2", "two columns are called 'a'"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9", "row 3: 3 cells"),
        ('a,b\n1,"x\n2,y', "row 2: a quote"),
        ("a,b\n1,x\nhigh,y\n3,z", "row 3: a is 'high'.*`categorical`"),
        ("a,b\n1 mg,x\n2 mg,y\n3 mL,z", "row 4: a is '3 mL'"),
        ("a\tb\n1,234\tx\n2,500\ty", "row 2.*`decimal`"),
        ("a,b\n50%,x\n0.7,y", "row 3.*fraction"),
        ("a,b\n\u0432\u043e\u0434\u0430,1".encode("cp1251"), "`encoding`"),
        ('{"a": 1}', "JSON"),
        (bytes(range(256)) * 4, "xlsx"),
        (b"\xd0\xcf\x11\xe0", "old xls"),
        (b"PK\x03\x04 broken", "damaged"),
    ],
)
def test_refusals_name_the_cause(tmp_path, data, cause):
    with pytest.raises(ValueError, match=cause):
        understood(saved(tmp_path, data))


@pytest.mark.parametrize(
    "data, options, rows",
    [
        ("a\tb\n1,234\tx", {"decimal": ","}, [[1.234, "x"]]),
        ("a\tb\n1,234\tx", {"decimal": "."}, [[1234, "x"]]),
        ("a\n1,5\n2,25", {"decimal": ","}, [[1.5], [2.25]]),
        ("10,20\n1,2", {"header_row": 1}, [[1, 2]]),
        ("x,y\nu,v", {"header_row": 0}, [["x", "y"], ["u", "v"]]),
        (
            "a,b\n\u0432\u043e\u0434\u0430,1".encode("cp1251"),
            {"encoding": "cp1251"},
            [["\u0432\u043e\u0434\u0430", 1]],
        ),
    ],
)
def test_an_option_settles_each_doubt(tmp_path, data, options, rows):
    assert understood(saved(tmp_path, data), **options)[1] == rows


def test_the_sheet_with_the_table_is_found(tmp_path):
    path = workbook(tmp_path, cover=[["Exported today"]], data=[HEADER, *ROWS], other=[["y"], [1]])
    assert understood(path) == (HEADER, ROWS) and "'cover', 'other'" in read_table(path).notes[0]
    assert understood(path, sheet="OTHER") == understood(path, expected=["y"]) == (["y"], [[1]])
    with pytest.raises(ValueError, match="did you mean 'data'"):
        read_table(path, sheet="dta")


def test_a_workbook_is_read_as_it_is_shown(tmp_path):
    rows = [["id", "share", "mixed"], [7, 0.07, 1.234], ["x", "8%", "15.300"], ["y", "9%", "1.200,5"]]
    table = read_table(workbook(tmp_path, {"A2": "000", "B2": "0%"}, data=rows))
    assert list(table.columns["id"]) == ["007", "x", "y"] and list(table.numbers("share")) == [7, 8, 9]
    assert list(table.numbers("mixed")) == [1.234, 15300, 1200.5]
    with pytest.raises(ValueError, match="cell A2: the formula has no stored result"):
        read_table(workbook(tmp_path, data=[["a"], ["=1+1"]]))


def test_a_data_frame_keeps_its_numbers_and_named_index():
    frame = pd.DataFrame({"id": ["007", "7"], "x": np.float32([0.1, 1.234]), "y": [1.234, None]})
    table = read_table(frame.set_index("id"), decimal=",")
    assert list(table.columns["id"]) == ["007", "7"] and list(table.numbers("x")) == [0.1, 1.234]
    np.testing.assert_array_equal(table.numbers("y"), [1.234, np.nan])


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="2,000 columns"):
        read_table(saved(tmp_path, ",".join(map(str, range(2001)))))
    with pytest.raises(ValueError, match="5,000,000 rows"):
        read_table(saved(tmp_path, "1\n" * (cells.MOST_ROWS + 1)))
    with pytest.raises(ValueError, match="50,000,000 cells"):
        read_table(saved(tmp_path, "a," * 1999 + "\n1,2" * 30_000))
    monkeypatch.setattr(reader, "MOST_BYTES", 10**6)
    with pytest.raises(ValueError, match="limit of 1 MB"):
        read_table(saved(tmp_path, "1," * 10**6))


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    for path, cause in [(tmp_path / "no.csv", "there is no file"), (tmp_path, "cannot read")]:
        with pytest.raises(ValueError, match=cause):
            read_table(path)
