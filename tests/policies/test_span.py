"""More features than arms: policies and their model do in the span what they would outside it."""

import pytest
import torch

import torchbandit as tb
from torchbandit import _linalg

DIM = 40


@pytest.fixture
def both_ways(monkeypatch):
    def compute(function):
        narrow = function()
        monkeypatch.setattr(_linalg, "_NARROW", DIM)
        return narrow, function()

    return compute


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", ["BLAE", "SoftBLAE", "BatchedThompson"])
def test_a_seeded_run_is_the_same(name, shared, both_ways):
    env = tb.envs.sphere(12, DIM, runs=2, noise_scale=0.2)
    env = tb.envs.Environment(env.arms[0], env.means, 0.2) if shared else env

    def play():
        policy = getattr(tb.policies, name)(env.arms, 20_000)
        result = tb.simulate(policy, env)
        return policy.totals.counts, policy.active, result.diagnostics

    torch.testing.assert_close(*both_ways(play))


def test_the_posterior_is_the_same(both_ways):
    env, counts = tb.envs.gaussian(12, DIM, runs=2), torch.arange(24).view(2, 12) % 4
    totals = tb.models.Totals.of(counts, *env.pull(counts, torch.Generator().manual_seed(0)))

    def beliefs():
        model = tb.models.HierarchicalGaussian(env.arms * torch.arange(DIM), totals)
        draws = model.sample(20, torch.Generator().manual_seed(1))
        return model.means, model.noise_scale, model.interval(), model.effects(), draws

    torch.testing.assert_close(*both_ways(beliefs), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("name", ["BLAE", "SoftBLAE", "Lookahead"])
def test_features_too_many_for_a_square_matrix_work(name):
    arms = torch.randn(5, 8000, generator=torch.Generator().manual_seed(0), dtype=torch.float64) / 90
    env = tb.envs.LinearEnv(arms, arms[3], 0.1)
    policy = getattr(tb.policies, name)(arms, 2000)
    assert tb.simulate(policy, env).simple_regret == 0
    assert max(one.numel() for one in policy.state_dict()["state"].values() if torch.is_tensor(one)) < 8000


def test_a_subclass_of_blae_sees_the_estimate_in_its_own_coordinates():
    class Mine(tb.policies.BLAE):
        def elimination_threshold(self, estimate):
            torch.testing.assert_close((self.arms @ estimate.theta[..., None])[..., 0], estimate.means())
            return super().elimination_threshold(estimate)

    env = tb.envs.sphere(6, DIM)
    assert (
        tb.simulate(Mine(env.arms, 500), env).regret
        == tb.simulate(tb.policies.BLAE(env.arms, 500), env).regret
    )
