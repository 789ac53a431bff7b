"""Results as people hand them in: edited plans, gaps, replicates, plates, and files without a header."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchbandit.study.ledger.blocks import blocks_of

SIX = [("A", 1), ("A", 2), ("A", 3), ("B", 4), ("B", 5), ("B", 6)]


def come_back(lab, planned, other, returned):
    lab.start(f'id,x / A,"{planned}" / B,"{other}"')
    lab.issue(1, 0, split=False)
    return f'trial,id,x,reward / 1,A,"{returned}",5'


@pytest.mark.parametrize(
    "planned, other, returned",
    [
        ("80", "100", "90"),
        ("80", "100", "100"),
        ("80", "100", "80.4"),
        ("100", "200", "101"),
        ("84", "90", "80"),
        ("5", "6", "-5"),
        ("0.001", "0.1", "0.002"),
        ("80", "100", "90 °C"),
        ("80", "100", "RT"),
        ("500 mg", "250 mg", "500 g"),
        ("water", "ethanol", "ethanol"),
        ("water", "ethanol", "methanol"),
        ("3a", "x", "3b"),
        ("高温", "常温", "低温"),
        ("2024-03-01", "2024-03-02", "2024-03-02"),
    ],
)
def test_a_plan_whose_features_were_changed_is_refused(lab, planned, other, returned):
    message = lab.refuse(come_back(lab, planned, other, returned))
    assert "row 2: x is" in message and returned in message and planned in message and "add a" in message


@pytest.mark.parametrize(
    "planned, other, forms",
    [
        ("80", "100", ["80.0", "80,00", "8.00E+01", "80 °C", "", "###", "NaN"]),
        ("0.33333", "0.5", ["0.33", "0,3", "33%", "0.3333300054"]),
        ("1234.5", "7", ["1,234.50", "1.234,5", "1 235", "1,234", "1.23E+03", "1230"]),
        ("45%", "50%", ["0.45", "45"]),
        ("1.5", "2.5", ["01. Mai", "2"]),
        ("500 mg", "250 mg", ["500", "500mg"]),
        ("", "3", ["7"]),
        ("Water", "ethanol", ["WATER", " water"]),
        ("µ-wave", "oven", ["Âµ-wave", "?-wave"]),
        ("1-2", "3-4", ["02-Jan", "2024-01-02", "45293"]),
        ("true", "no", ["TRUE", "1"]),
        ("=a", "b", ["'=a"]),
    ],
)
def test_rounding_and_formats_are_no_change(lab, planned, other, forms):
    come_back(lab, planned, other, "")
    for place, form in enumerate(forms):
        lab.record(f'id,x,reward / A,"{form}",{place}')
    assert lab.values() == [("A", place) for place in range(len(forms))]


def test_only_features_of_results_are_compared(lab):
    lab.start("id,x,note,y / A,1.5,a,0 / B,2.5,b,0", "--ignore", "note")
    assert "x is 2, but 1.5" in lab.refuse("id,x,reward / A,2,1 / B,2.5,1")
    lab.record("id,x,note,y / A,1.5,edited,7 / B,9,b,PENDING", "--reward", "y")
    assert lab.values() == [("A", 7)]


@pytest.mark.parametrize(
    "text",
    [
        "id,reward / A,5 / B, / B, / B,",
        "id,reward / A,5 / B,PENDING",
        "id,reward / A,5 / B,not run / C,tbd",
        "id,reward,status / A,5,done / B,,PENDING",
        "id,yield,status / A,5,done / B,,in progress",
        "id,reward,status / A,5,done / B,,submitted",
        "id,reward,remark / A,5, / B,,next week",
        "id,count,mean / A,1,5 / B,20,",
        "id,count,mean / A,1,5 / B,pending,pending",
    ],
)
def test_rows_that_were_not_run_are_no_failures(lab, text):
    lab.start("id / A / B / C", "--cap", 3)
    said = lab.record(text)
    assert "as not run" in said and "Recorded 1 result." in said
    assert lab.values() == [("A", 5)] and lab.facts().trials_left == 8
    assert [row["id"] for row in lab.user.history() if row["event"] == "result"] == ["A"]
    assert "Nothing new" in lab.record(text)
    assert "the 1 row" in lab.user.do("undo")


@pytest.mark.parametrize("column, word", [("status", "crashed"), ("status", "void"), ("note", "vial broke")])
def test_an_empty_row_with_a_mishap_has_failed(lab, column, word):
    lab.start()
    lab.record(f"id,reward,{column} / A,5, / B,,{word}")
    assert lab.values() == [("A", 5), ("B", None)]


def test_empty_rows_fail_only_as_many_trials_as_were_planned(lab):
    lab.start()
    lab.issue(1, 2, 0, split=False)
    lab.record("id,reward / A,5 / A, / B, / B,6 / B, / C,")
    assert lab.values() == [("A", 5), ("B", None), ("B", 6)]


def test_a_planned_trial_that_is_marked_as_pending_stays_so(lab):
    lab.start()
    lab.issue(3, 0, 0, split=False)
    assert "1 trial as failed. 1 trial pending" in lab.record("trial,reward / 1,5 / 2,pending / 3,")
    assert "2 trials pending" in lab.record("trial,reward,status / 1,5, / 2,pending, / 3,,pending")
    assert " 0 trials pending" in lab.record("trial,reward / 1,5 / 2,6 / 3,7")
    assert sorted(lab.values()) == [("A", 5), ("A", 6), ("A", 7)]


def test_a_value_beside_pending_is_pointed_out(lab):
    lab.start()
    assert "row 3: status is 'PENDING'" in lab.record("id,reward,status / A,5,done / B,0,PENDING")


def test_a_gap_that_is_filled_later_answers_the_batch_of_that_time(lab):
    lab.start()
    lab.record("id,reward / A,5 / B,")
    assert "Nothing new" in lab.record("id,reward / A,5")
    lab.issue(0, 1, 0, split=False)
    assert "Recorded 1 result. 0 trials pending" in lab.record("id,reward / A,5 / B,6")
    assert lab.facts().current["batch"].tolist() == [0, 1]


@pytest.mark.parametrize(
    "text, flags, told",
    [
        ("id,rep1,rep2,rep3 / A,1,2,3 / B,4,5,6", "", "as replicates"),
        ("id,Replicate A,Replicate B,Replicate C / A,1,2,3 / B,4,5,6", "", "as replicates"),
        ("id,OD run_1,OD run_2,OD run_3,note / A,1,2,3,x / B,4,5,6,y", "", "as replicates"),
        ("id,rep1,rep2,rep3,day / A,1,2,3,7 / B,4,5,6,7", "", "left out day"),
        ("id,1,2,3 / A,1,2,3 / B,4,5,6", "--reward 1 --reward 2 --reward 3", "6 results"),
        ("id,R1,R2,R3,R4 / A,1,2,3, / B,4,,5,6", "", "2 cells as not run"),
        ("id,rep1,rep2,rep3,reward / A,1,2,3,2 / B,4,5,6,5", "", "reward is their mean"),
        ("id,rep1,rep2,rep3,mean,sd / A,1,2,3,2,1 / B,4,5,6,5,1", "", "as replicates"),
        ("id,reward,rep1,rep2,rep3 / A,,1,2,3 / B,,4,5,6", "", "as replicates"),
        ("id,a,b,c / A,1,2,3 / B,4,5,6", "--reward a --reward b --reward c", "6 results"),
        (
            "id,reward,rep2,rep3 / A,1,2,3 / B,4,5,6",
            "--reward reward --reward rep2 --reward rep3",
            "6 results",
        ),
    ],
)
def test_replicates_are_a_result_each(lab, text, flags, told):
    lab.start()
    assert told in lab.record(text, *flags.split())
    assert lab.values() == SIX
    assert "Nothing new" in lab.record(text, *flags.split())


@pytest.mark.parametrize(
    "text, flags, left_out",
    [
        ("id,rep1,rep2,rep3 / A,1,2,3 / B,4,5,6", "--reward rep1", "rep2, rep3"),
        ("id,y1,y2 / A,1,2 / B,4,5", "--reward y1", "y2"),
        ("id,reward,rep2,rep3 / A,1,0,2 / B,4,3,5", "", "rep2, rep3"),
        ("id,reward,reward 2 / A,1,2 / B,4,5", "", "reward 2"),
        ("id,rep1,rep2,reward / A,7,8,1 / B,9,9,4", "", "rep1, rep2"),
        ("id,rep1,rep2,reward / A,0,2,1 / B,3,5,4", "--reward reward", "rep1, rep2"),
        ("id,reward,R2,replicate / A,1,0.9,1 / B,4,0.8,1", "", None),
    ],
)
def test_replicates_that_are_left_out_are_named(lab, text, flags, left_out):
    lab.start()
    said = lab.record(text, *flags.split())
    assert (f"Left out {left_out}." in said and "--reward" in said) if left_out else "Note" not in said
    assert lab.values() == [("A", 1), ("B", 4)]


def test_replicates_that_follow_later_leave_the_first_counted_once(lab):
    lab.start()
    lab.record("id,rep1,rep2,rep3 / A,1,2,3 / B,4,5,6", "--reward", "rep1")
    assert lab.study.record("results.csv", reward=["rep1", "rep2"]) == 2
    assert lab.study.record("results.csv") == 2
    assert sorted(lab.values()) == SIX
    assert "--amend" in lab.refuse("id,rep1,rep2,rep3 / A,1,2,3 / B,4,5,7")


@pytest.mark.parametrize(
    "name, rows", [("results.csv", "A,1 / A,1 / B,2 / C,3"), ("more.csv", "A,1 / E,4 / B,2 / C,3")]
)
def test_results_without_noise_may_hold_an_earlier_files_values_again(lab, name, rows):
    lab.start("id / A / B / C / E")
    lab.record("id,reward / A,1 / B,2 / C,3")
    assert "Recorded 4 results" in lab.record(f"id,reward / {rows}", name=name)


@pytest.mark.parametrize("length, recognised", [(3, False), (15, True)])
def test_a_growing_log_of_zeros_and_ones_is_recognised_once_chance_is_ruled_out(lab, length, recognised):
    lab.start()
    log = [f"{'ABC'[i % 3]},{i % 2}" for i in range(20)]
    lab.record(" / ".join(["id,reward", *log[:length]]))
    if not recognised:
        assert "recorded as new" in lab.record(" / ".join(["id,reward", *log]))
        lab.user.do("undo")
    lab.record(" / ".join(["id,reward", *log]), *["--amend"] * (not recognised))
    assert len(lab.values()) == 20


def test_a_sheet_that_is_used_again_amends_its_latest_results(lab):
    lab.start()
    lab.record("id,reward / A,1 / B,2")
    assert "recorded as new" in lab.record("id,reward / A,3000 / B,4000")
    lab.record("id,reward / A,3 / B,4", "--amend")
    assert lab.values() == [("A", 1), ("B", 2), ("A", 3), ("B", 4)]


def test_replicates_of_a_planned_trial_answer_that_trial_alone(lab):
    lab.start()
    lab.issue(3, 0, 0, split=False)
    text = "trial,id,rep1,rep2,rep3,reward / 1,A,1,2,4,2.33 / 2,A,4,NA,{},"
    assert "Recorded 5 results. 1 trial pending" in lab.record(text.format(6))
    assert "trial 2" in lab.refuse(text.format(8))
    lab.record(text.format(8), "--amend")
    facts = lab.facts()
    assert lab.sums() == {"A": (5, 19)}
    assert facts.totals(facts.observed)[2][0] == pytest.approx(5 * np.var([1, 2, 4, 4, 8]))


def test_only_columns_that_the_candidates_left_empty_hold_replicates(lab):
    lab.start("id,rep1,rep2,run1,run2 / A,,,7,8 / B,,,7,8", "--ignore", "run1", "--ignore", "run2")
    lab.record("id,rep1,rep2,run1,run2,reward / A,1,2,7,8,")
    assert lab.values() == SIX[:2]


def test_faults_among_replicates_are_refused(lab):
    lab.start()
    assert "row 3: rep2 is '5x'" in lab.refuse("id,rep1,rep2 / A,1,2 / B,4,5x")
    assert "%" in lab.refuse("id,rep1,rep2 / A,45%,0.5 / B,50%,0.6")
    assert "repeat --reward" in lab.refuse("id,day1,day2 / A,1,2 / B,4,5")
    assert "--reward" in lab.refuse("id,od rep1,od rep2,ph rep1,ph rep2 / A,1,2,3,4")
    with pytest.raises(ValueError, match="`count` takes one column"):
        lab.study.record("results.csv", count=["a", "b"])


@pytest.mark.parametrize(
    "text",
    [
        ",1,2 / A,0.1,0.2 / B,0.3,0.4",
        "<>,01,2.00E+00 / a,0.1,0.2 / b,0.3,0.4",
        "Row;1;2;3 / A;0,1;0,2;9 / B;0,3;0,4; / C;;;",
        "Plate 1,, / ,, / ,1,2 / A,0.1,0.2 / B,0.3,0.4",
        "Plate 1 / Read at 600 nm /  / ,1,2 / A,0.1,0.2 / B,0.3,0.4",
        ",,1,2, / ,A,0.1,0.2,600 / ,B,0.3,0.4,600",
        ",A,B / 1,0.1,0.3 / 2,0.2,0.4",
    ],
)
def test_a_plates_grid_gives_a_result_per_well(lab, text):
    lab.start("well / A1 / A02 / b1 / B2")
    said = lab.record(text)
    assert "plate's grid" in said and "header" not in said and ("A3" in said) == (";9" in text)
    assert sorted(lab.values()) == [("A02", 0.2), ("A1", 0.1), ("B2", 0.4), ("b1", 0.3)]


def test_a_grid_that_cannot_be_read_is_refused_as_one(lab):
    lab.start()
    assert "a row per well with id and reward" in lab.refuse(",1,2 / A,0.1,0.2 / B,0.3,0.4")
    lab.start("id / A1 / A2 / B1 / B2")
    assert "row 3" in lab.refuse(",1,2 / A,0.1,0.2 / B,0.3,OVER")
    for between in (",1,2", ",, / second,1,2"):
        assert "more than one" in lab.refuse(f",1,2 / A,0.1,0.2 / B,0.3,0.4 / {between} / A,5,6 / B,7,8")


@pytest.mark.parametrize(
    "text, values",
    [
        ("A,failed / B,5", [("A", None), ("B", 5)]),
        ("A,5 / B,failed", [("A", 5), ("B", None)]),
        ("A,failed", [("A", None)]),
        ("A,NA / B,failed / C,1", [("A", None), ("B", None), ("C", 1)]),
        ("A,PENDING / B,5 / C,6", [("B", 5), ("C", 6)]),
        ("A, / B,5", [("B", 5)]),
    ],
)
def test_a_first_row_that_begins_with_an_id_is_no_header(lab, text, values):
    lab.start()
    assert "no header" in lab.record(text)
    assert lab.values() == values


def test_a_header_may_still_begin_with_an_id(lab):
    lab.start("id / A / B / sample")
    assert "row 1" in lab.refuse("A,1.2x / B,5")
    assert "mistyped id" in lab.record("Aa,failed / B,5")
    lab.user.do("undo")
    lab.record("sample,reward / A,1")
    lab.record("sample,yield / B,2", "--header-row", 1)
    assert lab.values() == [("A", 1), ("B", 2)]


def test_blocks_are_kept_by_their_labels_and_may_be_named_later(lab):
    lab.start()
    text = "id,plate,reward / A,p1,1 / B,p1,2 / A,p2,3 / C,,"
    lab.record(text)
    lab.record(text, "--block", "plate")
    lab.record("id,plate,reward / B,p2,5 / B,p3,6", "--block", "Plate", name="more.csv")
    assert "Nothing new" in lab.record(text)
    facts = lab.facts()
    assert facts.labels == ["plate p1", "plate p2", "plate p3"] and len(facts.current) == 5
    assert facts.current["block"].tolist() == [1, 1, 2, 2, 3]
    assert len(blocks_of(facts.observed, facts).names) == 4
    assert "row 2: plate is empty" in lab.refuse("id,plate,reward / A,,9", "--block", "plate")
    assert "no column 'day'" in lab.refuse(text, "--block", "day")
    many = "id,plate,reward / " + " / ".join(f"A,{i},{i}" for i in range(401))
    assert "401 different values" in lab.refuse(many, "--block", "plate")


@pytest.mark.parametrize(
    "value, told",
    [
        (100, None),
        (102, "row 10: 102 lies outside the bounds (0 to 100). It is taken for noise"),
        (950, "row 10: 950 lies outside the bounds (0 to 100). The plans and the ranking leave it out"),
    ],
)
def test_a_value_outside_the_bounds_is_recorded_with_one_note(lab, value, told):
    lab.start("id / A / B / C", "--bounds", 0, 100)
    said = lab.record("id,reward / " + " / ".join(f"A,{v}" for v in [*range(20, 100, 10), value]))
    assert said.count("Note") == bool(told) and (told or "") in said
    assert lab.values()[-1] == ("A", value)


def test_a_wild_value_is_said_to_be_left_out(lab):
    lab.start()
    said = lab.record("id,reward / " + " / ".join(f"{'ABC'[v % 3]},{v}" for v in [*range(10), 9000]))
    assert "row 12: 9000 lies far" in said and "leave it out" in said


@pytest.mark.parametrize("seed", range(8))
def test_clean_results_survive_any_mix_of_habits(lab, seed):
    rng = np.random.default_rng(seed)
    height, width = rng.integers(2, 9), rng.integers(2, 13)
    wells = [f"{letter}{number + 1}" for letter in "ABCDEFGH"[:height] for number in range(width)]
    doses = dict(zip(wells, rng.uniform(1, 99, len(wells)).round(4), strict=True))
    lab.start("id,dose / " + " / ".join(f"{well},{dose}" for well, dose in doses.items()))
    layout = ["grid", "replicates", "bare", "status"][seed % 4]
    clean = rng.uniform(10, 20, (len(wells), 3 if layout == "replicates" else 1)).round(2).astype(object)
    clean[rng.random(clean.shape) < 0.15] = None
    gap, failure = rng.choice(["", "PENDING", "not run"]), rng.choice(["NA", "failed"])

    def dressed(done):
        cells = np.where(done, np.where(pd.isna(clean), failure, clean), gap).tolist()
        if layout == "grid":
            rows = np.array(cells, object).reshape(height, width).tolist()
            return [["", *range(1, width + 1)], *([wells[i * width][0], *row] for i, row in enumerate(rows))]
        rows = [[well, *row] for well, row in zip(wells, cells, strict=True)]
        if layout == "bare":
            return rows
        rounded = [[*row, round(doses[row[0]], seed % 3)] for row in rows]
        if layout == "replicates":
            return [["id", "rep 1", "rep 2", "rep 3", "dose"], *rounded]
        states = np.where(done[:, 0], "done", "pending")
        return [["id", "reward", "dose", "status"], *([*r, s] for r, s in zip(rounded, states, strict=True))]

    # The sheet is filled in over two days, and recorded on each.
    first_day = rng.random(clean.shape) < 0.6
    first_day[-1], clean[-1] = True, 15.5
    for done in (first_day, np.ones_like(first_day)):
        if seed % 3:
            separator = ",\t"[seed % 2]
            lab.record(" / ".join(separator.join(map(str, row)) for row in dressed(done)))
        else:
            book = openpyxl.Workbook()
            for row in dressed(done):
                book.active.append(row)
            book.save("results.xlsx")
            lab.user.do("record", "results.xlsx")
        assert lab.values() == [(wells[row], clean[row, column]) for row, column in np.argwhere(done)]
