"""The prior for sparse coefficients, against the exact mixture over which of them are idle."""

import itertools

import pytest
import torch
from torch.distributions import MultivariateNormal

import torchbandit as tb
from tests.planners.support import shipped
from tests.planners.test_arm_network import ONE, normal
from tests.support import no_default_device
from torchbandit.planners.prior import Prior


def family(idle, runs=2000, num_arms=12, effect=0.0, seed=0, **options):
    """Coefficient j is 0 with chance `idle[j]`, and standard normal otherwise."""
    idle, arms = torch.tensor(idle).double(), normal(runs, num_arms, len(idle), seed=seed)
    theta = normal(runs, len(idle), seed=seed + 1)
    theta *= torch.special.ndtr(normal(runs, len(idle), seed=seed + 2)) > idle
    means = (arms @ theta[..., None])[..., 0] + effect * normal(runs, num_arms, seed=seed + 3)
    return tb.envs.Environment(arms, means, **options)


def fitted(env, any_dim=False):
    (prior := Prior(None if any_dim else env.arms.shape[-1])).fit([env])
    return prior


def test_the_share_of_idle_instances_is_recovered_for_each_feature():
    shares = fitted(family([0.9, 0.6, 0.0, 1.0])).idle_shares
    # Some draws that are not 0 are small enough to count as idle. Always 0 is a Gaussian.
    assert shares.tolist() == pytest.approx([0.905, 0.64, 0, 0], abs=0.03)
    assert fitted(family([0.8] * 4), any_dim=True).idle_shares.item() == pytest.approx(0.81, abs=0.03)


@pytest.mark.parametrize(
    "env",
    [
        lambda: family([0.0] * 5, runs=20),
        lambda: family([0.0] * 6, num_arms=2),
        lambda: family([1.0] * 2),
        lambda: tb.envs.uniform(20, 4, runs=500),
        lambda: tb.envs.quadratic(20, 3, runs=500),
    ],
)
def test_other_families_are_not_taken_for_sparse(env):
    assert not fitted(env()).idle_shares.any()


@pytest.mark.parametrize("any_dim", [False, True])
def test_beliefs_are_far_nearer_to_the_exact_mixture_than_a_gaussian_is(any_dim):
    prior, env = fitted(family([0.75] * 4), any_dim), family([0.75] * 4, runs=300, seed=10)
    counts, rewards = torch.ones_like(env.means), env.means + normal(300, 12, seed=20)
    logs, guesses = [], []
    for active in torch.tensor([*itertools.product([0.0, 1.0], repeat=4)]).double():
        kernel = (env.arms * active) @ env.arms.mT
        noisy = kernel + torch.eye(12)
        logs.append(MultivariateNormal(0 * rewards, noisy).log_prob(rewards) - active.sum() * (3 * ONE).log())
        guesses.append((kernel @ torch.linalg.solve(noisy, rewards[..., None]))[..., 0])
    exact = (torch.stack(logs).softmax(0)[..., None] * torch.stack(guesses)).sum(0)

    sparse = prior.given(env.arms, ONE, counts, rewards)
    with prior.as_gaussian():
        gaussian = prior.given(env.arms, ONE, counts, rewards)
    assert prior.idle_shares.all()
    assert (sparse.means - exact).norm() < 0.25 * (gaussian.means - exact).norm()
    assert (sparse.loadings.norm(dim=-1) <= gaussian.loadings.norm(dim=-1) + 1e-9).all()


def test_no_coefficient_is_ever_taken_to_be_surely_idle():
    prior, arms = fitted(family([0.95] * 3)), torch.eye(3).double()[None]
    beliefs = prior.given(arms, ONE, torch.full([1, 3], 100.0).double(), torch.zeros(1, 3).double())
    # A hundred pulls alone would leave 0.1.
    assert ((beliefs.loadings.norm(dim=-1) - 0.05).abs() < 0.01).all()


def test_before_any_pull_sparsity_changes_nothing():
    prior = fitted(env := family([0.8, 0.5, 0.0], runs=500))
    found, (plain, _) = prior.given(env.arms, ONE, 0 * env.means, 0 * env.means), prior(env.arms, ONE)
    assert torch.allclose(found.means, plain.means, atol=0.01)
    assert torch.allclose(found.loadings, plain.loadings, atol=0.01)


@pytest.mark.parametrize(
    ("effect", "noise", "horizon", "most"), [(0, 1, 300, 100), (0.02, 1, 300, 100), (0, 0, 10**12, 3000)]
)
def test_a_sparse_planner_has_finite_gradients_and_stays_on_its_device(effect, noise, horizon, most):
    planner, env = shipped("network", 3), family([0.7] * 3, runs=200, effect=effect, noise_scale=noise)
    planner.noise_scale.fill_(noise)
    with no_default_device():
        planner._prior.fit([env])
        regret = tb.relaxed_regret(planner, env, horizon, 4).mean()
    regret.backward()
    assert planner._prior.idle_shares.all() and (planner._prior.effect > 0) == (effect > 0)
    assert regret < most and all(weights.grad.isfinite().all() for weights in planner.parameters())


def test_gradients_through_sparse_beliefs_agree_with_finite_differences():
    prior, arms = fitted(family([0.7] * 3)), normal(2, 5, 3)
    counts, sums = normal(2, 5, seed=1).square().requires_grad_(), normal(2, 5, seed=2).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda *totals: prior.given(arms, ONE, *totals).means, (counts, sums), rtol=1e-4, fast_mode=True
    )
