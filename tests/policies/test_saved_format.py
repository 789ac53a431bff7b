"""States saved by a release resume in every later one.

format1.pt holds states with a cached proposal, and `midrun` describes those without.
"""

import pytest
import torch

import torchbandit as tb
from experiments.build import build_policy, configure
from tests.policies import midrun

FORMAT_1 = torch.load(midrun.FOLDER / "format1.pt", weights_only=True)
MIDRUN = [midrun.read(path) for path in sorted(midrun.FOLDER.glob("midrun*.pt.xz"))]
ARMS = torch.tensor([[1.0, 0.0], [0.0, 1.0], [0.6, 0.6], [-1.0, 0.25]])
ENV = tb.envs.LinearEnv(ARMS, [1.0, -0.5], noise_scale=0.5)


def build(case):
    quick = ["policy.steps=5"] if "neural" in case else ["features.steps=5"] if "learned" in case else []
    return build_policy(configure([case, "horizon=300", "network.hidden=[4]", *quick]), ENV)


def play_batch(policy):
    counts = policy.propose()
    policy.observe(counts, *ENV.pull(counts, torch.Generator().manual_seed(int(policy.batch_index.sum()))))
    return counts


@pytest.mark.parametrize("case", FORMAT_1)
def test_a_released_state_opens_whole_and_plays_on(case):
    stored, policy = FORMAT_1[case], build(case)
    policy.load_state_dict(stored["state"])
    assert (policy.best, policy.active.tolist()) == (stored["best"], stored["active"].tolist())
    assert torch.equal(policy.propose(), stored["proposal"])
    played = stored["rounds"]
    while not policy.done:
        played += int(play_batch(policy).sum())
    assert played == 300


@pytest.mark.parametrize("case", midrun.CASES, ids=str)
def test_a_released_state_plans_the_batch_that_its_release_would(case):
    assert case in MIDRUN[-1], "run python -m tests.policies.midrun"
    for stored in (file[case] for file in MIDRUN if case in file):
        assert stored["state"]["state"]["_proposal"] is None and stored["proposal"].any(-1).all()
        policy = midrun.played(*case[:2], batches=0, seed=99)
        policy.load_state_dict(stored["state"])
        assert torch.equal(policy.best, stored["best"])
        assert torch.equal(policy.propose(), stored["proposal"])
