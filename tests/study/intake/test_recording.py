from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.study.support import filled, write_rows
from torchbandit.study import Study


def observed(user):
    return {
        id: (r["observations"], r["observed"]) for id, r in user.status()["of"].items() if r["observations"]
    }


@pytest.mark.parametrize(
    "text, flags",
    [
        ("id,reward\nA,1\nA,2\nB,1200", []),
        ("A,1\nA,2\nB,1200", []),
        ("Results\n\nREWARD;Id\n1,0;A\n2,0;A\n1.200,0;B", []),
        ("id,yield\nA,1%\nA,2%\nB,1200%", []),
        ("id,well,yield\nA,1,1\nA,2,2\nB,3,1200", ["--reward", "yield"]),
        ("x,kind,reward\n1.0,u,1\n1,u,2\n2,v,1200", []),
        ("id,count,mean\nA,2,1.5\nB,1,1200\nC,0,", []),
        ('id,n,sum,sd\nA,2,3,0.7\nB,1,"1,200",', []),
        ("variant,visits,sales\nA,2,3\nB,1,1200", ["--count", "visits", "--sum", "sales"]),
    ],
)
def test_every_form_of_results_gives_the_same(user, text, flags):
    user.init()
    user.record(text, *flags)
    assert observed(user) == {"A": (2, 1.5), "B": (1, 1200)}


@pytest.mark.parametrize(
    "text, cause",
    [
        ("id,count,reward\nA,5,2", "--mean or --sum"),
        ("id,mean\nA,5", "--count"),
        ("id,visits,sales\nA,5,2", "name totals in --count with --sum or --mean, or single"),
        ("id,count,mean\nA,2.5,1", "row 2: count"),
        ("id,count,mean\nA,-2,1", "row 2: count"),
        ("id,count,mean\nA,1e30,1", "row 2: count"),
        ("id,count,mean\nA,,1", "needs its count"),
        ("id,count,sum\nA,0,4", "count is 0"),
        ("id,count,mean,sd\nA,3,1,-1", "negative"),
        ("id,reward\nA,\nB,", "holds no results"),
        ("id,reward\nA,1\n,2", "row 3"),
        ("trial,reward\n9,1", "not planned"),
        ("trial,reward\n1,1\n1,2", "row 3"),
        ("trial,reward\n1,1\n,2", "row 3"),
        ("x,kind,reward\n1,v,1", "no candidates have these features"),
        ("name,reward\nfoo,1", "--id"),
        ("id,x,kind\nA,1,u", "no column reward"),
    ],
)
def test_unclear_results_are_refused(user, text, cause):
    user.init()
    user.plan()
    assert cause in user.refused("record", user.file(text))


def test_trial_numbers_identify_rows_that_a_spreadsheet_has_reformatted(user):
    mangled = {"007": "7", "7": "7", "1e3": "1.00E+03", "1-2": "02-Jan", "true": "TRUE"}
    mangled |= {"1234567890123456": "1.23E+15", "MARCH1": "1-Mar", "plain": ""}
    user.init("id,x\n" + "".join(f"{id},0.{i}0\n" for i, id in enumerate(mangled)))
    rewards = {id: i for i, id in enumerate(mangled)}
    user.record([{**r, "id": mangled[r["id"]], "x": "###", "reward": rewards[r["id"]]} for r in user.plan()])
    assert observed(user) == {id: (1, reward) for id, reward in rewards.items()}


def test_an_id_that_contradicts_its_trial_is_refused(user):
    user.init()
    rows = filled(user.plan())
    for wrong in ("Ax", "B" if rows[3]["id"] == "A" else "A"):
        write_rows("bad.csv", [*rows[:3], {**rows[3], "id": wrong}])
        message = user.refused("record", "bad.csv")
        assert "row 5" in message and f"planned for '{rows[3]['id']}'" in message


def test_two_people_may_each_fill_in_a_part_of_a_plan(user):
    user.init()
    empty = user.plan()
    full = filled(empty)
    user.record(full[:4] + empty[4:])
    assert user.status()["failed"] == 4
    assert "amended" not in user.record(empty[:4] + full[4:])
    status = user.status()
    assert (status["observations"], status["failed"], status["pending"]) == (8, 0, 0)
    user.record([{**full[0], "reward": "NA"}], "--amend")
    assert user.status()["failed"] == 1


def test_a_growing_log_counts_each_row_once(user):
    user.init()
    log = [{"id": "ABCE"[i % 4], "reward": i * 1.5} for i in range(12)]
    for length in (4, 8, 8, 12):
        user.record(log[:length])
        assert user.status()["observations"] == length


def test_similar_results_of_a_later_batch_are_new(user):
    user.init()
    user.plan()
    user.record("id,reward\nA,1\nB,0\nC,0\nE,1\n")
    user.plan("--next")
    user.record("id,reward\nA,1\nB,0\nC,1\nE,1\n")
    assert user.status()["observations"] == 8


def test_amend_without_anything_to_amend_is_refused(user):
    user.init()
    user.record("id,reward\nA,1\nB,2\n")
    assert "nothing to --amend" in user.refused("record", user.file("id,reward\nB,3\n"), "--amend")


def test_undo_takes_back_one_file_at_a_time(user):
    user.init()
    assert "nothing to take back" in user.refused("undo")
    rows = filled(user.plan())
    user.record(rows)
    first = observed(user)
    user.record(filled(rows, lambda row: 50), "--amend")
    user.do("undo")
    assert observed(user) == first
    user.do("undo")
    assert user.status()["pending"] == 8
    assert [row["state"] for row in user.history() if row["event"] == "result"] == ["undone"] * 16
    user.record(rows)
    assert observed(user) == first


@pytest.mark.parametrize("binary", [False, True])
def test_totals_say_as_much_as_their_single_results(tmp_path, binary):
    rng = np.random.default_rng(0)
    ids = np.repeat(list("ABC"), 200)
    single = pd.DataFrame({"id": ids, "reward": rng.random(600) < 0.3 if binary else rng.normal(size=600)})
    single["reward"] = single["reward"].astype(float)
    halves = single.groupby(["id", single.index % 2])["reward"]
    totals = halves.agg(["count", "sum"] if binary else ["count", "mean", "std"]).reset_index(level=0)
    statuses = []
    for name, results in {"single": single, "totals": totals}.items():
        study = Study.create(tmp_path / name, pd.DataFrame({"id": list("ABC")}), batches=2, budget=10)
        study.record(results)
        statuses.append(study.status())
    pd.testing.assert_frame_equal(statuses[0].ranking, statuses[1].ranking, atol=1e-6)
    assert statuses[1].noise == pytest.approx(single["reward"].std(), rel=0.02)


FORMULAS = ["=2+3", "<b>", "+A1", "-x", "@SUM(1)", "'=2+3", "#N/A", 'a,"b"']


def test_formulas_stay_text_in_csv_and_survive_the_round_trip(user):
    write_rows("c.csv", [{"=id": id, "note": id, "x": -i} for i, id in enumerate(FORMULAS)])
    user.init(Path("c.csv").read_text(), "--id", "=id")
    rows = user.plan()
    assert Path("plan1.csv").read_bytes().startswith(b"\xef\xbb\xbftrial,'=id,note,x,reward\r\n")
    assert {row["note"] for row in rows} == {
        "'=2+3",
        "<b>",
        "'+A1",
        "'-x",
        "'@SUM(1)",
        "''=2+3",
        "#N/A",
        'a,"b"',
    }
    assert {row["x"] for row in rows} == {str(-i) for i in range(8)}
    user.record([{"'=id": row["'=id"], "reward": row["x"]} for row in rows])
    assert observed(user) == {id: (1, -i) for i, id in enumerate(FORMULAS)}
    assert not any(row["id"].startswith(("=", "+", "-", "@")) for row in user.history())


def test_formulas_stay_text_in_xlsx_and_survive_the_round_trip(user):
    ids = [*FORMULAS[:6], "007", "7"]
    write_rows("c.csv", [{"id": id, "x": i, "typed": "0.50"} for i, id in enumerate(ids)])
    user.init(Path("c.csv").read_text())
    user.do("plan", "-o", "plan.xlsx")
    book = openpyxl.load_workbook("plan.xlsx")
    for _, id, x, typed, reward in book.active.iter_rows(min_row=2):
        assert (id.data_type, id.value, typed.value, reward.value) == ("s", ids[x.value], "0.50", None)
        reward.value = x.value
    book.save("plan.xlsx")
    user.do("record", "plan.xlsx")
    assert observed(user) == {id: (1, i) for i, id in enumerate(ids)}


def test_candidate_columns_may_have_the_names_of_a_plans_own(user):
    user.init("trial,reward,count,n\nA,9,1,4\nB,8,2,6\n", "--ignore", "reward")
    rows = user.plan()
    assert list(rows[0]) == [
        "trial",
        *(f"{n} (candidate)" for n in ("trial", "reward", "count")),
        "n",
        "reward",
    ]
    user.record(filled(rows, lambda row: row["n"]))
    assert observed(user) == {"A": (4, 4), "B": (4, 6)}


@pytest.mark.parametrize("seed", range(4))
def test_any_sequence_of_steps_agrees_with_a_ledger(tmp_path, seed):
    rng = np.random.default_rng(seed)
    study = Study.create(
        tmp_path / "s", pd.DataFrame({"id": list("ABCDE")}), batches=4, batch_size=6, policy="batched_ts"
    )
    planned, ledgers = {}, [{}]
    for step in range(24):
        if step % 6 == 0:
            plan = study.plan(next=True)
            planned |= dict(zip(plan["trial"], plan["id"], strict=True))
        elif rng.random() < 0.2 and len(ledgers) > 1:
            study.undo()
            ledgers.pop()
        else:
            trials = rng.choice(list(planned), 3, replace=False)
            values = {trial: float(rng.integers(3)) for trial in trials}
            stored = study.record(pd.DataFrame({"trial": trials, "reward": values.values()}), amend=True)
            assert stored == len(values.items() - ledgers[-1].items())
            ledgers += [ledgers[-1] | values] * bool(stored)
    ranking, ledger = study.status().ranking.set_index("id"), ledgers[-1]
    for id, row in ranking.iterrows():
        values = [value for trial, value in ledger.items() if planned[trial] == id]
        assert (row["observations"], row["pending"]) == (
            len(values),
            [*planned.values()].count(id) - len(values),
        )
        assert not values or row["observed"] == pytest.approx(np.mean(values))
    history = study.export()
    assert set(history["trial"][history["event"] == "pending"]) == planned.keys() - ledger.keys()


@pytest.mark.parametrize("cumulative", [False, True])
def test_running_totals_are_pointed_out(user, cumulative):
    user.init(size=("--batches", 2, "--batch-size", 4000))
    user.plan("--counts")
    user.record("id,count,sum\nA,1000,50\nB,1000,60\nC,1000,55\nE,1000,40\n")
    rows = [{**row, "count": int(row["count"]) + 1000 * cumulative} for row in user.plan("--counts")]
    said = user.record([{**row, "sum": row["count"] // 17} for row in rows])
    assert ("running totals" in said) == cumulative


@pytest.mark.parametrize(
    "means, binary",
    [((100 / 3000, 130 / 3000), True), ((0.04, 0.05), False), ((0.0412345678, 1 / 30), False)],
)
def test_only_unrounded_rates_are_taken_for_successes(user, means, binary):
    user.init("id\nA\nB\n")
    said = user.record("id,count,mean\nA,3000,{}\nB,3000,{}\n".format(*means))
    assert ("0 or 1" in said) == binary
    assert user.status()["noise"] == (pytest.approx(0.192, abs=0.003) if binary else None)


WEEK = "id,count,sum\nA,1000,50\nB,1000,60\nC,1000,55\nE,1000,40\n"


@pytest.mark.parametrize(
    "text, flags, doubted",
    [
        ("id,count,mean\nA,900,5.19%\nB,800,6.1%", [], True),
        ("id,a,b\nA,900,47\nB,800,49", ["--count", "b", "--sum", "a"], True),
        ("id,a,b\nA,900,47\nB,800,49", ["--reward", "b"], True),
        ("id,a,b\nA,900,67\nB,800,79", ["--count", "a", "--sum", "b"], False),
    ],
)
def test_results_on_another_scale_are_pointed_out(user, text, flags, doubted):
    user.init()
    user.record(WEEK)
    assert ("take them back with undo" in user.record(text, *flags)) == doubted


@pytest.mark.parametrize("value, doubted", [(455, True), (-455, True), (140, False)])
def test_a_typo_is_pointed_out_by_its_row(user, value, doubted):
    user.init()
    rows = filled(user.plan(), lambda row: 12 * int(row["trial"]))
    user.record(rows[:2])
    rows[4]["reward"] = value
    assert (f"row 6: {value} lies far" in user.record(rows)) == doubted


@pytest.mark.parametrize("text", [WEEK, "id,reward\nA,1.5\nB,2.5\nA,1.1\nC,7\n"])
def test_a_file_sorted_differently_counts_once(user, text):
    user.init()
    user.plan("--counts")
    user.record(text)
    user.plan("--counts", "--next")
    header, *lines = text.splitlines()
    assert "Nothing new" in user.record("\n".join([header, *reversed(lines)]))


def test_a_batch_without_noise_may_repeat_the_one_before(user):
    user.init("id\nA\nB\nC\n", "--cap", 2, size=("--batches", 2, "--batch-size", 3))
    user.plan()
    user.record("id,reward\nA,1\nB,2\nC,3\n")
    user.plan()
    assert "Recorded 3 results" in user.record("id,reward\nC,3\nA,1\nB,2\n")


def test_running_totals_can_replace_the_earlier_ones(user):
    user.init()
    user.record(WEEK)
    later = "id,count,sum\nB,3000,190\nA,1000,50\nC,1000,55\nE,1000,40\n"
    message = user.refused("record", user.file(later))
    assert "running totals" in message and "count 3,000, mean 0.0633333;" in message
    user.record(later, "--amend")
    assert user.status()["observations"] == 6000
