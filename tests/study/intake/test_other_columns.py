"""Second outcomes, remarks, and results that are limits."""

import numpy as np
import pandas as pd
import pytest

from tests.study.support import filled
from torchbandit.study import Study
from torchbandit.study.ledger.outcomes import as_study
from torchbandit.study.ledger.requirements import parse_requirements


def measured(place=0):
    facts = Study("s.study")._facts()
    return as_study(facts, facts.settings.require[place]).observed


def results(user, *names):
    return [tuple(row[name] for name in names) for row in user.history() if row["state"]]


@pytest.mark.parametrize(
    "texts, expected",
    [
        ("purity>=95", ["purity >= 95"]),
        (" 95 ≤ purity (HPLC) ", ["purity (HPLC) >= 95"]),
        (["pH > 6", "PH<8,5", "pH<9"], ["6 <= pH <= 8.5"]),
        ("8>=pH>=-6e-1 and salt and pepper<1", None),
        ("8>=pH>=-6e-1 and refunds<2%", ["-0.6 <= pH <= 8", "refunds <= 2%"]),
        *((text, None) for text in ["purity", "purity=95", ">=95", "1<2", "a>b", "a>=nan", "a>=1 mg", 95]),
        *((text, None) for text in ["a>1,000", "reward>1", "2<a<1", "a>1 or b>1", "a>=__import__('os')"]),
    ],
)
def test_requirements_are_parsed(texts, expected):
    if expected is None:
        with pytest.raises(ValueError, match=r"require|limit"):
            parse_requirements(texts)
    else:
        assert [*map(str, parse_requirements(texts))] == expected


def test_other_columns_are_kept_under_their_own_names(user):
    user.init()
    text = "id,reward,lot,note,time,x\nA,1,007,=1+1,9,1\nB,2,008,,10,2\n"
    assert "Kept lot, note, time for export" in user.record(text)
    assert results(user, "lot", "note", "time (result)") == [("007", "'=1+1", "9.0"), ("008", "", "10.0")]
    assert "Nothing new" in user.record(text)
    assert "Kept lot for export" in user.record(text.replace("008", "009").replace("007", ""))
    assert results(user, "event", "id", "state", "lot") == [
        ("result", "A", "used", "007"),
        ("result", "B", "used", "009"),
        ("column", "B", "amended", "008"),
    ]
    assert "values of lot" in user.do("undo")
    assert results(user, "state", "lot") == [("used", "007"), ("used", "008"), ("undone", "009")]
    assert user.status()["observations"] == 2


def test_a_required_column_may_come_before_or_after_the_reward(user):
    user.init("id,x,purity\nA,1,\nB,2,\nC,3,\n", "--require", "purity>=95")
    rows = user.plan()
    assert [*rows[0]] == ["trial", "id", "x", "reward", "purity"]
    early = [{"trial": row["trial"], "Purity (%)": 90 + int(row["trial"])} for row in rows[:3]]
    assert "Recorded 3 values of purity. 8 trials pending" in user.record(early)
    assert "no values in a column purity" in user.record(filled(rows))
    late = [{**row, "purity": 90 + int(row["trial"])} for row in filled(rows)]
    assert "Recorded 5 values of purity. 0 trials pending" in user.record(late)
    late[0]["purity"] = "NA"
    with pytest.raises(ValueError, match="purity was recorded as '91', and now is 'NA'; use `amend`"):
        Study("s.study").record(pd.DataFrame(late))
    user.record(late, "--amend")
    assert measured()[["trial", "mean"]].tolist() == [(trial, 90 + trial) for trial in range(2, 9)]
    assert (user.status()["observations"], user.status()["failed"]) == (8, 0)
    user.do("undo")
    assert len(measured()) == 8


def test_a_required_column_is_never_the_reward_and_counts_once_beside_replicates(user):
    user.init("id\nA\nB\n", "--require", "purity>=95")
    assert "neither rewards nor trial numbers" in user.refused("record", user.file("id,purity\nA,96\n"))
    assert "cannot be the --reward" in user.refused("record", "results.csv", "--reward", "purity")
    assert "row 2: purity is 'high'" in user.refused("record", user.file("id,reward,purity\nA,1,high\n"))
    user.record("id,purity,rep1,rep2\nA,96,1,2\nB,91,3,4\n")
    assert measured()[["candidate", "count", "mean"]].tolist() == [(0, 1, 96), (1, 1, 91)]


@pytest.mark.parametrize(
    "limit, header, cells, means",
    [
        ("g<=0.02", "sum,g", (10, 30), (0.01, 0.03)),
        ("g<=2%", "sum,g", (10, 30), (0.01, 0.03)),
        ("g<=2%", "sum,g", (1, 2), (0.001, 0.002)),
        ("g<=0.9", "sum,g", (1, 2), (0.001, 0.002)),
        ("g<=40%", "sum,g", (380, 420), (0.38, 0.42)),
        ("g<=40%", "sum,g", (38, 42), "may be a sum or a mean"),
        ("g<=2%", "mean,g", (10, 30), (0.01, 0.03)),
        ("g<=0.02", "sum,g", (0.01, 0.03), (0.01, 0.03)),
        ("g<=2%", "sum,g", ("1%", "3%"), (1, 3)),
        ("g<=250", "sum,g", (230, 270), (230, 270)),
        ("g<=2.5", "sum,g", (2300.5, 2700), (2.3005, 2.7)),
        ("g<=2.5", "sum,g mean", (2300, 2700), (2300, 2700)),
        ("g<=250", "mean,g sum", (230, 270), (0.23, 0.27)),
        ("g<=0.02", "sum,g", (0, 0), (0, 0)),
        ("g<=1", "sum,g", (30, 33), "may be a sum or a mean"),
        ("g<=2%", "sum,g", (0.01, 0.03), "may be a fraction"),
        ("g<=0.02", "sum,g", ("1%", "3%"), "write fractions"),
    ],
)
def test_beside_totals_the_limit_tells_a_sum_from_a_mean(user, limit, header, cells, means):
    user.init("id\nA\nB\n", "--require", limit)
    text = f"id,count,{header}\nA,1000,50,{cells[0]}\nB,1000,60,{cells[1]}\n"
    if isinstance(means, str):
        assert means in user.refused("record", user.file(text))
    else:
        user.record(text)
        assert measured()["mean"] == pytest.approx(means) and (measured()["count"] == 1000).all()


def test_limits_among_results_are_stored_with_their_side(user):
    user.init()
    text = 'id;reward\nA;<0,1\nA;≤ 0,2\nB;>=100\nC;5,5\nE;">1"\n'
    user.record(text)
    assert results(user, "limit", "reward")[:4] == [("<", "0.1"), ("<", "0.2"), (">", "100.0"), ("", "5.5")]
    assert user.status()["censored"] == 4 and "4 results are limits, such as <0.1" in user.status()["advice"]
    assert "with >100, and now has 100" in user.refused("record", user.file(text.replace(">=", "")))
    assert "give the limit, as in <0.1" in user.refused("record", user.file("id,reward\nA,<LOD\n"))
    assert "sum cannot be a limit" in user.refused("record", user.file("id,count,sum\nA,100,<5\n"))


def test_replicates_of_a_trial_are_a_limit_only_if_all_are(user):
    user.init()
    user.plan()
    assert "only some replicates" in user.record("trial,rep1,rep2\n1,<1,<1\n2,<1,3\n")
    rows = Study("s.study")._facts().observed
    assert rows[["mean", "side"]].tolist() == [(1, -1), (2, 0)] and np.isnan(rows["sd"][0])
