"""What people put around a table is skipped with a note, and rows that only look like it are kept."""

import numpy as np
import pytest

from tests.tables.support import read, saved, saved_workbook
from torchbandit.tables.reader import read_table

PLAIN = {"id": ["A", "B"], "temp": [80, 90]}
STEPS = {"id": ["A", "B"], "Step 1 temp": [80, 90], "Step 1 time": [10, 20]}
STEPS |= {"Step 2 temp": [20, 30], "Step 2 time": [5, 8]}


@pytest.mark.parametrize(
    "row", [",°C", ",%", ",-", "-,[K]", ",K", "Units,bushels", ",mg/L", ",kg ha-1", ",in min", ",1/s"]
)
def test_a_row_of_units(tmp_path, row):
    values, notes = read(saved(tmp_path, f"id,temp / {row} / A,80 / B,90"))
    assert values == PLAIN and "Skipped row 2" in notes and "units" in notes


@pytest.mark.parametrize(
    "rows", ["text,number", "<chr>,<dbl>", ",float64", "string,int / ,°C", ",°C / id,real"]
)
def test_a_row_of_types(tmp_path, rows):
    values, notes = read(saved(tmp_path, f"id,temp / {rows} / A,80 / B,90"))
    assert values == PLAIN and "types" in notes


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"id,reward / {id},{word} / 1,5 / 2,6"
            for id in ("", "A")
            for word in ("PENDING", "failed", "n/d")
        ),
        "id,a,b / ,failed,pending / A,5,1 / B,6,2",
        "id,reward / A, / 1,5 / 2,6",
        "id,reward / B2, / 1,5 / 2,6",
        "id,time / A,min / B,5 / C,6",
        "conc,temp / 5 mg/mL,20 °C / 10 mg/mL,30 °C",
        "variant,kind / text,text / image,image / video,video",
        "id,dose / A,5 / B,10 / no treatment at all,",
        "line / Buy it now today / Save big on shoes / Note: sale ends soon",
        "id / * red one / * blue one / * green one",
        "drug / aspirin / ibuprofen /  / vitamin D",
        "solvent,temp / water,20 / oil,40 / ,30",
        "solvent,temp / water,20 / oil,40 / ,60",
        "pooling,x / none,4 / last,0 / sum,4 / max,3",
        "pooling,x / none,1 / last,1 / mean,2",
        "id,reward / A,1000 / B,1004 / ,1001",
        "name,age / Bob,30 / Al,20 / Max,30",
        "channel,email,sms / one,1,0 / other,0,1 / All,1,1",
        "trial,id,reward / 1,A,1 / 2,B,2 / 3,,3",
        "id,count,sum / A,10,3 / B,20,4 / ,30,8",
        "id,grade / Poor,5 / Good,5 / Average,5",
    ],
)
def test_rows_of_data_are_kept(tmp_path, text):
    assert len(read_table(saved(tmp_path, text))) == len([*filter(None, text.split(" / "))]) - 1


@pytest.mark.parametrize(
    "rows",
    [
        "* measured in May,",
        "* measured in May, by Bob",
        ",\u2020 estimated value",
        "Note: in May / Source: book 3",
        "n.d. = not detected,",
        "measured in May,",
        " / Notes / in May / by Bob",
    ],
)
def test_footnotes(tmp_path, rows):
    values, notes = read(saved(tmp_path, f"id,temp / A,80 / B,90 / {rows}"))
    assert values == PLAIN and "a remark" in notes


@pytest.mark.parametrize("rows", [" / * measured in May", " / measured in May", "* measured in May"])
def test_footnotes_below_a_list(tmp_path, rows):
    values, notes = read(saved(tmp_path, f"id / A / B / {rows}"))
    assert values == {"id": ["A", "B"]} and "a remark" in notes


@pytest.mark.parametrize(
    "rows",
    [",30,7", "Total (2),30,7", "All,30,7", "Avg.,15,3.5", ",,7", " / Mean,15,3.5 / SD,7.1,0.71 / n,2,2"],
)
def test_rows_that_sum_up(tmp_path, rows):
    values, notes = read(saved(tmp_path, f"id,count,sum / A,10,3 / B,20,4 / {rows}"))
    assert values == {"id": ["A", "B"], "count": [10, 20], "sum": [3, 4]} and "up the rows above" in notes


@pytest.mark.parametrize("merges", [("A1:A2", "B1:C1"), ("B1:C1",), ()])
def test_a_header_below_group_names(tmp_path, merges):
    path = saved(tmp_path, "id,Conditions, / ,temp,time / A,80,10 / B,90,20", *merges)
    for options in ({}, {"header_row": 1}, {"header_row": 2}):
        values, notes = read(path, **options)
        assert values == {**PLAIN, "time": [10, 20]} and "Joined" in notes
    # A stored study may know the ids by their column's number.
    assert [*read(path, "column 1", "temp")[0]] == ["column 1", "temp", "time"]


@pytest.mark.parametrize("merges", [("A1:A2", "B1:C1", "D1:E1"), ()])
def test_repeated_names_get_their_groups(tmp_path, merges):
    text = "id,Step 1,,Step 2, / ,temp,time,temp,time / A,80,10,20,5 / B,90,20,30,8"
    assert read(saved(tmp_path, text, *merges))[0] == STEPS


@pytest.mark.parametrize(
    "text, merges, values",
    [
        ("id,solvent / A,water / B,", ["B2:B3"], {"id": ["A", "B"], "solvent": ["water", "water"]}),
        ("id,a,b / A,none, / B,x,y", ["B2:C2"], {"id": ["A", "B"], "a": ["none", "x"], "b": ["none", "y"]}),
        ("id,temp / First, / A,80 / Second, / B,90", ["A2:B2", "A4:B4"], PLAIN),
        (
            "id,rep, / ,1,2 / A,8,1 / B,9,2",
            ["A1:A2", "B1:C1"],
            {"id": ["A", "B"], "rep 1": [8, 9], "rep 2": [1, 2]},
        ),
        ("id,temp / ,°C / A,80 / B,90", ["A1:A2"], PLAIN),
        ("Screen 12, / id,temp / A,80 / B,90", ["A1:B1"], PLAIN),
    ],
)
def test_merged_cells(tmp_path, text, merges, values):
    found, notes = read(saved(tmp_path, text, *merges))
    assert found == values and notes


def test_merges_that_only_make_cells_larger_change_nothing(tmp_path):
    wide = saved(tmp_path, "id,,temp / A,,80 / B,,90", "A1:B1", "A2:B2", "A3:B3", "C3:D3")
    assert read(wide) == (PLAIN, "")
    tall = saved(tmp_path, "id,temp / , / A,80 / , / B,90", "A1:A2", "B1:B2", "A3:A4", "B3:B4", "B5:B6")
    assert read(tall) == (PLAIN, "")


def test_a_merged_result_is_not_counted_twice(tmp_path):
    table = read_table(saved(tmp_path, "id,reward / A,5 / B,", "B2:B3"))
    with pytest.raises(ValueError, match="row 3: reward is '5', in a merged cell"):
        table.numbers("reward")


def test_a_header_that_may_be_data_is_pointed_out(tmp_path):
    values, notes = read(saved(tmp_path, "aspirin / ibuprofen / naproxen"))
    assert (
        values == {"aspirin": ["ibuprofen", "naproxen"]}
        and "'aspirin'" in notes
        and "`header_row` 0" in notes
    )
    for clear in ("id / A / B", "drug name / aspirin / naproxen", "drug,dose / aspirin,5 mg / naproxen,9 mg"):
        assert read(saved(tmp_path, clear))[1] == ""


def test_a_plates_grid_keeps_its_row_of_numbers(tmp_path):
    table = read_table(saved(tmp_path, ",1,2 / A,0.1,0.2 / B,0.3,0.4"), ["id", "reward"])
    assert not table.has_header and table.columns["column 3"].tolist() == ["2", "0.2", "0.4"]


@pytest.mark.parametrize("seed", range(120))
def test_a_dressed_table_reads_as_the_clean_one(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    count, is_workbook = int(rng.integers(3, 9)), pick(True, False)
    clean = {
        "id": [f"c{row}" for row in range(count)],
        "dose": (250 * rng.permutation(count) + 250).tolist(),
        "size": (rng.permutation(count) + 10.5).tolist(),
        "solvent": sorted(rng.choice(["water", "oil"], count).tolist()),
    }
    doses, spread = pick(["{}"], ["{} mg", "{}mg"], ["{} mg", "{} g"]), pick("", "", " ± 0.4", "+/-1")
    body = []
    for place, (id, dose, size, solvent) in enumerate(zip(*clean.values(), strict=True)):
        form = doses[place % len(doses)]
        body.append([id, form.format(dose / 1000 if " g" in form else dose), f"{size}{spread}", solvent])

    rows, merges = pick([], [["Screen 12"], []]), []
    if pick(True, False):
        merges += [f"{left}{len(rows) + 1}:{left}{len(rows) + 2}" for left in "AD"]
        merges += [f"B{len(rows) + 1}:C{len(rows) + 1}"]
        rows += [["id", "Particles", "", "solvent"], ["", "dose", "size", ""]]
    else:
        rows += [[*clean]]
    units, types = (
        ["", pick("mg", "[mg]"), pick("nm", "\u00b5m"), pick("", "-")],
        ["text", "int", "float", "text"],
    )
    rows += pick([], [units], [types], [units, types])
    if is_workbook and pick(True, False):
        for solvent in {*clean["solvent"]}:
            first, same = len(rows) + clean["solvent"].index(solvent) + 1, clean["solvent"].count(solvent)
            merges += [f"D{first}:D{first + same - 1}"] * (same > 1)
    rows += body
    if doses == ["{}"] and not spread:
        total, mean = ([str(of(clean[name])) for name in ("dose", "size")] for of in (np.sum, np.mean))
        rows += pick([], [["", *total, ""]], [[], ["Total", *total, ""], ["Mean", *mean, ""]])
    rows += pick([], [["* measured in May"]], [[], ["Note: by Bob"], ["\u2020 see the book"]])

    if is_workbook:
        path = saved_workbook(tmp_path, rows, *merges)
    else:
        separator = pick(*",;\t")
        path = saved(tmp_path, " / ".join(separator.join(row + [""] * (4 - len(row))) for row in rows))
    assert read(path)[0] == clean
