"""Weekly totals: which file a correction replaces, which batch they answer, and what spread they have."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

W1, W2 = "A,100,5 / B,100,6", "A,300,10 / B,400,40"


def week(lab, rows, name, *flags, refused=False):
    return (lab.refuse if refused else lab.record)(f"id,count,sum / {rows}", *flags, name=name)


@pytest.fixture
def site(lab):
    lab.start("id / A / B / C", size=200)
    return lab


@pytest.mark.parametrize("planned", [False, True])
@pytest.mark.parametrize(
    "name, rows",
    [
        ("w1.csv", "A,100,8 / B,100,7"),
        ("W1.txt", "B,100,7 / A,100,8"),
        ("fixed.csv", "A,100,8 / B,100,7"),
    ],
)
def test_amend_replaces_the_week_that_is_meant(site, planned, name, rows):
    for file, totals in [("w1.csv", W1), ("w2.csv", W2)]:
        if planned:
            site.issue(100, 100, 0)
        week(site, totals, file)
    assert "Amended the results of w1.csv" in week(site, rows, name, "--amend")
    assert site.sums() == {"A": (400, 18), "B": (500, 47)}
    assert site.facts().current["batch"].tolist() == ([1, 1, 2, 2] if planned else [0] * 4)
    assert len(set(site.facts().current["series"][:2])) == 1
    site.user.do("undo")
    assert site.sums() == {"A": (400, 15), "B": (500, 46)}


@pytest.mark.parametrize(
    "rows, sums",
    [
        ("A,110,8 / B,120,7", {"A": (410, 18), "B": (520, 47)}),
        ("A,100,8 / C,50,1 / B,100,7", {"A": (400, 18), "B": (500, 47), "C": (50, 1)}),
    ],
)
def test_the_name_tells_the_week_when_counts_or_rows_change(site, rows, sums):
    week(site, W1, "w1.csv")
    week(site, W2, "w2.csv")
    week(site, rows, "w1.csv", "--amend")
    assert site.sums() == sums


def test_the_counts_or_the_folder_tell_the_week_when_all_have_one_name(site):
    week(site, W1, "t.csv")
    week(site, W2, "t.csv")
    week(site, "A,100,8 / B,100,7", "t.csv", "--amend")
    assert site.sums() == {"A": (400, 18), "B": (500, 47)}
    for folder, rows in [("may", "A,10,1 / B,10,2"), ("june", "A,10,3 / B,10,4")]:
        Path(folder).mkdir()
        week(site, rows, f"{folder}/t.csv")
    week(site, "A,10,5 / B,10,6", "may/t.csv", "--amend")
    assert site.sums() == {"A": (420, 26), "B": (520, 57)}


@pytest.mark.parametrize(
    "first, second, name, rows",
    [
        (W1, "A,100,9 / B,100,12", "fixed.csv", "A,100,8 / B,100,7"),
        (W1, W2, "fixed.csv", "A,110,8 / B,120,7"),
        (W1, W2, "w1.csv", "A,300,11 / B,400,41"),
        (f"{W1} / C,9,1", "A,100,9 / B,100,12", "w1.csv", "A,100,8 / B,100,7"),
        (f"{W1} / C,9,1", W2, "fixed.csv", "A,100,8 / B,100,7"),
    ],
)
def test_an_unclear_amendment_is_refused(site, first, second, name, rows):
    week(site, first, "w1.csv")
    week(site, second, "w2.csv")
    message = week(site, rows, name, "--amend", refused=True)
    assert "unclear" in message and "w1.csv (step 2) or w2.csv (step 3)" in message


def test_the_batch_settles_an_unclear_amendment(site):
    for name, rows in [("w1.csv", W1), ("w2.csv", "A,100,9 / B,100,12")]:
        site.issue(100, 100, 0)
        week(site, rows, name)
    week(site, "A,100,8 / B,100,7", "fixed.csv", "--amend", "--batch", 1)
    assert site.sums() == {"A": (200, 17), "B": (200, 19)}


def test_single_results_of_an_earlier_file_are_amended_by_its_name(site):
    site.record("id,reward / A,1 / B,0", name="d1.csv")
    site.record("id,reward / A,1 / B,1", "--again", name="d2.csv")
    site.record("id,reward / A,1 / B,1", "--amend", name="d1.csv")
    assert site.values() == [("A", 1), ("B", 1), ("A", 1), ("B", 1)]


@pytest.mark.parametrize("seed", range(3))
def test_any_week_can_be_corrected_at_any_time(site, seed):
    rng, weeks = np.random.default_rng(seed), {}
    for _ in range(10):
        name = f"week {rng.integers(4)}.csv"
        counts = weeks[name][0] if name in weeks else rng.choice([100, 100, 150], 3)
        if name not in weeks and rng.random() < 0.5:
            site.issue(70, 70, 60)
        flags, sums = ["--amend"] * (name in weeks), rng.integers(1, 60, 3)
        rows = [f"{'ABC'[i]},{counts[i]},{sums[i]}" for i in rng.permutation(3)]
        week(site, " / ".join(rows), name, *flags)
        weeks[name] = (counts, sums)
        assert site.sums() == dict(zip("ABC", map(tuple, np.sum([*weeks.values()], 0).T), strict=True))


def test_changed_totals_under_an_old_name_need_a_choice_or_a_new_batch(site):
    week(site, W1, "w1.csv")
    week(site, W2, "w2.csv")
    message = week(site, "A,100,8 / B,100,7", "w1.csv", refused=True)
    assert "--amend" in message and "--again" in message and "w1.csv (step 2)" in message
    site.issue(100, 100, 0)
    assert "name, ids and counts of w1.csv" in week(site, "A,100,8 / B,100,7", "w1.csv")
    assert site.sums() == {"A": (500, 23), "B": (600, 53)}


def test_data_frames_have_no_name_to_repeat(site):
    for sums in ([5, 6], [8, 7]):
        site.study.record(pd.DataFrame({"id": ["A", "B"], "count": 100, "sum": sums}))
    assert site.sums() == {"A": (200, 13), "B": (200, 13)}


@pytest.mark.parametrize("first", [W1, "A,100,5 / B,,", "A,100,5 / B,100,PENDING", "B,100,6"])
def test_a_growing_file_of_totals_counts_each_row_once(site, first):
    week(site, first, "log.csv")
    week(site, f"{W1} / {W2}", "log.csv")
    assert site.sums() == {"A": (400, 15), "B": (500, 46)}


@pytest.mark.parametrize("traffic", [1, 10])
def test_totals_answer_the_oldest_open_batch(site, traffic):
    site.issue(100, 100, 0)
    site.issue(50, 150, 0)
    said = week(site, f"A,{90 * traffic},5 / B,{92 * traffic},6", "w1.csv")
    assert "for batch 1" in said and "200 trials pending" in said and "split" not in said
    said = week(site, f"A,{48 * traffic},7 / B,{145 * traffic},9", "w2.csv")
    assert " 0 trials pending" in said and "split" not in said
    assert site.facts().current["batch"].tolist() == [1, 1, 2, 2]


def test_each_candidate_may_have_its_own_file_and_one_file_may_hold_two_weeks(site):
    for _ in range(4):
        site.issue(100, 100, 0)
    for number, rows in enumerate(["A,90,5", "A,91,6", "B,92,7", "B,93,8", f"{W1} / A,99,1 / B,98,2"]):
        week(site, rows, f"{number}.csv")
    assert site.facts().current["batch"].tolist() == [1, 2, 1, 2, 3, 3, 4, 4]
    assert not site.facts().pending.any()


def test_a_few_lost_trials_do_not_draw_the_next_batchs_totals(site):
    site.issue(4, 4, 0, split=False)
    site.record("id,reward / A,1 / A,2 / A,3 / B,4 / B,5")
    site.issue(4, 4, 0, split=False)
    site.record("id,count,mean / A,4,2.5 / B,4,3.5", name="second.csv")
    assert [counts.sum() for counts in site.facts().pending_by_batch] == [3, 0]


def test_the_user_may_name_the_batch(site):
    site.issue(100, 100, 0)
    site.issue(100, 100, 0)
    assert "200 trials pending" in week(site, W2, "w2.csv", "--batch", 2)
    assert "200 trials pending" in week(site, "A,7,1 / B,7,2", "pilot.csv", "--batch", 0)
    assert " 0 trials pending" in week(site, W1, "w1.csv")
    assert site.facts().current["batch"].tolist() == [2, 2, 0, 0, 1, 1]
    assert "2 batches have been planned" in week(site, W1, "w3.csv", "--batch", 3, refused=True)
    assert "whole number" in week(site, W1, "w3.csv", "--batch", -1, refused=True)
    assert "trial 1 is of batch 1" in site.refuse("trial,reward / 1,1", "--batch", 2)


def test_a_file_moves_to_another_batch_only_with_amend(site):
    site.issue(100, 100, 0)
    site.issue(100, 100, 0)
    week(site, W1, "w2.csv")
    assert "--amend to move" in week(site, W1, "w2.csv", "--batch", 2, refused=True)
    week(site, W1, "w2.csv", "--batch", 2, "--amend")
    assert [counts.sum() for counts in site.facts().pending_by_batch] == [200, 0]
    assert "nothing to --amend" in week(site, W2, "w1.csv", "--batch", 1, "--amend", refused=True)


@pytest.mark.parametrize(
    "rows, told",
    [
        ("A,5000,50 / B,5000,50", None),
        ("A,5100,50 / B,4900,50", None),
        ("A,8,1 / B,3,1", None),
        ("A,6000,50 / B,4000,50", "to get 50.0% of these trials, and got"),
        ("A,5000,50 / B,5000,50 / C,2000,5", "C was to get 0.0%"),
    ],
)
def test_a_split_is_compared_with_the_plan_of_its_own_batch(site, rows, told):
    site.issue(100, 100, 0)
    site.issue(20, 180, 0)
    said = week(site, rows, "w1.csv")
    assert ("far from the plan of batch 1" in said and told in said) if told else "far from" not in said


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(
    "value, cause", [(10, "sum 10 exceeds the count 8"), (-1, "sum -1"), (2.5, "sum 2.5")]
)
def test_the_row_that_ends_the_reading_as_successes_is_named(site, apart, value, cause):
    good = "A,1000,50 / B,1000,90"
    if apart:
        week(site, good, "good.csv")
    rows = f"{good} / " * (not apart) + "C,8,{}"
    said = week(site, rows.format(value), "w.csv")
    assert f"row {2 if apart else 4}: the {cause}" in said and "none of the study's totals" in said
    assert not site.facts().binary
    week(site, rows.format(1), "w.csv", "--amend")
    assert site.facts().binary


@pytest.mark.parametrize(
    "name, sums, binary",
    [
        ("sum", "50 60", True),
        ("conversions", "50.00 60.00", True),
        ("totalRevenue", "50 60", False),
        ("sales_EUR", "50 60", False),
        ("sum", "$50 $60", False),
        ("sum", "50.00 60.00", False),
    ],
)
def test_money_is_not_counted_as_successes(site, name, sums, binary):
    said = site.record("id,count,{} / A,1000,{} / B,1000,{}".format(name, *sums.split()), "--sum", name)
    assert site.facts().binary == binary and ("money" in said) != binary
    assert site.sums() == {"A": (1000, 50), "B": (1000, 60)}


@pytest.mark.parametrize("row, binary", [("0.05,0.218", True), ("0.05,0.01", False), ("10,1", False)])
def test_totals_with_a_spread_are_binary_only_if_it_fits(site, row, binary):
    site.record(f"id,n,mean,sd / A,400,{row}")
    assert site.facts().binary == binary


@pytest.mark.parametrize(
    "name, value, flag",
    [
        ("sem", 0.05, False),
        ("sem", 0.05, True),
        ("S.E.M.", 0.05, False),
        ("SE (mg)", 0.05, False),
        ("Std. Error", 0.05, False),
        ("standard error of the mean", 0.05, False),
        ("yield_stderr", 0.05, True),
        ("error (SEM)", 0.05, True),
        ("Std Dev", 1, False),
        ("standard_deviation", 1, False),
        ("spread", 1, True),
    ],
)
def test_a_spread_is_read_by_its_name(site, name, value, flag):
    said = site.record(f"id,n,mean,{name} / A,400,10.0,{value} / B,400,10.5,{value}", *["--sd", name] * flag)
    assert site.facts().current["sd"] == pytest.approx([1, 1])
    assert ("standard error of the mean, so" in said) == (value != 1)


def test_a_spread_that_is_added_later_counts_no_total_twice(site):
    site.record("id,n,mean / A,400,10 / B,400,10.5")
    site.issue(100, 100, 0)
    site.record("id,n,mean,sem / A,400,10,0.05 / B,400,10.5,0.1", name="with sem.csv")
    assert site.facts().current["sd"].tolist() == [1, 2]
    assert "--amend" in site.refuse("id,n,mean,sd / A,400,10,3 / B,400,10.5,4", name="with sd.csv")


def test_other_spreads(site):
    site.record("id,n,mean,sem,sd / A,400,10,9,2", name="both.csv")
    site.record("id,n,mean,var / B,400,11,9", "--sd", "var", name="variance.csv")
    assert "Left out se" in site.record("id,n,mean,se / C,400,12,-1", name="words.csv")
    np.testing.assert_equal(site.facts().current["sd"], [2, 3, np.nan])
    assert "no standard deviation" in site.refuse("id,n,mean,CI95 / A,4,1,2", "--sd", "CI95")
