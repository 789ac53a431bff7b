"""What `Learned` adds to the contract: rounding, a planner's state, and checkpoints."""

import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import torchbandit as tb
from tests.planners.support import Fixed, shipped
from torchbandit.policies import Learned
from torchbandit.policies.learned.checkpoint import Trained, read_checkpoint

FORMAT_1 = Path(__file__).with_name("planner1.pt")


def test_counts_are_the_pulls_rounded_without_bias():
    pulls = torch.tensor([0.25, 3.5, 0.0, 0.9, 2.0]).double()
    counts = Learned(torch.eye(5).expand(20_000, 5, 5), 100, Fixed([[1] * 5, pulls.tolist()]), 2).propose()
    assert ((counts - pulls).abs() < 1).all() and ((counts.sum(-1) - pulls.sum()).abs() < 1).all()
    assert torch.allclose(counts.double().mean(0), pulls, atol=0.015)


@pytest.mark.parametrize("horizon", [3, 1001, 10**15])
def test_no_batch_is_empty_and_the_last_spends_the_rest(horizon):
    env = tb.envs.uniform(3, 2, runs=50)
    result = tb.simulate(
        Learned(env.arms, horizon, Fixed([[0.1, 0.7, 0.3], [0, 0, 0], [0, 1e-3, 0]]), 3), env
    )
    assert (result.rounds == horizon).all() and (result.batches == 3).all()


def test_each_run_is_planned_for_its_own_batches_left():
    policy = Learned(torch.eye(2).expand(2, 2, 2), 100, Fixed([[1, 0], [0, 7], [5, 0]]), 3)
    policy.observe([[1, 1], [0, 0]], torch.zeros(2, 2))
    assert policy.propose().tolist() == [[0, 7], [5, 0]]


def test_rewards_decide_where_the_planner_has_no_favourite():
    policy = Learned(torch.eye(4), 100, Fixed([[0, 1, 1, 1]]), 1)
    policy.observe([1, 0, 1, 1], [9.0, 0.0, -2.0, -1.0])
    assert policy.best == 3


def test_the_planner_plays_in_eval_mode_and_is_left_as_it_was():
    Learned(torch.eye(2), 10, planner := Fixed([[1, 1]]), 1).propose()
    assert planner.training and planner.calls[0][-1] is False


def test_a_saved_state_brings_the_weights():
    arms = tb.envs.uniform(8, 3).arms
    trained, fresh = (
        Learned(arms, 10**6, one) for one in (shipped("network", 3), tb.planners.ArmNetwork(hidden=6))
    )
    fresh.load_state_dict(trained.state_dict())
    assert torch.equal(fresh.propose(), trained.propose())
    with pytest.raises(ValueError, match="another network"):
        Learned(arms, 10, tb.planners.ArmNetwork(hidden=5)).load_state_dict(trained.state_dict())


@pytest.mark.parametrize("name", ["arm_network", "soft_blae_features"])
def test_a_released_checkpoint_plans_what_its_release_did(name, tmp_path):
    stored = torch.load(FORMAT_1, weights_only=True)[name]
    torch.save(stored["checkpoint"], path := tmp_path / "planner.pt")
    state = torch.get_rng_state()
    policy = Learned(stored["inputs"][0], 1000, checkpoint=path)
    assert policy.batches == 3 and torch.equal(state, torch.get_rng_state())
    assert torch.allclose(policy.planner(*stored["inputs"]), stored["pulls"], rtol=1e-5, atol=1e-6)
    assert Learned(policy.arms, 1000, checkpoint=path, noise_scale=7).planner.noise_scale == 7
    with pytest.raises(ValueError, match="2 features, not 3"):
        Learned(torch.eye(3), 1000, checkpoint=path)
    with pytest.raises(ValueError, match="has its own"):
        Learned(policy.arms, 1000, policy.planner, noise_scale=7)


def test_a_learned_noise_is_not_replaced():
    trained = Trained(
        {"_target_": "torchbandit.planners.ArmNetwork", "noise_scale": 1.0}, {}, 3, "regret", {}
    )
    trained.weights = tb.planners.ArmNetwork(noise_scale=1.4).state_dict()
    assert trained.planner(noise_scale=1.0).noise_scale == 1.4


def written(path, target, /, **options):
    torch.save(Trained({"_target_": target, **options}, {}, 3, "regret", {}).entry(), path)
    return path


def test_a_checkpoint_runs_no_code_of_its_choosing(tmp_path):
    path, made = tmp_path / "planner.pt", tmp_path / "made"

    class Pickled:
        def __reduce__(self):
            return Path.mkdir, (made,)

    with pytest.raises(ValueError, match=r"subclass of torch\.nn\.Module"):
        Learned(torch.eye(2), 9, checkpoint=written(path, "os.mkdir", path=str(made)))
    nested = {"_target_": "os.mkdir", "path": str(made)}
    with pytest.raises(ValueError, match=r"subclass of torch\.nn\.Module"):
        Learned(
            torch.eye(2), 9, checkpoint=written(path, "torchbandit.planners.RelaxedSoftBLAE", features=nested)
        )
    with pytest.raises(ValueError, match="not in the working directory"):
        Learned(torch.eye(2), 9, checkpoint=written(path, "this.Planner"))
    torch.save({"torchbandit": Pickled()}, path)
    with pytest.raises(ValueError, match="holds no trained planner"):
        Learned(torch.eye(2), 9, checkpoint=path)
    assert not made.exists() and "this" not in sys.modules


def test_bad_checkpoints_name_the_remedy(tmp_path):
    def refused(message, checkpoint):
        with pytest.raises(ValueError, match=message):
            Learned(torch.eye(2), 9, checkpoint=checkpoint)

    path = written(tmp_path / "planner.pt", "torchbandit.planners.ArmNetwork")
    refused("does not fit this ArmNetwork", path)
    refused(r"pass .*planner\.pt", tmp_path)
    refused("no checkpoint file", tmp_path / "other.pt")
    refused("needs a planner or a checkpoint", None)
    trained = read_checkpoint(path)
    torch.save(replace(trained, recipe=trained.recipe | {"depth": 3}).entry(), path)
    refused("cannot be built with", path)
    torch.save({"torchbandit": {"format": 2}}, path)
    refused("upgrade torchbandit", path)
    for content in (b"", b"a,b\n", path.read_bytes()[:200]):
        path.write_bytes(content)
        refused("damaged", path)
