import numpy as np
import pandas as pd
import pytest

from torchbandit.study import Study
from torchbandit.study.judging import assess


def study_of(path, means, count, sd=1.0, **options):
    ids = [f"c{i}" for i in range(len(means))]
    study = Study.create(path, pd.DataFrame({"id": ids}), batches=2, budget=10, **options)
    study.record(pd.DataFrame({"id": ids, "count": count, "mean": means, "sd": sd}))
    return study


def test_status_works_before_any_result(user):
    user.init()
    status = user.status()
    assert (status["format"], status["best"], status["observations"]) == (1, None, 0)
    assert status["worth_continuing"] is None and status["of"]["A"]["estimate"] is None
    assert "Next: torchbandit plan s.study" in user.do("status")


def test_equal_results_name_no_winner(user):
    user.init()
    user.record("id,reward\nA,0\nB,0\nC,0\nE,0\n")
    assert user.status()["best"] is None and "too early" in user.do("status")


@pytest.mark.parametrize("sign", [1, -1])
def test_with_many_results_the_figures_are_those_of_a_normal(tmp_path, sign):
    means = sign * np.array([10.0, 10.02, 8, 5])
    status = study_of(tmp_path / "s", means, 10_000, minimize=sign < 0).status()
    leader = status.ranking.iloc[0]
    assert status.best == "c1" and status.worth_continuing is False
    assert [leader["low"], leader["high"]] == pytest.approx(
        means[1] + np.array([-0.01645, 0.01645]), abs=3e-4
    )
    # The difference has mean 0.02 and sd 0.01 sqrt(2).
    assert leader["probability_best"] == pytest.approx(0.921, abs=0.015)
    assert status.expected_loss == pytest.approx(0.000503, rel=0.15)


@pytest.mark.parametrize(
    "means, count, worth",
    [
        ([0, 0.3, 0.5], 5, True),
        ([0, 0.3, 2], 50, False),
        ([1, 1, 1.001], 100, True),
        ([1, 1, 1], 10**8, False),
    ],
)
def test_going_on_is_worth_it_only_while_the_choice_matters(tmp_path, means, count, worth):
    assert study_of(tmp_path / "s", means, count).status().worth_continuing is worth


@pytest.mark.parametrize("minimize", [False, True])
def test_feature_effects_are_in_the_users_units(tmp_path, minimize):
    table = pd.DataFrame([(x, kind) for x in range(0, 100, 10) for kind in "uvw"], columns=["x", "kind"])
    study = Study.create(tmp_path / "s", table, batches=2, budget=10, minimize=minimize)
    means = 0.1 * table["x"] + table["kind"].map({"u": 0, "v": 1, "w": 5})
    study.record(table.assign(count=100, mean=means, sd=1))
    effects = assess(study._facts())[1].effects(0.9)
    assert effects["estimate"].to_dict() == pytest.approx(
        {"x": 9, "kind = u": -2, "kind = v": -1, "kind = w": 3}, abs=0.01
    )
    assert (effects["low"] < effects["estimate"]).all() and (effects["high"] - effects["low"] < 0.3).all()
