"""Which column names the candidates, and what is said of the others."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import torchbandit as tb
from tests.tables.support import saved
from torchbandit.study.intake.candidates import read_candidates
from torchbandit.tables.columns import linear_arms
from torchbandit.tables.reader import read_table

CORNERS = "a,b,c / 1,0,0 / 0,1,0 / 0,0,1"


def understood(source, id=None, **roles):
    table = read_table(source)
    found = read_candidates(table, id, "", **{"ignore": (), "categorical": (), **roles})
    return found, "\n".join(table.notes)


def rank(found):
    return np.linalg.matrix_rank(linear_arms(found.features()), tol=1e-9)


def test_rounded_shares_cost_no_run(user, tmp_path):
    text = f"{CORNERS} / 0.333,0.333,0.333"
    said = user.run("design", saved(tmp_path, text), "--runs", 3, "-o", "linear.csv")
    assert "3 coefficients" in said and "a, b and c sum to 1 up to rounding" in said
    for shares in (("0.5", "0.5", "0"), ("0.667", "0.167", "0.167")):
        text += "".join(f" / {','.join(order)}" for order in sorted({*permutations(shares)}))
    curved = [word for name in "abc" for word in ("--quadratic", name)]
    said = user.run("design", saved(tmp_path, text), "--runs", 6, "-o", "curved.csv", *curved)
    assert "6 coefficients" in said and "up to rounding" in said


@pytest.mark.parametrize("seed", range(30))
def test_a_rounded_mixture_has_the_rank_of_the_exact_one(seed):
    rng = np.random.default_rng(seed)
    parts, (total, decimals) = (
        int(rng.integers(3, 6)),
        [(1, 2), (1, 4), (100, 0), (100, 1), (250, 1)][seed % 5],
    )
    shares = (total * rng.dirichlet(np.ones(parts), 40)).round(decimals)
    others = rng.uniform(1, 90, (40, 20 if seed % 3 == 0 else 2))
    columns = np.column_stack([others[:, :1], shares, others[:, 1:]])
    if seed % 3:
        columns = rng.permutation(columns, axis=1)
    found, notes = understood(pd.DataFrame(columns).add_prefix("x"))
    assert rank(found) == columns.shape[1] and f"sum to {total} up to rounding" in notes


@pytest.mark.parametrize("row", ["0.5,0.495,0", "0.3,0.3,0.3", "1,1,0"])
def test_a_total_that_really_varies_is_a_factor(tmp_path, row):
    found, notes = understood(saved(tmp_path, f"{CORNERS} / {row}"))
    assert rank(found) == 4 and not notes


@pytest.mark.parametrize(
    "text, said",
    [
        ("id,celsius,kelvin,ph / A,20,293,7 / B,30,303,7 / C,50,323,7", "ph is constant"),
        ("id,celsius,kelvin,ph / A,20,293,7 / B,30,303,7 / C,50,323,7", "celsius and kelvin vary together"),
        ("c,f / 20,68 / 37,99 / 50,122 / 80,176", "c and f vary together"),
        ("solvent,boils,t / w,100,1 / w,100,2 / e,78,1 / m,65,3 / m,65,1", "solvent and boils vary together"),
        ("a,b,both,t / 1,1,2,5 / 1,2,3,1 / 2,1,3,1 / 3,5,8,2 / 4,1,5,9", "a, b and both vary together"),
        ("id,x,lab,day / A,1,u,3 / B,2,u, / C,4,u,3", "lab and day are constant"),
        ("id,dose / A,5 / B,10 / no treatment at all,", "row 4: took 'no treatment at all' for a candidate"),
    ],
)
def test_init_and_design_say_what_cannot_be_learnt(user, tmp_path, text, said):
    assert said in user.init(text.replace(" / ", "\n"))
    assert said in user.run("design", "candidates.csv", "--runs", 6, "-o", "runs.csv")


def test_sound_columns_get_no_note():
    grid = pd.MultiIndex.from_product([range(30), range(100), [*"uvw"]], names=["x", "y", "kind"]).to_frame(
        index=False
    )
    assert understood(grid)[1] == "" == understood(grid.iloc[[0, 4, 302, 700]])[1]
    assert understood(grid.assign(z=grid.x + grid.y))[1].startswith("x, y and z vary together")


@pytest.mark.parametrize(
    "cells, values", [(("500 mg", "1 g"), [500, 1000]), (("12.3 ± 0.4", "15.1 ± 0.2"), [12.3, 15.1])]
)
def test_amounts_are_no_ids(tmp_path, cells, values):
    found, _ = understood(saved(tmp_path, "x,temp / {},80 / {},90".format(*cells)))
    assert found.numbered and found.values["x"].tolist() == values


def test_detection_limits_are_no_ids(tmp_path):
    path = saved(tmp_path, "conc,temp / <0.1,80 / n.d.,80 / 0.5,90")
    with pytest.raises(ValueError, match=r"row 2.*detection limit"):
        understood(path)
    assert understood(path, categorical="conc")[0].values["conc"].tolist() == ["<0.1", "n.d.", "0.5"]


@pytest.mark.parametrize(
    "date", ["2024-03-0{}", "2024-03-0{} 09:30:00", "{}.3.2024", "3/{}/24", "March {} 2024"]
)
def test_dates_are_the_ids_only_if_nothing_else_is(tmp_path, date):
    first, second = date.format(1), date.format(2)
    found, notes = understood(saved(tmp_path, f"date,sample,temp / {first},A,80 / {second},B,90"))
    assert (
        found.id_name == "sample"
        and [*found.values] == ["temp"]
        and "date holds dates, and is ignored" in notes
    )
    found, notes = understood(saved(tmp_path, f"date,temp / {first},80 / {second},90"))
    assert found.id_name == "date" and "serve as the ids" in notes
    found, notes = understood(saved(tmp_path, f"id,date / A,{first} / B,{first} / C,{second}"))
    assert [*found.values] == ["date"] and "category" in notes


def test_later_tables_may_use_other_units(tmp_path):
    doses = pd.DataFrame({"dose": ["300 mg", "1 g"]})
    study = tb.Study.create(tmp_path / "s", doses, batches=2, batch_size=4)
    assert study.add(pd.DataFrame({"dose": ["1000 mg", "2 g"]})) == ["3"]
    study.record(pd.DataFrame({"dose": ["0.3 g", "2000mg"], "reward": [1, 2]}))
    assert study.export().query("event == 'result'")["id"].tolist() == ["1", "3"]


def test_an_id_with_a_stored_carriage_return_takes_results(user, tmp_path):
    user.do("init", saved(tmp_path, "id / A_x000D_ / B", "xlsx"), "--batches", 2, "--batch-size", 4)
    assert "Recorded 1 result" in user.record("id,reward\nA,5\n")


def test_an_id_that_was_stored_undecoded_is_not_added_again(user, tmp_path):
    user.init("id\nA_x000D_\nB\n")
    assert "Added 1 candidate: C." in user.do("add", saved(tmp_path, "id / A_x000D_ / C", "xlsx"))
    assert "Recorded 1 result" in user.do("record", saved(tmp_path, "id,reward / A_x000D_,5", "xlsx"))
