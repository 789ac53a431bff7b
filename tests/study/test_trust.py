"""Real experiments are neither linear nor steady nor Gaussian, and the advice must hold all the same."""

import io
import re
from collections import Counter
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.study.support import filled
from torchbandit.study import Study
from torchbandit.study.judging import assess
from torchbandit.study.output.importance import importance

TWO, THREE = "id\nA\nB\n", "id\nA\nB\nC\n"
LINE = "id,x\n" + "".join(f"c{i},{i}\n" for i in range(14))
GRID = "id,x,z\n" + "".join(f"c{i},{i % 10},{i // 10}\n" for i in range(100))
TRAFFIC = ("--batches", 4, "--batch-size", 30_000, "--objective", "regret")


def totals(*rows):
    return "id,count,sum\n" + "\n".join(rows)


def planned(user):
    return {row["id"]: int(row["count"]) for row in user.plan("--counts")}


def hill(row):
    return 90 - (int(row["x"]) - 6.2) ** 2 - 1.3 * (int(row["z"]) - 3.3) ** 2


@pytest.mark.parametrize("with_plans", [False, True])
@pytest.mark.parametrize("minimize", [False, True])
def test_a_rate_that_rose_for_all_is_a_tie_and_a_shift(user, with_plans, minimize):
    user.init(THREE, *["--minimize"] * minimize, size=TRAFFIC)
    for week in (totals("A,10000,200", "B,10000,200", "C,10000,200"), totals("A,3000,90", "B,27000,810")):
        if with_plans:
            user.plan("--counts", "--next")
        user.record(week)
    status = user.status()
    assert status["worth_continuing"] and max(row["probability_best"] for row in status["ranking"]) < 0.4
    assert [row["estimate"] for row in status["ranking"]] == pytest.approx([0.03] * 3, abs=5e-4)
    assert float(
        re.search(r"shift .* were (\S+) percentage points? lower", status["advice"])[1]
    ) == pytest.approx(1, abs=0.1)
    assert f"in the terms of {'batch 2' if with_plans else 'results.csv (step 3)'}" in status["advice"]
    assert min(planned(user).values()) > 3000 if not with_plans else "Shifts" in user.do("status")
    user.do("report", "-o", "report.html")
    assert "The shift of each batch" in Path("report.html").read_text("utf-8")


def test_a_named_day_is_a_block(user):
    text = "day,id,count,sum\nMon,A,9000,180\nMon,B,1000,20\nTue,A,1000,50\nTue,B,9000,450\n"
    user.init(TWO, size=TRAFFIC)
    user.record(text, "--block", "day")
    status = user.status()
    assert status["of"]["B"]["probability_best"] == pytest.approx(0.5, abs=0.05)
    assert "lower in day Mon" in status["advice"] and "terms of day Tue" in status["advice"]


def test_one_batch_in_a_file_for_each_variant_is_one_block(user):
    for with_plan, chance in ((True, 1), (False, 0.7)):
        user.init(TWO, size=TRAFFIC)
        if with_plan:
            user.plan("--counts")
        user.record(totals("A,15000,300"))
        user.record(totals("B,15000,450"))
        status = user.status()
        assert status["of"]["B"]["probability_best"] == pytest.approx(chance, abs=0.15)
        assert ("record them as one file" in status["advice"]) != with_plan


@pytest.mark.parametrize("shift", [0, -15])
def test_plates_keep_their_progress_and_lose_their_shift(user, shift):
    random = np.random.default_rng(0)
    user.init(GRID, "--control", "c0", "--control-trials", 2, size=("--batches", 3, "--batch-size", 16))
    plans = []
    for offset in (0, shift, 0):
        plans.append(user.plan())
        user.record(filled(plans[-1], lambda row, offset=offset: random.normal(hill(row) + offset, 0.5)))
    status = user.status()
    assert status["best"] == "c36" and status["of"]["c36"]["estimate"] == pytest.approx(89.84, abs=1)
    assert ("There was a shift" in status["advice"]) == bool(shift)
    first, second, third = ({row["id"] for row in plan} - {"c0"} for plan in plans)
    assert len(first & second) >= 2 and len((first | second) & third) >= 2


@pytest.mark.parametrize("seed", [1, 2])
def test_yields_that_level_off_feign_no_shift_between_plates_that_share_nothing(tmp_path, seed):
    random, levels = np.random.default_rng(seed), np.indices((8, 6, 5)).reshape(3, -1)
    a, b, c = levels
    values = 1.5 * random.normal(size=8)[a] + random.normal(size=(6, 5))[b, c] / 2 + random.normal(size=6)[b]
    yields = (110 / (1 + np.exp(-1.5 * values - 0.6 * random.normal(size=len(a)))) - 10).clip(0, 100).round(2)
    table = pd.DataFrame(levels.T, columns=[*"abc"])
    study = Study.create(tmp_path / "s", table, categorical=[*table], batches=3, batch_size=66, cap=1)
    for _ in range(3):
        plan = study.plan()
        study.record(plan.assign(reward=yields[plan["id"].astype(int) - 1]))
    status = study.status()
    assert "a shift" not in status.advice and yields[int(status.best) - 1] > yields.max() - 3
    assert status.ranking["estimate"][0] == pytest.approx(yields.max(), abs=5)


def test_results_that_repeat_exactly_across_batches_have_no_offsets(user):
    user.init("id\n" + "\n".join("ABCDEFGH"))
    for rows in ("A,1 B,2 C,3 D,4", "A,1 B,2 C,3 D,4 E,5", "F,6 G,7 H,8"):
        user.record("\n".join(["id,reward", *rows.split()]), "--again")
    status = user.status()
    assert status["best"] == "H" and status["of"]["A"]["estimate"] == pytest.approx(1, abs=0.01)


def test_few_trials_have_a_wide_interval_beside_many(user):
    user.init(THREE, size=TRAFFIC)
    user.record(totals("A,100000,10", "B,100000,12", "C,20,1"))
    status = user.status()
    assert status["of"]["C"]["low"] < 0.005 and 0.05 < status["of"]["C"]["high"] < 0.25
    assert status["worth_continuing"]


@pytest.mark.parametrize("week", [("A,100000,2000", "B,100000,2130"), ("A,10000,170", "B,190000,3800")])
def test_two_standard_errors_between_two_variants_are_no_reason_to_stop(user, week):
    user.init(TWO, size=TRAFFIC)
    user.record(totals(*week))
    status = user.status()
    assert status["worth_continuing"] and 0.9 < status["of"]["B"]["probability_best"] < 0.99


def test_a_large_lift_in_a_rare_event_matters(user):
    user.init(TWO, size=TRAFFIC)
    user.record(totals("A,50000,10", "B,50000,14"))
    status = user.status()
    assert status["worth_continuing"] and 0.68 < status["of"]["B"]["probability_best"] < 0.8


@pytest.mark.parametrize("third", [[], ["C,5000,$975.00"]])
def test_revenue_without_a_spread_supports_no_claim(user, third):
    user.init(THREE, size=TRAFFIC)
    user.record(totals("A,5000,$980.00", 'B,5000,"$1,180.00"', *third))
    status = user.status()
    assert status["worth_continuing"] is not False and (status["of"]["B"]["probability_best"] or 0) < 0.85


@pytest.mark.parametrize("with_sd", [False, True])
def test_rows_that_scatter_more_than_their_trials_allow_get_the_wider_spread(user, with_sd):
    days = [
        *(("A", n) for n in (150, 60, 140, 50, 130, 70)),
        *(("B", n) for n in (45, 135, 55, 125, 35, 115)),
    ]
    user.init(TWO, size=TRAFFIC)
    user.record([{"id": id, "count": 1000, "sum": n} | ({"sd": 0.3} if with_sd else {}) for id, n in days])
    status = user.status()
    assert status["worth_continuing"] and 0.63 < status["of"]["A"]["probability_best"] < 0.76
    assert "scatter more" in status["advice"]


def test_each_candidate_has_its_own_spread(user):
    user.init(TWO, size=TRAFFIC)
    user.record("id,count,mean,sd\nA,9000,10,5\nB,1000,11,50\n")
    status = user.status()
    assert status["worth_continuing"] and 0.66 < status["of"]["B"]["probability_best"] < 0.76
    assert status["of"]["A"]["high"] == pytest.approx(10 + 1.645 * 5 / 9000**0.5, abs=0.01)


@pytest.mark.parametrize("count", [5, 12])
def test_one_wild_value_is_checked_and_does_not_take_over(user, count):
    user.init(LINE)
    said = user.record(
        [{"id": f"c{i}", "reward": 1e6 if i == 2 else 1 + i / 50 + i * 7 % 5 / 100} for i in range(count)]
    )
    status = user.status()
    assert "leave it out" in said and "1e+06 for c2" in status["advice"] and status["worth_continuing"]
    assert status["best"] != "c2" and max(row["high"] for row in status["ranking"]) < 2
    assert planned(user)["c2"] == 1
    user.record("id,reward\nc2,990000\n")
    assert user.status()["best"] == "c2"


def test_a_typo_that_its_repeats_contradict_is_left_out(user):
    user.init(LINE)
    user.record("id,reward\n" + "".join(f"c{i},{5 * i + i % 3}\n" for i in range(14)) + "c4,220\nc4,20\n")
    assert user.status()["of"]["c4"]["estimate"] == pytest.approx(21, abs=2)


def test_a_wild_replicate_is_left_out_and_a_far_total_that_agrees_is_not(user):
    for last, best in (("1,1.1,1e6", "c12"), ("990,1000,1010", "c13")):
        user.init(LINE)
        rows = "".join(f"{t + 1},c{t},{t / 9},{t / 8},{t / 10}\n" for t in range(13))
        wide = pd.read_csv(io.StringIO(f"{rows}14,c13,{last}"), index_col=1, names=["t", "id", 1, 2, 3])[
            [1, 2, 3]
        ]
        user.record(wide.agg(["count", "mean", "std"], axis=1).reset_index().to_dict("records"))
        status = user.status()
        assert status["best"] == best and ("Left out" in status["advice"]) == (best == "c12")


def test_a_currency_format_makes_a_sum_money(user):
    book = openpyxl.Workbook()
    for row in (["id", "count", "sum"], ["A", 5000, 980], ["B", 5000, 1180]):
        book.active.append(row)
    book.active["C2"].number_format = book.active["C3"].number_format = '"$"#,##0'
    book.save("week.xlsx")
    user.init(TWO, size=TRAFFIC)
    assert "money" in user.do("record", "week.xlsx") and user.status()["worth_continuing"] is None


def test_a_candidate_that_always_fails_is_neither_named_nor_planned(user):
    user.init("id,x\na,1\nb,2\nc,3\nd,4\n")
    user.record("id,reward\na,1\nb,2\nc,3\n" + "d,NA\n" * 4)
    status = user.status()
    assert (status["best"], status["ranking"][-1]["id"], status["of"]["d"]["probability_best"]) == (
        "c",
        "d",
        0,
    )
    assert re.search(r"always failed.*: d \(4 trials\)", status["advice"]) and not planned(user)["d"]
    user.record("id,reward\nd,4\n")
    assert user.status()["best"] == "d"


def singles(**rewards):
    return [{"id": id, "reward": value} for id, values in rewards.items() for value in values]


def test_far_values_that_recur_are_part_of_the_mean(user):
    random = np.random.default_rng(0)
    user.init(TWO, "--minimize")
    user.record(singles(A=random.normal(100, 5, 100), B=[*random.normal(90, 5, 96), *[1000] * 4]))
    status = user.status()
    assert (
        status["best"] == "A" and status["of"]["B"]["estimate"] > 110 and "Left out" not in status["advice"]
    )


@pytest.mark.parametrize("odd", [{"B": 32}, {"A": -30}])
def test_no_stop_while_the_winner_hangs_on_a_value_that_was_left_out(user, odd):
    rewards = {"A": [10.1, 9.8, 10.3, 9.9, 10], "B": [9.1, 8.9, 9.2, 9, 8.8]}
    user.init(TWO)
    user.record(
        singles(
            **{
                id: values + [odd[id]] * (id in odd) if id in odd else values
                for id, values in rewards.items()
            }
        )
    )
    status = user.status()
    assert status["best"] == "A" and status["worth_continuing"] and "changes the winner" in status["advice"]


def test_a_wildly_bad_value_still_counts_against_its_candidate(user):
    user.init(THREE)
    user.record(singles(A=[1, 1.1, 0.9, 1.05], B=[1.5, 1.6, 1.4, 1.55], C=[-40]))
    status = user.status()
    assert status["of"]["C"]["high"] < 0.5 and status["of"]["B"]["low"] > 1.3 and planned(user)["C"] <= 1


def test_a_few_visitors_who_bought_nothing_prove_nothing(user):
    user.init(TWO, size=TRAFFIC)
    user.record("id,count,mean,sd\nA,2000,1.5,7\nB,20,0,0\n")
    status = user.status()
    assert (
        status["worth_continuing"]
        and status["of"]["B"]["probability_best"] > 0.15
        and planned(user)["B"] > 500
    )


def test_two_outcomes_are_the_same_in_any_units(user):
    found = []
    for low, high in ((0, 1), (-5000, -4000)):
        user.init(THREE, size=("--batches", 3, "--batch-size", 300))
        user.record(singles(A=[high] * 2 + [low] * 198, B=[high] * 9 + [low] * 191, C=[low] * 20))
        found.append(([row["probability_best"] for row in user.status()["ranking"]], planned(user)))
    assert found[0] == found[1]


def test_rounded_totals_that_happen_to_agree_support_no_stop(user):
    user.init(TWO, size=TRAFFIC)
    for a, b in ((2.1, 2.2), (2.5, 2.6), (2.3, 2.4)):
        user.record(f"id,count,mean\nA,5000,{a}\nB,5000,{b}\n", "--again")
    status = user.status()
    assert status["worth_continuing"] and 0.8 < status["of"]["B"]["probability_best"] < 0.995


def test_a_week_without_any_success_is_no_yardstick(user):
    user.init(TWO, size=TRAFFIC)
    user.record(totals("A,10000,300", "B,10000,200"))
    user.record(totals("A,12000,0", "B,8000,0"))
    assert user.status()["of"]["A"]["estimate"] == pytest.approx(0.03, abs=0.002)


def test_bounds_that_the_results_contradict_are_set_aside(user):
    user.init(LINE, "--bounds", 0, 1)
    assert "bounds are not used" in user.record(singles(c0=[20], c2=[41], c4=[59], c6=[79], c8=[92]))
    status = user.status()
    assert status["best"] == "c8" and "bounds are not used" in status["advice"]


def test_a_region_that_fails_is_given_up(user):
    user.init(GRID, size=("--batches", 3, "--batch-size", 16))
    failures = []
    for _ in range(3):
        rows = filled(user.plan(), lambda row: "NA" if int(row["x"]) > 6 else int(row["x"]) + hill(row) / 50)
        user.record(rows)
        failures.append(sum(row["reward"] == "NA" for row in rows))
    status = user.status()
    assert failures[2] <= 4 and status["best"].endswith("6")


def test_failures_that_strike_everyone_condemn_no_one(user):
    user.init(THREE)
    user.record("id,reward\nA,1\nB,2\nA,1.5\n" + "A,NA\nB,NA\nC,NA\n" * 2)
    assert "always failed" not in user.status()["advice"]


@pytest.mark.parametrize("sign", [1, -1])
def test_bounds_hold_estimates_intervals_and_hopes(user, sign):
    user.init(LINE, "--bounds", *sorted([0, sign * 100]), *["--minimize"] * (sign < 0))
    yields = [(0, 20), (1, 31), (2, 40), (4, 61), (6, 79), (7, 92.5), (8, 100), (8, 100), (8, 100)]
    user.record([{"id": f"c{i}", "reward": sign * value} for i, value in yields])
    status = user.status()
    assert all(
        0 <= sign * row[end] <= 100 for row in status["ranking"] for end in ("low", "estimate", "high")
    )
    assert status["best"] == "c8" and status["of"]["c8"]["probability_best"] > 0.4
    assert status["expected_loss"] < 0.5 and status["worth_continuing"] is False


def test_the_winner_has_been_tried_and_a_better_prediction_is_mentioned(user):
    user.init(LINE)
    user.record("id,reward\n" + "".join(f"c{i},{i + i % 3 / 10}\n" for i in range(10)))
    status = user.status()
    assert status["best"] == status["ranking"][0]["id"] == "c9" and status["worth_continuing"]
    assert "not tried yet: c13" in status["advice"] and status["expected_loss"] == pytest.approx(4, abs=1)


@pytest.mark.parametrize("noise", [0, 3])
def test_repeats_stop_once_they_agree_and_otherwise_confirm_the_leaders(user, noise):
    random, trials = np.random.default_rng(0), Counter()
    user.init(GRID, size=("--batches", 4, "--batch-size", 16))
    for batch in range(4):
        leader, plan = user.status()["best"], user.plan()
        repeated = {row["id"] for row in plan if trials[row["id"]]}
        trials.update(row["id"] for row in plan)
        user.record(filled(plan, lambda row: random.normal(hill(row), noise)))
        assert not batch or (not repeated if batch > 1 and not noise else leader in repeated)
    assert noise or (trials.total() - len(trials) <= 4 and user.status()["best"] == "c36")


def test_the_last_week_still_compares_the_leaders(user):
    user.init(THREE, size=("--batches", 1, "--batch-size", 30_000, "--objective", "regret"))
    user.record(totals("A,10000,300", "B,10000,290", "C,10000,150"))
    counts = planned(user)
    assert counts["A"] > counts["B"] > 6000 and counts["C"] < 300


def test_the_report_knows_which_columns_and_pairs_matter(tmp_path):
    table = pd.MultiIndex.from_product([range(5), [*"uvw"], range(4), range(3)], names=[*"abcd"]).to_frame(
        index=False
    )
    parts = {
        "a": (table["a"] - 2) ** 2,
        "b \u00d7 c": (table["b"].map({"u": -1, "v": 0, "w": 1}) * (table["c"] - 1.5)),
    }
    study = Study.create(tmp_path / "s", table, batches=1, budget=9)
    study.record(table.assign(reward=sum(parts.values())).sample(100, random_state=0))
    facts = study._facts()
    beliefs = assess(facts)[1]
    shares = importance(facts.candidates, beliefs.fitted.features, beliefs.means)
    shares.index = [" \u00d7 ".join(sorted(name.split(" \u00d7 "))) for name in shares.index]
    expected = {name: part.var() / sum(parts.values()).var() for name, part in parts.items()}
    assert shares[shares > 0.01].to_dict() == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("seed", range(24))
def test_odd_studies_get_whole_plans_and_finite_figures(tmp_path, seed):
    random = np.random.default_rng(seed)
    count, size = random.choice([1, 2, 5, 30]), int(random.choice([1, 3, 10, 400]))
    table = pd.DataFrame(random.integers(0, 4, (count, random.integers(4)))).add_prefix("x")
    options = {
        "objective": random.choice(["best", "regret"]),
        "policy": random.choice(["lookahead", "batched_ts"]),
    }
    options |= {"batch_size": size} if seed % 3 else {"budget": 3 * size}
    study = Study.create(
        tmp_path / "s",
        table.assign(id=[f"c{i}" for i in range(count)]),
        batches=3,
        minimize=seed % 2 == 0,
        **options,
    )
    means, noise = random.normal(size=count) * random.choice([0, 1, 1e9]), random.choice([0, 1, 1e-9])
    for _ in range(3):
        plan = study.plan()
        rewards = random.normal(means[plan["id"].str[1:].astype(int)], noise)
        rewards = (rewards > 0) * 1.0 if seed % 4 == 1 else rewards
        study.record(plan.assign(reward=np.where(random.random(len(plan)) < 0.1, "NA", rewards.astype(str))))
    status = study.status()
    assert status.observations + status.failed == 3 * size and status.to_json()
    if status.noise is not None:
        ranking = status.ranking
        assert ((ranking["low"] <= ranking["estimate"]) & (ranking["estimate"] <= ranking["high"])).all()
        assert ranking["probability_best"].sum() == pytest.approx(1) and ranking["observations"][0]
