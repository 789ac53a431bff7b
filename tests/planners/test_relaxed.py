"""`relaxed_regret`, against closed forms, finite differences and the game with whole counts."""

import copy
import math
import pickle

import pytest
import torch
from scipy.stats import norm
from torch import nn

import torchbandit as tb
from tests.planners.support import SHIPPED, Fixed, ThenCommit, shipped
from tests.support import DEVICES, no_default_device

THREE = tb.envs.Environment(torch.eye(3), [1.0, 0.5, 0.0])


def two_arms(means, runs=40_000, **noise):
    return tb.envs.Environment(torch.eye(2), torch.tensor(means).double().expand(runs, 2), **noise)


def assert_matches_differences(regret, tensors, step=1e-6):
    generator = torch.Generator().manual_seed(1)
    for values, gradient in zip(tensors, torch.autograd.grad(regret(), tensors), strict=True):
        direction, ends = torch.randn(values.shape, generator=generator, dtype=values.dtype), []
        with torch.no_grad():
            for move in (step, -2 * step, step):
                values += move * direction
                ends.append(regret())
        expected = float(ends[0] - ends[1]) / (2 * step)
        assert abs(expected) > 1e-4
        assert float((gradient * direction).sum()) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("pulls", "regret"),
    [
        ([[1, 1, 0], [2, 0, 8]], 8 + 90 / 2 * 0.5),  # The last batch is scaled up.
        ([[1, 1, 0], [0, 100, 300]], 25 * 0.5 + 75),  # The first is scaled down, and leaves nothing.
        ([[0, 0, 0], [0, 0, 0]], 100 * 0.5),  # An empty last batch is spread evenly.
    ],
)
def test_pulls_are_fitted_to_what_remains(pulls, regret):
    found = tb.relaxed_regret(planner := Fixed(pulls), THREE, 100, batches=2)
    assert found.shape == () and found.item() == pytest.approx(regret)
    found.backward()
    assert planner.pulls.grad.isfinite().all()


def test_a_planner_sees_earlier_batches_pooled():
    env = tb.envs.Environment(THREE.arms, THREE.means, noise_scale=0)
    tb.relaxed_regret(planner := Fixed([[1, 1, 1], [0.5, 2, 0], [1, 2, 3]]), env, 100, batches=3)
    counts, sums, remaining, left, _ = planner.calls[-1]
    assert (counts.tolist(), sums.tolist(), remaining.tolist()) == ([[1.5, 4, 3]], [[1.5, 2, 0]], [91.5])
    assert [call[3] for call in planner.calls] == [3, 2, left] and left == 1


@pytest.mark.parametrize(
    ("noise", "variance"),
    [({"noise_scale": 2.0}, 8), ({"noise": "heavy_tailed"}, 2), ({"noise": "bernoulli"}, 0.21 + 0.09)],
)
def test_explore_then_commit_has_its_closed_form(noise, variance):
    regret = tb.relaxed_regret(ThenCommit(7.5), two_arms([0.3, 0.1], **noise), 1000, batches=2)
    expected = 0.2 * (7.5 + 985 * norm.cdf(-0.2 * math.sqrt(7.5 / variance)))
    assert abs(regret.mean() - expected) < 4 * regret.std() / 200


def test_the_mean_gradient_is_that_of_the_closed_form():
    def expected(pulls):
        return 0.2 * (pulls + (1000 - 2 * pulls) * norm.cdf(-0.2 * math.sqrt(pulls / 2)))

    planner = ThenCommit(20.0, sharpness=100)
    tb.relaxed_regret(planner, two_arms([0.3, 0.1], runs=200_000), 1000, batches=2).mean().backward()
    assert planner.pulls.grad.item() == pytest.approx(expected(20.5) - expected(19.5), rel=0.05)


def test_the_shortfall_is_that_of_one_further_batch():
    planner, env = ThenCommit(), two_arms([0.3, 0.1])
    relaxed = tb.relaxed_regret(planner, env, 100, batches=2, objective="best")
    played = tb.simulate(tb.policies.Learned(env.arms, 100, planner, 2, objective="best"), env).simple_regret
    for found in (relaxed, played):
        assert abs(found.mean() - 0.2 * norm.cdf(-0.2 * math.sqrt(50 / 2))) < 4 * found.std() / 200


@pytest.mark.parametrize("objective", ["regret", "best"])
@pytest.mark.parametrize("name", SHIPPED)
def test_gradients_of_shipped_planners_match_finite_differences(name, objective):
    planner, drawn = shipped(name, 3), tb.envs.sphere(9, 3, runs=6)
    arms, means = drawn.arms.clone().requires_grad_(), (drawn.means / 3).requires_grad_()
    noise = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    env, scale = tb.envs.Environment(arms, means, noise), 1 if objective == "regret" else 1000
    assert_matches_differences(
        lambda: scale * tb.relaxed_regret(planner, env, 300, 3, objective=objective).sum(),
        [*planner.parameters(), arms, means, noise],
    )


def test_gradients_reach_theta_and_shared_arms_again_and_again():
    arms = tb.envs.uniform(6, 2).arms.clone().requires_grad_()
    theta = torch.tensor([[0.3, -0.2], [0.1, 0.4]], dtype=torch.float64, requires_grad=True)
    env, planner = tb.envs.LinearEnv(arms, theta), shipped("network", 2)
    for _ in range(2):
        assert_matches_differences(lambda: tb.relaxed_regret(planner, env, 200, 3).sum(), [arms, theta])


def test_an_environment_with_gradients_still_plays_and_copies():
    leaf = torch.tensor([0.6, 0.2], requires_grad=True)
    noise = torch.tensor(0.5, requires_grad=True)
    env = tb.envs.Environment(torch.eye(2), 2 * leaf, noise)
    assert not env.means.requires_grad and torch.equal(
        pickle.loads(pickle.dumps(env)).means, copy.deepcopy(env).means
    )
    for cls, options in ((tb.policies.SoftBLAE, {}), (tb.policies.LinTS, {"growth": 0})):
        plain = tb.envs.Environment(env.arms, env.means, 0.5)
        results = [
            tb.simulate(cls(one.arms, 60, noise_scale=one.noise_scale, **options), one)
            for one in (env, plain)
        ]
        assert results[0].regret == results[1].regret and not results[0].regret.requires_grad
    with pytest.raises(ValueError, match="noise_scale must be a finite number"):
        tb.envs.uniform(noise_scale=torch.ones(2))


def test_gradients_are_finite_for_certain_rewards():
    means = torch.tensor([1.0, 0.0], dtype=torch.float64, requires_grad=True)
    tb.relaxed_regret(
        ThenCommit(5.0, 2), tb.envs.Environment(torch.eye(2), means, noise="bernoulli"), 50, 2
    ).backward()
    assert means.grad.isfinite().all() and means.grad.any()


@pytest.mark.parametrize("name", SHIPPED)
@pytest.mark.parametrize(
    ("arms", "noise_scale", "horizon"),
    [
        ([[0.5, 0.5]], 1, 20),
        ([[0.0, 0.0]] * 3, 1, 20),
        ([[1, 0], [1, 0], [0, 0], [0, 1]], 0, 10**9),
        ([[1e6, 0], [1e6, 1e-3], [0, 1e6]], 1, 10**12),
        ([[1e-6, 0], [0, 1e-6]], 1e3, 4),
    ],
)
def test_awkward_problems_have_finite_gradients(name, arms, noise_scale, horizon):
    planner = shipped(name, 2)
    planner.noise_scale.fill_(noise_scale)
    regret = tb.relaxed_regret(planner, tb.envs.LinearEnv(arms, [1.0, 0.5], noise_scale), horizon, 4)
    regret.backward()
    assert regret.isfinite() and all(weights.grad.isfinite().all() for weights in planner.parameters())


def test_a_seed_fixes_the_noise():
    planner, env = shipped("network", 3), tb.envs.uniform(9, 3, runs=3)
    first, again, other = (tb.relaxed_regret(planner, env, 500, seed=seed) for seed in (1, 1, 2))
    assert first.shape == (3,) and torch.equal(first, again) and (first != other).all()


@pytest.mark.parametrize("name", ["network", "soft"])
def test_played_regret_is_near_relaxed_regret(name):
    planner, env = shipped(name, 3), tb.envs.uniform(10, 3, runs=1500)
    played = tb.simulate(tb.policies.Learned(env.arms, 2000, planner, 3), env).regret.mean()
    with torch.no_grad():
        assert played.item() == pytest.approx(
            tb.relaxed_regret(planner, env, 2000, 3).mean().item(), rel=0.15
        )


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", SHIPPED)
def test_makes_no_tensor_on_the_default_device(name, device):
    planner, env = shipped(name, 2).to(device), tb.envs.sphere(6, 2, runs=2, device=device)
    tb.relaxed_regret(planner, env, 100, 3)
    with no_default_device():
        regret = tb.relaxed_regret(planner, env, 100, 3)
        regret.sum().backward()
    assert regret.device == env.means.device


class Single(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(3, 1)

    def forward(self, arms, *_):
        return self.layer(arms)


@pytest.mark.parametrize(
    ("planner", "options", "message"),
    [
        (Fixed([[1, -1, 0]]), {}, r"Fixed's pulls\[0, 1\] is -1"),
        (Fixed([[1, 1, math.nan]]), {}, r"pulls\[0, 2\] is nan"),
        (Single(), {}, r"call \.double\(\)"),
        (Single().double(), {}, r"shape \[1, 3\], not \[1, 3, 1\]"),
        (Single, {}, "an instance of an nn.Module"),
        (ThenCommit(), {"batches": 0}, "batches must be"),
        (ThenCommit(), {"objective": "shortfall"}, "regret, best"),
        (ThenCommit(), {"env": tb.envs.clicks()}, "fixed arms"),
        (tb.planners.ArmNetwork(dim=2), {}, "2 features, not 3"),
    ],
)
def test_bad_input_is_named(planner, options, message):
    with pytest.raises(ValueError, match=message):
        tb.relaxed_regret(planner, **{"env": THREE, "horizon": 10, "batches": 1} | options)


def test_a_relaxed_design_on_many_features_asks_for_whole_pulls():
    planner, arms = tb.planners.RelaxedSoftBLAE(), tb.envs.sphere(50, 16, runs=4).arms
    planner.log_sizes.data.fill_(-5)
    pulls = planner(arms, zeros := torch.zeros_like(arms[..., 0]), zeros, torch.full([4], 1e5).double(), 5)
    # The design itself has about 16 pulls, on about 45 arms.
    assert (pulls.sum(-1) > 0.7 * pulls.count_nonzero(-1)).all() and (pulls.count_nonzero(-1) > 32).all()
