"""Cases that trip other experiment libraries, each through the command."""

import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from tests.study.support import filled, write_rows


def test_ids_and_levels_that_look_like_other_things_stay_distinct_text(user):
    said = user.init("id,kind\n007,None\n7,NA\nNA,None\n1e3,null\n")
    assert "3 values: 'None', 'NA', 'null'" in said
    rewards = {"007": 1, "7": 2, "NA": 3, "1e3": 4}
    rows = user.plan()
    assert {row["id"]: row["kind"] for row in rows} == {"007": "None", "7": "NA", "NA": "None", "1e3": "null"}
    user.record([{"id": row["id"], "reward": rewards[row["id"]]} for row in rows])
    assert {id: row["observed"] for id, row in user.status()["of"].items()} == rewards


def test_a_duplicate_candidate_is_refused_with_both_rows(user):
    message = user.refused("init", user.file("id,x\nA,1\nB,2\nA,3\n"), "--batches", 2, "--budget", 9)
    assert "row 4" in message and "'A'" in message and "row 2" in message


@pytest.mark.parametrize("typed, nearest", [("etanol", "ethanol"), ("WATER", "water"), ("7", "007")])
def test_an_unknown_id_is_refused_with_the_row_and_the_nearest_id(user, typed, nearest):
    user.init("id\nwater\nethanol\n007\n17\n")
    message = user.refused("record", user.file(f"id,reward\nwater,1\n{typed},2\n"))
    assert "row 3" in message and f"nearest id is '{nearest}'" in message


def test_blank_and_na_are_recorded_as_failed(user):
    user.init()
    user.plan()
    assert "Recorded 1 result, and 2 trials as failed" in user.record("id,reward\nA,1.2\nB,\nC,NA\n")
    status = user.status()
    assert (status["observations"], status["failed"], status["best"]) == (1, 2, "A")


@pytest.mark.parametrize("value", ["inf", "-Infinity", "1.2x", "1e999", "1e60", "#DIV/0!", "<x", "n.d."])
def test_a_result_that_is_no_number_is_refused_with_its_row(user, value):
    user.init()
    message = user.refused("record", user.file(f"id,reward\nA,1\nB,{value}\nC,2\n"))
    assert "row 3" in message and value in message


@pytest.mark.parametrize("files", [["A,1\nA,3"], ["A,1", "A,3"]])
def test_two_trials_of_one_candidate_are_pooled(user, files):
    user.init()
    for rows in files:
        user.record(f"id,reward\n{rows}\n")
    row = user.status()["of"]["A"]
    assert (row["observations"], row["observed"]) == (2, 2)


@pytest.mark.parametrize("with_trials", [True, False])
def test_a_file_counts_once_and_a_change_needs_amend(user, with_trials):
    user.init()
    kept = ["trial"] * with_trials + ["id", "reward"]
    rows = [{name: row[name] for name in kept} for row in filled(user.plan())]
    user.record(rows)
    assert "Skipped 8 rows recorded already" in user.record(rows)
    assert user.status()["observations"] == 8

    old, rows[2]["reward"] = rows[2]["reward"], 99
    write_rows("changed.csv", rows)
    message = user.refused("record", "changed.csv")
    assert "row 4" in message and "--amend" in message and str(old) in message
    assert "1 amended" in user.record(rows, "--amend")
    status = user.status()
    assert status["observations"] == 8
    total = sum(row["observed"] * row["observations"] for row in status["ranking"])
    assert total == pytest.approx(sum(row["reward"] for row in rows))
    states = [(float(row["reward"]), row["state"]) for row in user.history() if row["event"] == "result"]
    assert (old, "amended") in states and states[-1] == (99, "used") and len(states) == 9


def test_again_counts_a_file_without_trial_numbers_once_more(user):
    user.init()
    user.record("id,reward\nA,1\nB,0\n")
    assert "--again" in user.record("id,reward\nA,1\nB,0\n")
    user.record("id,reward\nA,1\nB,0\n", "--again")
    assert user.status()["observations"] == 4


@pytest.mark.parametrize("kept", [("trial", "reward"), ("id", "reward")])
def test_pending_trials_may_come_late(user, kept):
    user.init()
    rows = filled(user.plan())
    reported = [{name: row[name] for name in kept} for row in rows]
    user.record(reported[:5])
    assert user.status()["pending"] == 3 and "3 pending" in user.do("status")
    assert sorted(row["id"] for row in user.plan()) == sorted(row["id"] for row in rows[5:])
    assert "still open" in user.said and "--next" in user.said
    assert [int(row["trial"]) for row in user.plan("--next")] == list(range(9, 17))
    assert user.status()["pending"] == 11
    user.record(reported[5:])
    status = user.status()
    assert (status["pending"], status["observations"], status["batches"]) == (8, 8, 2)


def test_the_next_batch_allows_for_pending_trials(user):
    user.init("id\n" + "\n".join("ABCDEFGHIJKLMNOP"))
    assert len({row["id"] for row in user.plan() + user.plan("--next")}) == 16


def test_separate_processes_plan_the_same_bytes(user):
    user.init()
    user.record(filled(user.plan()))
    Path("copy.study").write_bytes(Path("s.study").read_bytes())
    user.do("plan", "-o", "here.xlsx")
    user.do("plan", "-o", "here.csv")
    # The copy plans the batch afresh, and the original hands out the one that it has stored.
    for study, output in [("copy.study", "there.xlsx"), ("s.study", "there.csv")]:
        subprocess.run([sys.executable, "-m", "torchbandit", "plan", study, "-o", output], check=True)
        assert Path(output).read_bytes() == Path(output.replace("there", "here")).read_bytes()
    assert user.status()["batches"] == 2


@pytest.mark.parametrize("repeats", [1, 5])
def test_minimising_keeps_the_users_sign(user, repeats):
    user.init("id\nA\nB\n", "--minimize")
    user.record("id,reward\n" + "A,2\nB,7\n" * repeats)
    status = user.status()
    assert status["best"] == "A" and status["of"]["A"]["observed"] == 2
    assert 2 <= status["of"]["A"]["estimate"] < 2.5
    assert "-2" not in user.do("status")


@pytest.mark.parametrize("policy", ["lookahead", "batched_ts", "blae"])
def test_units_change_no_plan(user, policy):
    def run(scale, shift, mass):
        rng = np.random.default_rng(0)
        table = "id,mass,kind\n" + "".join(f"c{i},{mass * (i // 3 + 1)},{'uvw'[i % 3]}\n" for i in range(15))
        size = (
            ("--budget", 400, "--noise", 0.5 * scale)
            if policy == "blae"
            else ("--batches", 3, "--budget", 90)
        )
        user.init(table, "--policy", policy, size=size)
        plans = []
        for _ in range(3):
            rows = user.plan()
            plans.append([row["id"] for row in rows])
            user.record(filled(rows, lambda r: scale * rng.normal(int(r["id"][1:]) / 4, 0.5) + shift))
        return plans, user.status()

    (plans, plain), (other_plans, other) = run(1, 0, 1), run(1000, -5000, 1000)
    assert plans == other_plans and plain["best"] == other["best"]
    for name in ("estimate", "low", "high"):
        assert other["ranking"][0][name] == pytest.approx(1000 * plain["ranking"][0][name] - 5000, abs=0.01)


def test_earlier_and_unplanned_results_are_used(user):
    user.init("id,x\n" + "".join(f"c{i},{i}\n" for i in range(40)), "--policy", "batched_ts")
    user.record("id,reward\n" + "".join(f"c{i},{i + i % 3 / 10}\n" for i in range(0, 40, 4)))
    assert user.status()["pending"] == 0
    planned = [int(row["x"]) for row in user.plan()]
    assert np.median(planned) > 30
    unplanned = next(f"c{i}" for i in range(1, 40, 4) if i not in planned)
    user.record(f"id,reward\n{unplanned},3.5\n")
    status = user.status()
    assert (status["observations"], status["pending"], status["of"][unplanned]["observed"]) == (11, 8, 3.5)


def test_adding_and_withdrawing_after_a_batch(user):
    user.init("id,x\nA,1\nB,9\nC,3\nE,5\n")
    rows = filled(user.plan(), lambda row: int(row["x"]) + int(row["trial"]) % 3 / 10)
    user.record([row for row in rows if row["id"] != "B"])
    user.do("add", user.file("id,x\nD,4\n", "more.csv"))
    user.do("withdraw", "B")
    before = user.status()
    new = before["of"]["D"]
    assert new["observations"] == 0 and new["low"] < 4.1 < new["high"] and 3 < new["estimate"] < 5
    user.record([row for row in rows if row["id"] == "B"])
    after = user.status()
    assert after["observations"] == 8 and after["best"] == "E" and "B" not in after["of"]
    assert after["of"]["D"]["high"] - after["of"]["D"]["low"] < new["high"] - new["low"]
    assert "B" not in {row["id"] for row in user.plan() + user.plan("--next")}


def test_the_files_size_does_not_depend_on_the_counts(user):
    sizes = []
    for count in (2, 25_000):
        user.init(
            "id,x\n" + "".join(f"c{i},{i % 20}\n" for i in range(400)),
            size=("--batches", 2, "--batch-size", 400 * count),
        )
        rows = user.plan("--counts")
        user.record([{"id": row["id"], "count": count, "mean": i / 400} for i, row in enumerate(rows)])
        sizes.append(Path("s.study").stat().st_size)
    assert user.status()["observations"] == 10**7
    assert sizes[1] <= sizes[0] + 4096


def test_init_shows_a_leftover_outcome_and_row_number(user):
    said = user.init("nr,name,dose,yield\n" + "".join(f"{i},c{i},{i % 3},{i * i}\n" for i in range(1, 9)))
    lines = {line.split()[0]: line for line in said.splitlines() if line.startswith("  ")}
    assert {name: line.split()[1] for name, line in lines.items()} == {
        "nr": "number",
        "name": "id",
        "dose": "number",
        "yield": "number",
    }
    assert "a row number?" in lines["nr"] and "an outcome?" in lines["yield"] and "?" not in lines["dose"]


def test_a_later_format_asks_for_an_upgrade(user):
    user.init()
    with closing(sqlite3.connect("s.study")) as connection:
        connection.execute("PRAGMA user_version = 3")
    results = user.file("id,reward\nA,1\n")
    for words in (["status"], ["plan", "-o", "p.csv"], ["record", results], ["withdraw", "A"], ["undo"]):
        assert "Upgrade" in user.refused(*words)
