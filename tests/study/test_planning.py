from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchbandit as tb
from tests.study.support import CANDIDATES, filled, read_rows
from tests.support import public_table
from torchbandit.study import Study

GRID = "id,x,z\n" + "".join(f"c{i},{i % 5},{i // 5}\n" for i in range(20))


def play(user, batches, reward=lambda row: int(row["x"]) + int(row["trial"]) % 4 / 4):
    plans = []
    for _ in range(batches):
        plans.append(user.plan())
        user.record(filled(plans[-1], reward))
    return plans


@pytest.mark.parametrize("policy", ["lookahead", "batched_ts"])
@pytest.mark.parametrize("objective", ["best", "regret"])
def test_a_budget_is_spent_exactly_in_its_batches(user, policy, objective):
    user.init(GRID, "--policy", policy, "--objective", objective, size=("--batches", 3, "--budget", 200))
    plans = play(user, 3)
    assert [int(row["trial"]) for plan in plans for row in plan] == list(range(1, 201))
    assert int(user.status()["best"][1:]) % 5 == 4
    assert "extend" in user.refused("plan", "-o", "more.csv", "--next")
    assert "--budget" in user.refused("extend", "--batches", 1)
    user.do("extend", "--batches", 1, "--budget", 30)
    assert len(user.plan()) == 30


def test_trials_come_in_an_order_that_the_seed_sets(user):
    orders = []
    for seed in (0, 1, 0):
        user.init(CANDIDATES, "--seed", seed, size=("--batches", 2, "--batch-size", 40))
        orders.append([row["id"] for row in user.plan()])
    assert orders[0] == orders[2] != orders[1] != sorted(orders[1])


def test_a_cap_and_a_control_hold_in_every_batch(user):
    user.init(
        GRID, "--cap", 2, "--control", "c0", "--control-trials", 3, size=("--batches", 3, "--batch-size", 12)
    )
    plans = [Counter(row["id"] for row in plan) for plan in play(user, 3)]
    assert [(plan.total(), plan.pop("c0")) for plan in plans] == [(12, 3)] * 3
    assert max(sum(plans, Counter()).values()) == 2


def test_a_cap_that_runs_out_shortens_the_batch_and_then_stops(user):
    user.init(CANDIDATES, "--cap", 3, size=("--batches", 3, "--batch-size", 4))
    user.do("withdraw", "A", "B")
    assert [len(plan) for plan in play(user, 2)] == [4, 2]
    assert "cap" in user.said and "cap of 3" in user.refused("plan", "-o", "none.csv")
    user.do("add", "candidates.csv")
    assert {row["id"] for row in user.plan()} == {"A", "B"}


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--batches 2", "either --batch-size or --budget"),
        ("--batches 2 --budget 8 --batch-size 4", "either --batch-size or --budget"),
        ("--batches 0 --budget 8", "--batches"),
        ("--batches 1e9 --budget 1e10", "--batches"),
        ("--batches 9 --budget 8", "--budget"),
        ("--batches 2 --batch-size 1e30", "--batch-size"),
        ("--batches 2 --budget 8 --seed -1", "--seed"),
        ("--batches 2 --budget 8 --policy lookahed", "'lookahead'"),
        ("--batches 2 --budget 8 --objective min", "best, regret"),
        ("--batches 2 --budget 8 --noise 1", "learns the noise"),
        ("--batches 2 --budget 8 --cap 1", "allow 4 trials"),
        ("--batches 2 --budget 8 --control a", "nearest is 'A'"),
        ("--batches 2 --budget 8 --control A --control-trials 4", "fill every batch"),
        ("--batches 2 --budget 8 --control-trials 2", "needs --control"),
        ("--batches 2 --budget 8 --ignore knd", "'kind'"),
        ("--policy blae --budget 80", "--noise"),
        ("--policy blae --budget 80 --noise nan", "--noise"),
        ("--policy blae --budget 80 --noise 1 --batches 3", "sets its own batches"),
        ("--policy blae --budget 80 --noise 1 --cap 30", "leave out --cap"),
        ("--policy blae --budget 80 --noise 1 --control A", "leave out --control"),
    ],
)
def test_impossible_settings_are_refused_before_any_file_is_made(user, flags, cause):
    assert cause in user.refused("init", user.file(CANDIDATES), *flags.split())


def test_a_blae_study_follows_the_policy(user):
    user.init(GRID, "--policy", "blae", "--minimize", size=("--budget", 10**5, "--noise", 0.5))
    assert "first batch" in user.refused("add", user.file("id,x,z\nnew,1,1\n"))
    arms = tb.envs.table(pd.read_csv("candidates.csv").assign(y=range(20)), "y", id="id").arms
    means = np.array([i % 5 + i // 5 / 2 for i in range(20)])
    plans = []
    while user.status()["trials_left"]:
        rows = user.plan("--counts")
        plans.append([int(row["count"]) for row in rows])
        if len(plans) == 1:
            assert "record some" in user.refused("plan", "--next", "-o", "early.csv")
        user.record([{**row, "mean": mean} for row, mean in zip(rows, means, strict=True)], "--again")
    assert torch.equal(torch.tensor(plans[0]), tb.policies.BLAE(arms, 10**5).propose())
    assert np.sum(plans) == 10**5 and len(plans) <= 6
    assert plans[-1][0] == sum(plans[-1]) and user.status()["best"] == "c0"


def test_a_traffic_split_goes_on_although_real_counts_differ(user):
    rates = {f"v{i}": 0.03 + 0.002 * i for i in range(11)} | {"winner": 0.08}
    user.init(
        "variant\n" + "\n".join(rates), "--objective", "regret", size=("--batches", 4, "--batch-size", 25_000)
    )
    rng, planned = np.random.default_rng(0), Counter()
    for week in range(1, 5):
        rows = user.plan("--counts")
        assert f"Batch {week} of 4:" in user.said and list(rows[0]) == ["variant", "count", "share"]
        assert sum(float(row["share"]) for row in rows) == pytest.approx(1)
        planned.update({row["variant"]: int(row["count"]) for row in rows})
        visits = {row["variant"]: rng.poisson(0.8 * int(row["count"])) for row in rows}
        totals = [{"id": id, "count": n, "sum": rng.binomial(n, rates[id])} for id, n in visits.items() if n]
        assert "0 or 1" in user.record(totals)
    status = user.status()
    assert (status["best"], status["pending"], status["worth_continuing"]) == ("winner", 0, False)
    assert planned["winner"] > 0.6 * planned.total()


def test_a_huge_batch_is_planned_as_counts_only(user):
    user.init(size=("--batches", 2, "--batch-size", "1e11"))
    assert "--counts" in user.refused("plan", "-o", "plan.csv")
    assert sum(int(row["count"]) for row in user.plan("--counts")) == 10**11
    assert [row["event"] for row in user.history()].count("pending") == 4


def test_candidates_without_ids_are_numbered_once_each(user):
    said = user.init("x,z\n1,1\n2,1\n1,1.0\n")
    assert "Left out 1 row" in said and "made up: 1 to 2" in said
    assert "Added 1 candidate: 3." in user.do("add", user.file("z,x\n1,2\n5,5\n"))
    assert {(row["id"], row["x"]) for row in user.plan()} == {("1", "1"), ("2", "2"), ("3", "5")}


def test_add_and_withdraw_refuse_what_makes_no_sense(user):
    user.init()
    assert "different candidate" in user.refused("add", user.file("id,x,kind\nA,7,u\n"))
    assert "no column 'kind'" in user.refused("add", user.file("id,x\nD,7\n"))
    assert "row 2: x is 'high'" in user.refused("add", user.file("id,x,kind\nD,high,u\n"))
    assert "nearest is 'B'" in user.refused("withdraw", "A", "b")
    assert "without a candidate" in user.refused("withdraw", *"ABCE")


LINE = "x\n-2\n-1\n0\n1\n2\n"


@pytest.mark.parametrize(
    "flags, points, efficiency",
    [
        ("--runs 4", [-2, -2, 2, 2], "100.0%"),
        ("--runs 4 --cap 1", [-2, -1, 1, 2], f"{(2.5 / 4) ** 0.5:.1%}"),
        ("--runs 3 --quadratic x", [-2, 0, 2], "100.0%"),
        ("--runs 4 --criterion I", [-2, -2, 2, 2], "100.0%"),
        ("--runs 5 --categorical x", [-2, -1, 0, 1, 2], "100.0%"),
    ],
)
def test_design_finds_the_known_optimum(user, flags, points, efficiency):
    assert f"efficiency: {efficiency}" in user.run("design", user.file(LINE), "-o", "d.csv", *flags.split())
    assert sorted(int(row["x"]) for row in read_rows("d.csv")) == points


def test_design_refuses_too_many_and_too_few_runs(user):
    assert "allow 5 runs" in user.refused("design", user.file(LINE), "-o", "d.csv", "--runs", 6, "--cap", 1)
    assert "2 coefficients" in user.refused("design", user.file(LINE), "-o", "d.csv", "--runs", 1)
    assert not Path("d.csv").exists()


def test_a_study_can_record_a_design(user):
    user.init(LINE)
    user.run("design", "candidates.csv", "-o", "d.csv", "--runs", 4)
    user.record(filled(read_rows("d.csv"), lambda row: int(row["x"]) + int(row["run"]) / 10))
    assert user.status()["best"] == "5"


def test_four_plates_find_a_top_reaction(tmp_path):
    path = public_table("direct_arylation.csv")
    yields = pd.read_csv(path, dtype={"entry": str}).set_index("entry")["yield"]
    study = Study.create(tmp_path / "s", path, batches=4, batch_size=96, id="entry", ignore="yield", cap=1)
    for _ in range(4):
        plan = study.plan()
        study.record(plan.assign(reward=yields[plan["entry"]].to_numpy()))
    assert yields[study.status().best] > 98


def test_roles_in_python(tmp_path):
    table = pd.DataFrame({"name": ["007", "7"], "x": [1, 2], "kind": "u", "later": None})
    roles = Study.create(tmp_path / "s", table, batches=1, budget=2).roles
    assert roles == {"name": "id", "x": "number", "kind": "category", "later": "ignored"}
