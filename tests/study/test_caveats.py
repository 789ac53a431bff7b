"""Answers that look settled, and are not."""

import pytest

from tests.study.support import filled

FOUR = "id\nA\nB\nC\nD\n"


def thrice(spread=0.3, **columns):
    """Three results of A to D around each value; texts stay as they are."""
    return [
        {"id": id}
        | {
            name: own[place] if isinstance(own[place], str) else own[place] * (1 + error * spread / 10)
            for name, own in columns.items()
        }
        for place, id in enumerate("ABCD")
        for error in (-1, 0, 1)
    ]


@pytest.mark.parametrize("shift", [0, 10])
def test_a_target_is_not_settled_by_a_plate_that_reads_off(user, shift):
    user.init(FOUR, "--target", 50, "--floor", "10%", size=("--batches", 3, "--batch-size", 12))
    means = {"A": 30, "B": 40, "C": 50, "D": 60}
    for off in (0, 0, shift):
        user.record(filled(user.plan(), lambda r, off=off: means[r["id"]] + off + int(r["trial"]) % 5 / 10))
    status = user.status()
    assert status["worth_continuing"] == bool(shift)
    assert ("In the terms of batch 1, batch 2, C would be nearer" in status["advice"]) == bool(shift)


@pytest.mark.parametrize("refunds, breaks", [(3, False), (15, True)])
def test_a_guardrail_that_broke_in_a_short_week_is_told(user, refunds, breaks):
    user.init("id\nA\nB\n", "--require", "refunds<=0.5%")
    for count, events in ((30_000, 90), (30_000, 88), (2000, 2 * refunds)):
        rows = f"A,{count},{count // 50},{events}\nB,{count},{count // 25},{events + 1}\n"
        user.record(f"id,count,sum,refunds\n{rows}", "--again")
    status = user.status()
    assert status["best"] == "B" and status["worth_continuing"] == breaks
    assert ("would break refunds <= 0.5%" in status["advice"]) == breaks
    assert ("percentage points higher" in status["advice"]) == breaks


@pytest.mark.parametrize("scale, doubted", [(1, True), (0.01, False)])
def test_percentages_beside_fractions_are_doubted(user, scale, doubted):
    user.init(FOUR, "--target", 50 * scale)
    user.record("id,count,sum\nA,1000,100\nB,1000,490\nC,1000,700\nD,1000,900\n")
    assert ("with the target 0.5" in user.status()["advice"]) == doubted == user.status()["worth_continuing"]
    user.init(FOUR, "--require", f"purity>={95 * scale}")
    user.record(thrice(0.01, reward=(1, 2, 3, 4), purity=(0.98, 0.97, 0.96, 0.8)))
    status = user.status()
    assert ("amend them to percentages" in status["advice"]) == doubted == status["worth_continuing"]
    assert (
        "The nearest is A.\nFor purity, it is estimated at 0.9" in status["advice"] or status["best"] == "C"
    )


@pytest.mark.parametrize("reading, best", [(">0.05", None), ("<5", None), ("<0.1", "D"), (">0.1", "C")])
def test_a_reading_settles_a_limit_only_if_it_lies_on_one_side(user, reading, best):
    user.init(FOUR, "--require", "imp<=0.1")
    user.record(thrice(reward=(10, 20, 30, 40), imp=(0.05, 0.04, 0.06, reading)))
    status = user.status()
    if best is None:
        assert 0.25 <= status["of"]["D"]["probability_allowed"] <= 0.75 and status["worth_continuing"]
    else:
        assert status["best"] == best and "measuring range" not in status["advice"]


def test_an_assay_too_coarse_for_the_limit_rules_nobody_out(user):
    user.init(FOUR, "--require", "imp<=0.05")
    user.record(thrice(reward=(10, 20, 30, 40), imp=["<0.1"] * 4))
    status = user.status()
    assert (
        status["best"] == "D" and "leave imp <= 0.05 open" in status["advice"] and status["worth_continuing"]
    )


@pytest.mark.parametrize("target, is_open", [(150, True), (60, False)])
def test_a_target_beyond_the_measuring_range_is_not_settled(user, target, is_open):
    user.init(FOUR, "--target", target)
    user.record(thrice(reward=(10, 60, 95, ">100")))
    assert (
        ("wider measuring range" in user.status()["advice"]) == is_open == user.status()["worth_continuing"]
    )


def test_a_list_is_as_short_as_the_limits_make_it(user):
    user.init(FOUR, "--top", 3, "--require", "purity>=95")
    user.record(thrice(0.03, reward=(10, 20, 30, 40), purity=(98, 85, 90, 70)))
    status = user.status()
    assert status["best"] == "A" and status["worth_continuing"] is False and "first 3" not in status["advice"]


def test_results_below_detection_beat_small_ones_however_noisy_large_ones_are(user):
    user.init(FOUR, "--minimize")
    user.record(thrice(1, reward=(100, 50, "<0.1", 0.4)))
    status = user.status()
    assert status["best"] == "C" and status["of"]["C"]["estimate"] < status["of"]["D"]["estimate"]


def test_names_that_were_likely_meant_are_shown(user):
    assert "If 'current' is meant" in user.init("id\ncurrent\nnew\n", "--reference", "curent")
    user.init(FOUR, "--control", "A")
    user.record("id,reward\nA,NA\nB,1\nC,2\nD,4\n")
    assert "no lifts until the control A has a result" in user.status()["advice"]


def test_a_combination_is_named_by_its_settings(user):
    words = [user.file("ligand,temp\nPPh3,80\ndppf,90\n"), "--combine", "--batches", 2, "--batch-size", 8]
    assert "ligand=PPh3 and temp=80" in user.refused("init", *words, "--control", "PPh3")
    assert "to 4 (ligand dppf; temp 90)" in user.do("init", *words, "--control", "ligand=dppf and temp=90")
