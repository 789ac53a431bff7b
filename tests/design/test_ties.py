"""Rounding, which varies with the threads and the processor, does not choose among equal designs."""

import os
import subprocess
import sys
from itertools import product

import numpy as np
import pytest
import torch

import torchbandit as tb
from tests.support import ROOT
from torchbandit.design import exact
from torchbandit.design.ties import highest, ranking
from torchbandit.study import design


def grid(*levels):
    return np.array(list(product(*map(range, levels))))


def numbers(*levels):
    return np.c_[np.ones(np.prod(levels)), grid(*levels)]


def categories(*levels):
    return np.hstack([np.eye(count)[column] for count, column in zip(levels, grid(*levels).T, strict=True)])


def rounded_otherwise(values, seed):
    return values * (1 + 2e-16 * np.random.default_rng(seed).integers(-2, 3, values.shape))


@pytest.mark.parametrize(
    ("arms", "trials", "options"),
    [
        *((categories(8, 8, 6), 20, {"criterion": criterion}) for criterion in "DAI"),
        (numbers(8, 8, 6), 20, {"cap": 1}),
        (numbers(*[2] * 7), 12, {}),
        (numbers(3, 3), 5, {"criterion": "G"}),
        (categories(4, 4, 3), 500, {"cap": 11}),
        (categories(14, 12, 12), 40, {"cap": 1}),
    ],
)
def test_the_last_digits_of_the_arms_do_not_change_an_exact_design(arms, trials, options, monkeypatch):
    monkeypatch.setattr(exact, "_MOST_STARTS", 2)
    first, second = (tb.exact_design(rounded_otherwise(arms, seed), trials, **options) for seed in (0, 1))
    assert torch.equal(first.counts, second.counts)


def test_the_design_command_gives_the_same_runs_on_one_thread_and_on_two(tmp_path):
    rows = [f"a{a},b{b},c{c}" for a, b, c in grid(8, 8, 6)]
    (tmp_path / "grid.csv").write_text("\n".join(["a,b,c", *rows]))
    design(tmp_path / "grid.csv", 20, tmp_path / "1.csv")
    # Threads that spin while they wait would crawl on a busy computer.
    two = os.environ | {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"}
    words = ["design", tmp_path / "grid.csv", "--runs", "20", "-o", tmp_path / "2.csv"]
    subprocess.run([sys.executable, "-m", "torchbandit", *words], env=two, cwd=ROOT, check=True)
    assert (tmp_path / "1.csv").read_text() == (tmp_path / "2.csv").read_text()


def test_clear_differences_decide_and_ties_always_go_the_same_way():
    scores = np.array([3.0, 1, 3, 5, 3, 3, -np.inf, 3])
    versions = [torch.tensor(rounded_otherwise(scores, seed)) for seed in range(10)]
    (chosen,) = {tuple(highest(version, 3).tolist()) for version in versions}
    (order,) = {tuple(ranking(version).tolist()) for version in versions}
    assert sorted(scores[[*chosen]]) == [3, 3, 5]
    assert scores[[*order]].tolist() == sorted(scores, reverse=True)
