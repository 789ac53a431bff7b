"""`python -m experiments.planners --learned`, on a few small problems."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchbandit as tb
from experiments import planners, train
from experiments.reports.learned import families, report
from experiments.runner.settings import random_arms


def test_the_report_holds_what_the_trained_planners_play_and_trains_each_once(run, monkeypatch):
    trained = []

    def in_this_process(command, **_):
        trained.append(command)
        monkeypatch.setattr(sys, "argv", ["train", *command[3:], "steps=1", "held_out=2", "runs=2"])
        return subprocess.CompletedProcess(command, train.main(), "", "")

    monkeypatch.setattr(subprocess, "run", in_this_process)
    small = {
        "BATCHES": (2,),
        "VARIED": {"+vary.env.dim": [2, 3]},
        "PAPER_SETTINGS": [random_arms("uniform", 5, 2, 100)],
        "FAMILIES": {},
        "ON_ENV": {},
    }
    for name, value in small.items():
        monkeypatch.setattr(report, name, value)
    for _ in range(2):
        assert planners.main(["--learned", "--runs", "3", "--folder", "out"]) == 0
    assert len(trained) == 3
    env = tb.envs.uniform(5, 2, runs=3)
    policy = tb.policies.Learned(env.arms, 100, batches=2, checkpoint="out/trained/paper_uniform/planner.pt")
    assert f"| 2 | {tb.simulate(policy, env).regret.mean():,.0f} |" in Path("out/learned.md").read_text(
        "utf-8"
    )


@pytest.mark.parametrize(("name", "places"), [("sparse", 2), ("scattered", 6)])
def test_two_features_matter(name, places):
    env = getattr(families, name)(12, 6, runs=40)
    matters = torch.linalg.lstsq(env.arms, env.means[..., None]).solution[..., 0].abs() > 1e-9
    assert (matters.sum(-1) == 2).all() and matters.any(0).sum() == places
