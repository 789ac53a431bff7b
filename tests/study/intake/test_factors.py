import itertools
import random

import numpy as np
import pandas as pd
import pytest

from torchbandit.study import Study, design

LEVELS = "ligand,solvent,temp\nC=O,water,60\nsalt and pepper,DMF,80\nNa,,100\n,,120\n"
SIZE = {"batches": 2, "batch_size": 4}


def rows_of(study):
    return [tuple(row) for row in study._facts().candidates.frame().to_numpy()]


@pytest.mark.parametrize("seed", range(12))
def test_any_lists_of_levels_give_their_product(seed, tmp_path):
    choose = random.Random(seed)
    pools = {
        "base": ["K3PO4", "no base at all", "Total", "=cmd", "mean", "2,6-lutidine"],
        "dose": ["0.1", "0.2", "0.3", "0.6", "1.2"],
        "time": ["5 min", "10 min", "30 min"],
        "id": ["1", "2", "3", "6"],
    }
    levels = {name: pools[name][: choose.randint(1, 6)] for name in choose.sample([*pools], 3)}
    frame, path = pd.DataFrame({n: pd.Series(own) for n, own in levels.items()}), tmp_path / "levels.csv"
    if seed % 4 == 3:
        frame.drop(columns="base", errors="ignore").to_excel(path := tmp_path / "levels.xlsx", index=False)
        levels.pop("base", None)
    else:
        text = frame.to_csv(index=False, sep=",;\t"[seed % 4], na_rep=["", "NA"][seed % 2])
        path.write_text("Screen 7\n\n" * (seed % 3 == 0) + text.replace(",\n", "\n"))
    expected = [(str(number), *row) for number, row in enumerate(itertools.product(*levels.values()), 1)]
    for name, source in {"file": path, "dict": levels}.items():
        assert rows_of(Study.create(tmp_path / name, source, combine=True, **SIZE)) == expected


@pytest.mark.parametrize(
    "rules, is_out",
    [
        (["solvent=water and temp>80"], lambda ligand, solvent, temp: solvent == "water" and temp > 80),
        (["ligand=C=O", "TEMP <= 60"], lambda ligand, _, temp: ligand == "C=O" or temp <= 60),
        (["ligand = salt and pepper AND temp!=80"], lambda ligand, _, temp: ligand[0] == "s" and temp != 80),
        (["solvent!='dmf' and temp==1e2"], lambda _, solvent, temp: solvent != "DMF" and temp == 100),
    ],
)
def test_rules_exclude_combinations(user, rules, is_out):
    said = user.init(LEVELS, "--combine", *(word for rule in rules for word in ("--exclude", rule)))
    every = itertools.product(["C=O", "salt and pepper", "Na"], ["water", "DMF"], [60, 80, 100, 120])
    kept = [row for row in every if not is_out(*row)]
    assert rows_of(Study("s.study")) == [(str(n), a, b, str(c)) for n, (a, b, c) in enumerate(kept, 1)]
    assert said.count("rules out") == len(rules)


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--exclude", "solvnt=water"], "did you mean 'solvent'"),
        (["--exclude", "solvent=watr"], "did you mean 'water'"),
        (["--exclude", "temp=70"], "no value of temp"),
        (["--exclude", "solvent>water"], "by = or != only"),
        (["--exclude", "temp>80 or temp<70"], "no plain number"),
        (["--exclude", "temp>0"], "every candidate"),
        (["--exclude", "__import__('os').mkdir('ran')"], "conditions on columns"),
        (["--id", "ligand"], "leave out --id"),
        (["--log", "solvent"], "needs numbers"),
        (["--control", "temp=60"], "6 candidates have"),
        (["--reference", "99"], "a name such as blank"),
    ],
)
def test_mistakes_in_factors_are_refused(user, flags, message):
    words = [user.file(LEVELS), "--combine", "--batches", 2, "--batch-size", 4]
    assert message in user.refused("init", *words, *flags)


def test_a_product_beyond_the_limit_is_refused_before_it_is_built(tmp_path):
    with pytest.raises(ValueError, match=r"about 10\^60 combinations, and the limit is 1,000,000"):
        Study.create(tmp_path / "s", {f"x{i}": range(100) for i in range(30)}, combine=True, **SIZE)
    with pytest.raises(ValueError, match="needs `combine`"):
        Study.create(tmp_path / "s", {"x": [1, 2]}, **SIZE)


def test_a_new_level_adds_its_combinations_under_the_same_rules(user):
    user.init("a,b\nu,1\nv,2\n", "--combine", "--exclude", "a=v and b>1", "--reference", "blank")
    user.do("withdraw", "1")
    assert "use --combine" in user.refused("add", user.file("b,a\n1,u\n2,v\n3,\n"))
    assert "Added 1 candidate: 4." in user.do("add", user.file("b,a\n1,u\n2,v\n3,\n"), "--combine")
    assert rows_of(Study("s.study"))[3:] == [("blank", "", ""), ("4", "u", "3")]
    assert "1" not in user.status()["of"]


def test_a_design_takes_factors_too():
    runs = design({"dose": [1, 10, 100, 1000, 10_000]}, 3, combine=True, log="dose", quadratic="dose")
    assert sorted(runs["dose"].astype(int)) == [1, 100, 10_000]


def test_doses_act_by_their_logarithm(user):
    doses = "id,dose\nzero,0\na,0.01\nb,0.1\nc,1\nd,10\n"
    assert "Note: dose spans three powers of ten or more (0.01 to 10)" in user.init(doses)
    assert "spans" not in user.init("id,dose\na,1\nb,999\n") + user.init("id,x\na,-1\nb,0.01\nc,99\n")
    said = user.init(doses, "--log", "dose")
    assert "spans" not in said and "one step below" in said
    assert Study("s.study")._facts().candidates.features().values[:, 0] == pytest.approx(np.arange(-3, 2))
    assert "row 2: dose is '-1', which has no logarithm" in user.refused("add", user.file("id,dose\ne,-1\n"))
