"""Limits on other outcomes, targets, several winners, controls and lifts."""

import math
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

from tests.study.support import filled
from torchbandit.study import Study
from torchbandit.study.censoring import _within

FOUR, TRAFFIC = "id\nA\nB\nC\nD\n", ("--batches", 3, "--batch-size", 50_000, "--objective", "regret")
LINE = pd.DataFrame({"id": [*map(str, range(41))], "x": range(41)})
normal = NormalDist()


def totals(means, count=100, sd=10, **others):
    rows = pd.DataFrame({"id": [*means], "count": count, "mean": [*means.values()], "sd": sd, **others})
    return rows.to_csv(index=False)


def planned(user, *flags):
    return {row["id"]: int(row["count"]) for row in user.plan("--counts", "--next", *flags)}


def played(path, outcomes, scale=1, **options):
    """Three small batches on the line. Returns the x of each batch's trials, and the last status."""
    study, random, plans = (
        Study.create(path, LINE, batches=3, batch_size=6, **options),
        np.random.default_rng(0),
        [],
    )
    for _ in range(3):
        plan = study.plan()
        plans.append(x := plan["id"].astype(int).to_numpy())
        study.record(plan.assign(**{n: scale * random.normal(f(x), 0.1) for n, f in outcomes.items()}))
    return plans, study.status()


def test_plans_seek_the_best_that_is_allowed_in_any_units(tmp_path):
    outcomes = {"reward": lambda x: x, "heat": lambda x: 2 * x}
    plans, status = played(tmp_path / "a", outcomes, require="heat<=47")
    assert status.best == "23" and np.median(abs(plans[-1] - 23)) <= 2 and status.worth_continuing is False
    assert f"{41 - len({*np.concatenate(plans)})} of the 41 candidates are untried" in status.advice
    allowed = status.ranking.set_index("id")["probability_allowed"]
    assert ((allowed > 0.9) == (allowed.index.astype(int) <= 23)).all() and allowed["24"] < 0.1
    flipped, _ = played(tmp_path / "b", outcomes, -1000, require="heat>=-47000", minimize=True)
    assert all(sorted(one) == sorted(other) for one, other in zip(plans[:2], flipped, strict=False))


def test_plans_seek_a_target(tmp_path):
    plans, status = played(tmp_path / "s", {"reward": lambda x: x**2 / 10}, target=17)
    assert status.best == "13" and np.median(abs(plans[-1] - 13)) <= 2
    assert "nearest to 17: 13" in status.advice and status.ranking["estimate"][0] == pytest.approx(
        16.9, abs=0.3
    )


def test_plans_seek_several_winners(tmp_path):
    _, status = played(tmp_path / "s", {"reward": lambda x: -((x - 30.2) ** 2) / 10}, top=5)
    assert sorted(status.ranking["id"][:5]) == ["28", "29", "30", "31", "32"]
    assert status.ranking["probability_top"].sum() == pytest.approx(5)


def test_chances_match_their_closed_forms(user):
    """With this many results, each mean is about Gaussian with an sd of 1."""
    user.init(FOUR, "--top", 2, size=TRAFFIC[:4])
    user.record(totals({"A": 70, "B": 51, "C": 50, "D": 30}))
    of, rivalry = user.status()["of"], normal.cdf(1 / math.sqrt(2))
    assert [of[id]["probability_top"] for id in "ABCD"] == pytest.approx(
        [1, rivalry, 1 - rivalry, 0], abs=0.03
    )
    # The best is plain, but the second place is not, and that is where trials go.
    counts = planned(user)
    assert user.status()["worth_continuing"] and min(counts["B"], counts["C"]) > 20_000

    user.init(FOUR, "--target", 50, size=TRAFFIC[:4])
    user.record(totals({"A": 90, "B": 55, "C": 44, "D": 10}))
    status = user.status()
    assert status["best"] == "B" and status["of"]["B"]["probability_best"] == pytest.approx(rivalry, abs=0.03)
    loss = math.sqrt(2) * normal.pdf(1 / math.sqrt(2)) - (1 - rivalry)
    assert status["expected_loss"] == pytest.approx(loss, abs=0.04)

    user.init(FOUR, "--require", "20<=g<=61", size=TRAFFIC[:4])
    user.record(totals({"A": 90, "B": 80, "C": 70, "D": 10}, **{"g": [99, 60, 40, 19], "g sd": 10}))
    of = user.status()["of"]
    inside = [0, normal.cdf(1), 1, normal.cdf(-1)]
    assert [of[id]["probability_allowed"] for id in "ABCD"] == pytest.approx(inside, abs=0.03)
    assert [of[id]["probability_best"] for id in "ABC"] == pytest.approx([0, inside[1], inside[3]], abs=0.03)
    assert "A has a better reward" in user.status()["advice"] and user.status()["worth_continuing"]


def test_status_says_when_none_is_allowed_and_when_nothing_is_known(user):
    user.init(FOUR, "--require", "g<=1")
    user.record(totals({"A": 90, "B": 80, "C": 70, "D": 10}))
    status = user.status()
    assert "g has no results yet" in status["advice"] and status["worth_continuing"]
    assert status["of"]["A"]["probability_allowed"] is None
    user.record(totals({"A": 90, "B": 80, "C": 70, "D": 10}, **{"g": [99, 60, 40, 70], "g sd": 10}))
    status = user.status()
    assert status["best"] is None and status["worth_continuing"] is False
    assert status["advice"].startswith("No candidate seems to meet g <= 1.\nThe nearest is C")
    assert len(user.plan()) == 8


def test_a_guardrail_cuts_traffic_and_rates_are_percentages(user):
    user.init(FOUR, "--require", "refunds<=0.5%", "--control", "A", "--floor", "1%", size=TRAFFIC)
    user.record("id,count,sum,refunds\nA,20000,400,60\nB,20000,500,60\nC,20000,700,200\nD,20000,300,60\n")
    assert planned(user) == {"A": 5000, "B": 44_000, "C": 500, "D": 500}
    text = user.do("status")
    assert "% (2.50% observed in 20,000 results)" in text and "A (control)" in text
    assert user.status()["of"]["B"]["estimate"] == pytest.approx(0.025, abs=3e-4)


def test_a_guardrail_that_never_fired_is_as_sure_as_its_trials_make_it(user):
    user.init("id\nA\nB\n", "--require", "crashes<=0.1%")
    user.record("id,count,sum,crashes\nA,100,50,0\nB,10000,100,0\nA,100,50,0\n")
    status = user.status()
    assert status["of"]["A"]["probability_allowed"] == pytest.approx(1 - 0.999**201)
    assert status["best"] == "B" and status["worth_continuing"]


def test_lifts_match_the_delta_method_when_weeks_differ(user):
    user.init("id\nA\nB\n", "--control", "A", size=TRAFFIC)
    weeks = [(90_000, 1800, 10_000, 240), (10_000, 400, 90_000, 4320)]
    for week in weeks:
        user.record("id,count,sum\nA,{},{}\nB,{},{}\n".format(*week))
    error = sum(1 / (1 / a - 1 / n + 1 / b - 1 / m) for n, a, m, b in weeks) ** -0.5
    of = user.status()["of"]
    assert of["B"]["lift"] == pytest.approx(0.2, abs=0.015) and of["B"]["probability_beats_control"] > 0.99
    assert of["B"]["lift_high"] - of["B"]["lift_low"] == pytest.approx(1.2 * 3.29 * error, rel=0.1)
    assert [of["A"][name] for name in ("control", "lift", "lift_low", "lift_high")] == [True, 0, 0, 0]


@pytest.mark.parametrize("control, sign", [(0.5, 1), (-20, 1), (0.5, -1)])
def test_near_or_below_zero_the_difference_stands_for_the_lift(user, control, sign):
    user.init(FOUR, "--control", "A", *["--minimize"] * (sign < 0))
    user.record(totals({"A": control, "B": control + 1, "C": 30, "D": -40}))
    row = user.status()["of"]["B"]
    assert row["lift"] is row["lift_low"] is row["lift_high"] is None and "difference" in user.do("status")
    assert (row["difference_low"], row["difference_high"]) == pytest.approx((-1.33, 3.33), abs=0.15)
    assert row["probability_beats_control"] == pytest.approx(normal.cdf(sign / math.sqrt(2)), abs=0.03)


@pytest.mark.parametrize("standard", [0, 300])
def test_a_reference_is_tried_but_neither_wins_nor_bends_the_model(user, standard):
    user.init(LINE.to_csv(index=False), "--reference", "std", "--control", "0", "--control", "40")
    for _ in range(2):
        rows = user.plan()
        assert [row["id"] for row in rows].count("std") == 1 and {"0", "40"} < {row["id"] for row in rows}
        said = user.record(filled(rows, lambda row: 50 + float(row["x"]) if row["x"] else standard))
        assert "lies far" not in said
    status = user.status()
    last = status["ranking"][-1]
    assert status["best"] == "40" and (last["id"], last["probability_best"]) == ("std", 0)
    assert last["estimate"] == pytest.approx(standard, abs=1)
    assert status["of"]["20"]["estimate"] == pytest.approx(70, abs=1)
    assert status["of"]["40"]["lift"] == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize("flag, background", [("--reference", 0), ("--control", 0), ("--reference", 20)])
def test_a_steady_blank_says_nothing_of_the_noise_but_shows_a_background(user, flag, background):
    user.init("id\nblank\n" + "\n".join("ABCDEFGH"), flag, "blank")
    for plate, ids in enumerate(("ABCD", "EFGH")):
        wells = [(id, 50 + place % 2 + error) for place, id in enumerate(ids) for error in (-2, 2)]
        wells += [("blank", 0)] * 12
        user.record([{"id": id, "reward": value + plate * background} for id, value in wells], "--again")
    status = user.status()
    assert status["noise"] == pytest.approx(math.sqrt(8), rel=0.3)
    assert status["of"]["A"]["estimate"] == pytest.approx(status["of"]["E"]["estimate"], abs=1.5)
    assert ("There was a shift" in status["advice"]) == bool(background)


def test_the_floor_and_the_controls_share_hold_in_batches_of_any_size(user):
    user.init(FOUR, "--control", "D", "--floor", 0.07, size=("--batches", 3, "--budget", 90_000))
    for _ in range(3):
        counts = planned(user)
        size = sum(counts.values())
        assert min(counts.values()) >= 0.07 * size - 1e-9 and counts["D"] >= size / 10
        means = zip(counts.items(), (9, 5, 3, 1), strict=True)
        user.record([{"id": id, "count": n, "mean": mean, "sd": 1} for (id, n), mean in means], "--again")
    assert user.status()["observations"] == 90_000 and counts["A"] > 0.75 * size


@pytest.mark.parametrize(
    "size, sizes",
    [(("--batch-size", 8), [8, 3, 8]), (("--batch-size", 8), [20, 8, 2]), (("--budget", 24), [4, 10, 10])],
)
def test_one_batch_may_have_its_own_size(user, size, sizes):
    user.init(FOUR, "--control", "A", "--objective", "best", size=("--batches", 3, *size))
    assert "controls would fill" in user.refused("plan", "-o", "p.csv", "--batch-size", 1)
    for wanted in sizes:
        flags = ["--batch-size", wanted] * (wanted not in (8, 10))
        rows = user.plan(*flags)
        assert len(rows) == wanted and user.plan(*flags) == rows
        assert "still open" in user.refused("plan", "-o", "p.csv", "--batch-size", 5)
        user.record(filled(rows))
    assert user.status()["trials_left"] == 0 and "allow more with extend" in user.status()["advice"]
    user.do("extend", "--batches", 1, *["--budget", 8] * (size[0] == "--budget"))
    assert user.status()["trials_left"] == 8 and "extend" not in user.status()["advice"]


def test_a_batch_that_failed_whole_is_to_be_made_up_for(user):
    user.init()
    user.record(filled(user.plan(), lambda row: "NA"))
    assert "Every trial of batch 1 failed; to make up for that, allow more batches with extend" in user.do(
        "status"
    )
    user.do("extend", "--batches", 1)
    assert "extend" not in user.status()["advice"]


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--target 1 --minimize", "leave out --minimize"),
        ("--target 101 --bounds 0 100", "outside the --bounds"),
        ("--target nan", "finite number"),
        ("--top 4", "of only 4 candidates"),
        ("--top 2 --objective regret", "leave out --objective"),
        ("--floor 30%", "takes 12 trials, and a batch has 8"),
        ("--floor 5", "such as 0.02 or 2%"),
        ("--control blank", "use --reference"),
        ("--reference a", "the nearest is 'A'"),
        ("--require x<=2", "rule some out by --exclude"),
        ("--require purity", "in quotes"),
    ],
)
def test_questions_that_make_no_sense_are_refused(user, flags, message):
    words = [user.file("id,x\nA,1\nB,2\nC,3\nD,4\n"), "--batches", 2, "--batch-size", 8]
    assert message in user.refused("init", *words, *flags.split())


@pytest.mark.parametrize("low, high", [(1, np.inf), (-np.inf, -30), (0, 0.1), (-np.inf, 50), (9, 9.5)])
def test_cut_gaussians_match_quadrature(low, high):
    grid = np.linspace(max(low, min(high, 0) - 20), min(high, max(low, 0) + 20), 200_001)
    weights = np.exp(-(((grid - 0.3) / 2) ** 2) / 2)
    mean = np.average(grid, weights=weights)
    found = _within(np.array([0.3]), 2.0, np.array([low], float), np.array([high], float))
    assert np.ravel(found) == pytest.approx([mean, np.average((grid - mean) ** 2, weights=weights)], rel=2e-3)


def test_results_beyond_a_limit_follow_the_trend_and_name_no_sure_winner(user):
    user.init(LINE.to_csv(index=False))
    noise = np.random.default_rng(0).normal(size=41)
    user.record([{"id": x, "reward": ">90" if x > 30 else 3 * x + noise[x]} for x in range(0, 41, 2)])
    status = user.status()
    assert all(status["of"][str(x)]["low"] > 88 for x in range(32, 41, 2)) and int(status["best"]) > 30
    assert status["of"]["40"]["estimate"] > 100 and status["of"]["20"]["estimate"] == pytest.approx(60, abs=2)
    assert status["worth_continuing"] and "wider measuring range" in status["advice"]


def test_a_lone_result_beyond_a_limit_beats_one_just_inside(user):
    user.init(FOUR, "--minimize")
    user.record("id,reward\nA,<0.1\nA,<0.1\nB,0.12\nB,0.13\nC,0.5\nC,0.52\nD,0.9\nD,0.89\n")
    status = user.status()
    assert (
        status["best"] == "A"
        and 0 < status["of"]["A"]["estimate"] < 0.1
        and "(<0.1 observed" in status["advice"]
    )
    assert status["of"]["A"]["high"] - status["of"]["A"]["low"] > 0.05
