"""Numbers with units, errors and percent signs, and what stands in their place."""

import numpy as np
import pandas as pd
import pytest

from tests.tables.support import read, saved
from torchbandit.tables.reader import read_table


def column(cells):
    values, notes = read(pd.DataFrame({"x": cells.split(" / ")}))
    return values["x"], notes


def rewards(tmp_path, cells, *extras):
    text = " / ".join(f"c{place},{cell}" for place, cell in enumerate(cells.split(" / ")))
    table = read_table(saved(tmp_path, f"id,reward / {text}", *extras), ["id", "reward"])
    return table.numbers("reward").tolist(), "\n".join(table.notes)


@pytest.mark.parametrize(
    "cells, values, note",
    [
        ("500 mg / 1 g", [500, 1000], "in mg, so '1 g' in row 2 is 1000"),
        ("500 mg / 0.3g / 250mg / 0", [500, 300, 250, 0], "in mg"),
        ("30s / 90s", [30, 90], ""),
        ("30s / 2min / 1h", [30, 120, 3600], "in s"),
        ("1 day / 2 Weeks", [1, 14], "in day"),
        ("20 °C / 300 K / 32°F", [20, 26.85, 0], "in °C"),
        ("5 mg/mL / 2 g/L / 100 \u00b5g/mL / 1 mg/mL", [5, 2, 0.1, 1], "in mg/mL"),
        ("1,5 g / 250 mg", [1500, 250], "in mg"),
        ("2 tablets / 3 tablets", [2, 3], ""),
        ("12.3 ± 0.4 / 15.1+/-0.2 / 14", [12.3, 15.1, 14], "Left out the ± part"),
        ("(12 ± 1) nm / 15 nm ± 2 nm / 0.02 ± 0.001 \u00b5m", [12, 15, 20], "Left out the ± part"),
    ],
)
def test_amounts(cells, values, note):
    found, notes = column(cells)
    assert found == values and note in notes and bool(note) == bool(notes)


@pytest.mark.parametrize(
    "cells",
    [
        *(
            "1g / 1h / 2a",
            "1g / 2h",
            "1A / 2A",
            "3 A / 4 B / 5 C",
            "2 apples / 3 pears",
            "1st / 2nd",
            "5 mg / none",
        ),
        *("<18 / 18-65 / >65", "<18 / 18 / 19 to 65 / >65", "<5 / 5 / >5", "ND / SD / MN"),
    ],
)
def test_labels_and_bins_stay_categories(cells):
    assert column(cells) == (cells.split(" / "), "")


@pytest.mark.parametrize(
    "cells, cause",
    [
        ("<0.1 / <0.1 / 0.5", "row 1 .* detection limit.*write a number, empty the cell.*`categorical`"),
        ("n.d. / n.d. / 0.5", "detection limit"),
        ("<LOD / BDL / 0.5 mg/L", "detection limit"),
        ("5 / >100 / \u2265 100", "row 2 .* detection limit"),
        ("500 mg / 400 mg / 1 mL", "row 3: x is '1 mL', and mL does not convert to the column's mg"),
        ("5 mM / 2 mg/L", "does not convert"),
        ("500 mg / 1 g / 5", "row 3: x is '5', which may be in mg or in g"),
        ("$5 / €6", "row 2.*€ does not convert"),
    ],
)
def test_refusals(cells, cause):
    with pytest.raises(ValueError, match=cause):
        column(cells)


@pytest.mark.parametrize("extras", [(), ("xlsx",)])
@pytest.mark.parametrize(
    "cells", ["TRUE / FALSE / TRUE", "true / False / 1", "WAHR / FALSCH / WAHR", "yes / no / Yes"]
)
def test_truth_values_are_rewards(tmp_path, cells, extras):
    values, notes = rewards(tmp_path, cells, *extras)
    assert values == [1, 0, 1] and "as 1" in notes


def test_truth_values_are_no_numbers_among_others_and_as_features(tmp_path):
    with pytest.raises(ValueError, match="row 3: reward is 'FALSE', which is not a number"):
        rewards(tmp_path, "5.2 / FALSE")
    assert column("TRUE / FALSE") == (["TRUE", "FALSE"], "")


@pytest.mark.parametrize("cells", ["45% / 50% / 0.62 / 1.05", "45% / 50% / 1.05", "45% / 50% / 0.62 / 62"])
def test_fractions_beside_percentages_are_refused(tmp_path, cells):
    with pytest.raises(ValueError, match=r"row 4.*without the % of '45%' in row 2"):
        rewards(tmp_path, cells)


@pytest.mark.parametrize(
    "cells, formats, values",
    [
        ("0.45 / 0.5 / 0.62 / 1.05", ["B2=0%", "B3=0%"], [45, 50, 62, 105]),
        ("0.07 / 0.05 / 0", ["B3=0.0%"], [7, 5, 0]),
        ("0.45 / 0.5 / 62", ["B2=0%", "B3=0%"], [45, 50, 62]),
        ("45% / 50 / 3", [], [45, 50, 3]),
        ("0.5% / 0.8 / 2", [], [0.5, 0.8, 2]),
    ],
)
def test_numbers_that_share_the_percentages_scale(tmp_path, cells, formats, values):
    found, notes = rewards(tmp_path, cells, *formats)
    assert found == values and "row" in notes


def test_a_percentage_typed_as_text_says_nothing_of_a_workbooks_scale(tmp_path):
    with pytest.raises(ValueError, match="row 3"):
        rewards(tmp_path, "45% / 0.62", "xlsx")


def test_a_point_that_may_separate_thousands_is_pointed_out(tmp_path):
    path = saved(tmp_path, "id\tdose / A\t1.250 / B\t980")
    values, notes = read(path)
    assert values["dose"] == [1.25, 980] and all(part in notes for part in ("row 2", "1250", "`decimal`"))
    assert read(path, decimal=",") == ({"id": ["A", "B"], "dose": [1250, 980]}, "")
    for clear in ("id\tdose / A\t1.250 / B\t0.98", "id,dose / A,1.250 / B,980"):
        assert read(saved(tmp_path, clear))[1] == ""


@pytest.mark.parametrize("seed", range(20))
def test_amounts_in_any_units_of_a_kind_read_the_same(seed):
    rng = np.random.default_rng(seed)
    sizes = [{"mg": 1, "g": 1e3, "kg": 1e6}, {"s": 1, "min": 60, "h": 3600}, {"\u00b5M": 1, "mM": 1e3}][
        seed % 3
    ]
    units = [next(iter(sizes))] * 7 + rng.choice([*sizes], 6).tolist()
    typed = rng.integers(1, 400, len(units)) / 4
    cells = [f"{value:g}{rng.choice(['', ' '])}{unit}" for value, unit in zip(typed, units, strict=True)]
    assert column(" / ".join(cells))[0] == [
        value * sizes[unit] for value, unit in zip(typed, units, strict=True)
    ]
