"""The network's prior, beliefs and rehearsal, against slow or independent computations."""

import math

import pytest
import torch
from scipy.stats import norm

import torchbandit as tb
from tests.planners.support import shipped
from tests.support import no_default_device
from torchbandit.planners.beliefs import Beliefs
from torchbandit.planners.prior import Prior
from torchbandit.planners.rehearsal import expected_shortfall, rehearsed_regret

ONE = torch.ones((), dtype=torch.float64)
CENTRE = torch.tensor([2.0, 0.0, -1.0, 5.0]).double()
ROOT = torch.tensor([[1.0, 0, 0], [0.5, 0.2, 0], [0, 0, 0], [0, 0, 0.7]]).double()


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.mark.parametrize(("num_arms", "effect"), [(12, 0.0), (12, 0.3), (3, 0.0)])
def test_the_prior_recovers_the_family(num_arms, effect):
    arms, coefficients = normal(4000, num_arms, 3), CENTRE + normal(4000, 3, seed=1) @ ROOT.T
    means = (
        (arms @ coefficients[:, :3, None])[..., 0]
        + coefficients[:, 3:]
        + effect * normal(4000, num_arms, seed=2)
    )
    (prior := Prior(3)).fit([tb.envs.Environment(arms, means)])
    assert torch.allclose(prior.centre, CENTRE, atol=0.06)
    assert torch.allclose(prior.root @ prior.root.T, ROOT @ ROOT.T, atol=0.06)
    assert prior.effect.item() == pytest.approx(effect, rel=0.03)


def test_a_prior_for_any_number_of_features_has_their_common_spread():
    (prior := Prior(None)).fit([tb.envs.uniform(12, dim, runs=500, low=0, high=3) for dim in (2, 5)])
    beliefs, _ = prior(torch.eye(7).double()[None], ONE)
    assert torch.allclose(beliefs.means, 1.5 * ONE, atol=0.05)
    assert torch.allclose(beliefs.loadings @ beliefs.loadings.mT, 0.75 * torch.eye(7).double(), atol=0.05)


def test_beliefs_are_those_of_a_gaussian_process():
    prior, counts = (
        Beliefs(normal(1, 5), normal(1, 5, 3, seed=1)),
        torch.tensor([[2.5, 0, 7, 0, 0.1]]).double(),
    )
    sums, seen = counts * normal(1, 5, seed=2), [0, 2, 4]
    kernel = (prior.loadings @ prior.loadings.mT)[0]
    gain = kernel[:, seen] @ torch.linalg.inv(kernel[seen][:, seen] + (1 / counts[0, seen]).diag())
    found = prior.given(counts, sums)
    assert torch.allclose(found.means[0], prior.means[0] + gain @ (sums / counts - prior.means)[0, seen])
    assert torch.allclose((found.loadings @ found.loadings.mT)[0], kernel - gain @ kernel[seen])


@pytest.mark.parametrize("gap", [0.0, 1.0, 5.0])
def test_the_shortfall_of_two_arms_has_its_closed_form_however_rare(gap):
    means, loadings = (
        torch.tensor([0, -gap]).double().requires_grad_(),
        torch.tensor([[0.6, 0], [0, 0.8]]).double(),
    )
    found = expected_shortfall(
        Beliefs(means.expand(2000, 2), loadings.expand(2000, 2, 2)), torch.Generator().manual_seed(0)
    )
    found.mean().backward()
    assert found.mean().item() == pytest.approx(norm.pdf(gap) - gap * norm.cdf(-gap), rel=0.03)
    assert means.grad[1].item() == pytest.approx(norm.cdf(-gap), rel=0.03)


def test_the_shortfall_of_many_arms_is_that_of_plain_draws():
    means, loadings = normal(8), normal(8, 3, seed=1)
    plain = (means + normal(200_000, 3, seed=2) @ loadings.T).amax(-1).mean() - means.max()
    found = expected_shortfall(
        Beliefs(means.expand(2000, 8), loadings.expand(2000, 8, 3)), torch.Generator().manual_seed(0)
    )
    assert found.mean().item() == pytest.approx(plain.item(), rel=0.02)


@pytest.mark.parametrize("objective", ["regret", "best"])
def test_a_rehearsal_expects_what_is_played_where_the_prior_is_right(objective):
    planner, env = shipped("network", 3), tb.envs.gaussian(10, 3, runs=4000, noise_scale=3.0)
    planner.noise_scale.fill_(3)
    result = tb.simulate(tb.policies.Learned(env.arms, 300, planner, 3, objective=objective), env)
    played = result.regret if objective == "regret" else result.simple_regret
    with torch.no_grad():
        expected = rehearsed_regret(planner, env.arms, 300, 3, objective, torch.Generator().manual_seed(0))
    assert abs(played.mean() - expected.mean()) < 4 * (played - expected).std() / math.sqrt(4000)


def test_a_rehearsal_has_the_gradient_of_a_change_in_the_first_batch():
    planner, arms = (
        tb.planners.ArmNetwork(hidden=2, noise_scale=4.0),
        tb.envs.gaussian(6, 2).arms.expand(20_000, 6, 2),
    )

    def regret(log_factor):
        planner._size.bias.data.fill_(log_factor)
        return rehearsed_regret(planner, arms, 3000, 2, "regret", torch.Generator().manual_seed(0)).mean()

    (gradient,) = torch.autograd.grad(regret(-1), planner._size.bias)
    with torch.no_grad():
        assert gradient.item() == pytest.approx(float(regret(-0.7) - regret(-1.3)) / 0.6, rel=0.15)


@pytest.mark.parametrize("noise", [0.01, 0.1, 1.0])
def test_a_network_that_asks_for_no_pulls_does_not_commit_blindly(noise):
    planner, env = (
        tb.planners.ArmNetwork(noise_scale=noise),
        tb.envs.gaussian(30, 8, runs=100, noise_scale=noise),
    )
    planner._size.bias.data.fill_(-50)
    regret = tb.simulate(tb.policies.Learned(env.arms, 10**5, planner), env).regret.mean()
    at_random = 10**5 * (env.means.amax(-1) - env.means.mean(-1)).mean()
    assert regret < 0.01 * at_random  # Four single pulls would leave about half.


def test_the_order_of_the_arms_and_the_units_of_the_rewards_change_nothing():
    planner, arms, order = shipped("network", 3), normal(2, 7, 3), torch.tensor([3, 0, 6, 1, 5, 2, 4])
    counts, remaining = normal(2, 7, seed=1).square(), torch.tensor([500.0, 900.0]).double()
    pulls = planner(arms, counts, sums := counts * arms[..., 0], remaining, 3)
    planner.noise_scale *= 50
    planner._prior.root *= 50
    assert torch.allclose(
        planner(arms[:, order], counts[:, order], 50 * sums[:, order], remaining, 3), pulls[:, order]
    )


def test_fitting_and_rehearsing_make_no_tensor_on_the_default_device():
    planner, env, generator = tb.planners.ArmNetwork(2), tb.envs.cosine(6, 2, runs=9), torch.Generator()
    with no_default_device():
        planner._prior.fit([env])
        regret = rehearsed_regret(planner, env.arms, 100, 3, "regret", generator)
    assert planner._prior.effect > 0 and regret.isfinite().all()
