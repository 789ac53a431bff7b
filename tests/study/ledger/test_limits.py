"""What a study's cap and bounds allow."""

import math

import pytest

from torchbandit.study import Study

ONE_BATCH = ("--batches", 1, "--batch-size", 4)


def left(user):
    status = user.status()
    return status["trials_left"], status["batches_left"]


def test_a_cap_that_leaves_no_trial_points_to_add(user):
    user.init("id\nA\nB\nC\nE\n", "--cap", 1, size=ONE_BATCH)
    user.record("id,reward\nA,1\nB,NA\nC,NA\n")
    assert left(user) == (1, 1)
    user.record("id,reward\nE,2\n")
    *said, advice = user.do("status").splitlines()
    assert "cap of 1 leaves no trial" in said[-1] and "torchbandit add s.study" in advice
    assert left(user) == (0, 0) and "add more candidates" in user.refused("plan", "-o", "p.csv")
    assert "leaves no trial" in user.do("extend", "--batches", 1)
    user.do("add", user.file("id\nF\n"))
    assert left(user) == (1, 2) and "torchbandit plan" in user.do("status")
    assert [row["id"] for row in user.plan()] == ["F"]
    assert left(user) == (0, 0)


def test_neither_a_control_nor_a_withdrawn_candidate_leaves_room_under_the_cap(user):
    user.init("id\nA\nB\nC\nE\n", "--cap", 1, "--control", "A", size=ONE_BATCH)
    user.record("id,reward\nB,1\nC,NA\n")
    assert left(user) == (2, 1)
    user.do("withdraw", "E")
    assert left(user) == (0, 0) and "torchbandit add" in user.do("status")


@pytest.mark.parametrize(
    "typed, possible", [("0 100", (0, 100)), ("-Inf -1e3", (-math.inf, -1000)), ("-.5 inf", (-0.5, math.inf))]
)
def test_bounds_are_stored_and_outlast_an_extension(user, typed, possible):
    said = user.init("id\nA\nB\n", "--bounds", *typed.split())
    assert "rewards lie from {:g} to {:g}".format(*possible) in said
    user.do("extend", "--batches", 1)
    assert Study("s.study")._facts().settings.possible == possible


@pytest.mark.parametrize("bounds", [(1, 1), (5, 0), (math.nan, 1), (math.inf, 1), (1,), "01", 5, ("0", "1")])
def test_impossible_bounds_are_refused(user, bounds):
    with pytest.raises(ValueError, match="`bounds`"):
        Study.create("s.study", user.file("id\nA\nB\n"), batches=1, budget=4, bounds=bounds)
