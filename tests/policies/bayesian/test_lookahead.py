import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchbandit as tb
from torchbandit.models import Totals
from torchbandit.models.posterior import Gaussians
from torchbandit.policies.bayesian.lookahead import rivals as lookahead_rivals
from torchbandit.policies.bayesian.lookahead.shortfall import Shortfall


def shortfall_of(means, loadings, own):
    parts = (torch.as_tensor(part, dtype=torch.float64)[None, None] for part in (means, loadings, own, [1.0]))
    return Shortfall(Gaussians(*parts), torch.Generator().manual_seed(0))


def simulated_shortfall(means, loadings, own, pulls):
    """Draw the true means and the batch's results, update densely, and see what the best guess loses."""
    random, covariance = np.random.default_rng(0), loadings @ loadings.T + np.diag(own)
    truth = random.multivariate_normal(means, covariance, 100_000)
    noise = 1 / np.maximum(pulls, 1e-12)
    results = truth + random.normal(size=truth.shape) * np.sqrt(noise)
    guess = (means + (results - means) @ np.linalg.solve(covariance + np.diag(noise), covariance)).argmax(1)
    return (truth.max(1) - truth[np.arange(len(truth)), guess]).mean()


@pytest.mark.parametrize(
    "num_arms, linear, own, tolerance", [(2, 0.3, 0.2, 0.04), (12, 0.4, 1e-9, 0.15), (40, 0.1, 0.3, 0.2)]
)
def test_the_shortfall_before_and_after_a_batch_matches_a_simulation(
    num_arms, linear, own, tolerance, monkeypatch
):
    monkeypatch.setattr(lookahead_rivals, "DRAW_PAIRS", 1500)
    random = np.random.default_rng(1)
    belief = (
        np.linspace(0, -0.6, num_arms),
        linear * random.normal(size=(num_arms, 3)),
        np.full(num_arms, own),
    )
    shortfall = shortfall_of(*belief)
    assert shortfall.now.sum() == pytest.approx(simulated_shortfall(*belief, np.zeros(num_arms)), rel=0.08)
    pulls = random.uniform(4, 12, num_arms)
    after = shortfall.after(shortfall.variance_left(torch.as_tensor(pulls)[None])).sum()
    assert after == pytest.approx(simulated_shortfall(*belief, pulls), rel=tolerance)


def test_the_gradient_of_the_shortfall_matches_finite_differences():
    random = np.random.default_rng(0)
    shortfall = shortfall_of([0, -0.2, -0.5, -1], random.normal(size=(4, 2)), [0.1, 0.2, 0.3, 0.4])
    pulls = torch.tensor([[3.0, 0.5, 2, 7]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda counts: shortfall.after(shortfall.variance_left(counts)), pulls)


@pytest.mark.parametrize("gap", [0.03, 0.12, 0.19])
def test_with_two_arms_the_last_batch_but_one_is_as_good_as_the_optimum(gap):
    horizon, pulls = 10**6, np.array([400, 400])
    earlier = Totals.of(pulls, pulls * [gap, 0], pulls - 1)
    model = tb.models.HierarchicalGaussian(torch.ones(2, 1), earlier)
    leads = -model.sample(20_000, torch.Generator().manual_seed(0)).diff().numpy()[:, 0]
    # The posterior of the lead is taken as Gaussian, and a result as weighing what its count says.
    mean, variance = leads.mean(), leads.var()

    def regret(counts):
        moved = variance / math.sqrt(variance + (1 / counts).sum())
        gained = moved * stats.norm.pdf(mean / moved) - mean * stats.norm.sf(mean / moved)
        return horizon * np.maximum(-leads, 0).mean() + counts[1] * mean - (horizon - counts.sum()) * gained

    optimum = optimize.minimize(lambda logs: regret(np.exp(logs)), [8, 8], method="Nelder-Mead").fun
    planned = tb.policies.Lookahead(torch.ones(2, 1), horizon, 2, earlier=earlier).propose().numpy()
    assert regret(planned + 1e-9) < 1.1 * optimum


def test_a_poor_arm_is_pulled_when_it_is_the_cheap_way_to_tell_two_good_ones_apart():
    arms = np.array([[1, 0.0], [0.99, 0.02], [0, 1], [0.5, 0.5], [0, 0], [0.3, -0.3], [-1, 0], [0.2, 0.6]])
    counts = np.array([50, 50, 10, 10, 10, 10, 10, 10])
    earlier = Totals.of(counts, counts * (arms @ [1, 0.4]), counts - 1)
    plan = tb.policies.Lookahead(arms, 10**6, 2, earlier=earlier).propose()
    assert plan[2] > 30


def test_once_the_best_is_settled_the_objective_best_goes_on_with_the_runners_up():
    arms, counts = np.arange(40.0)[:, None], 3 * (np.arange(40) % 4 == 3)
    earlier = Totals.of(counts, counts * arms[:, 0], 1e-4 * counts)
    plan = tb.policies.Lookahead(arms, 8, 1, objective="best", earlier=earlier).propose()
    assert plan[-4:].sum() >= 6


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_plans_the_same_where_gradients_are_switched_off(mode):
    env = tb.envs.uniform(10, 2)
    expected = tb.simulate(tb.policies.Lookahead(env.arms, 1000), env).regret
    with mode():
        assert tb.simulate(tb.policies.Lookahead(env.arms, 1000), env).regret == expected


def test_many_batches_cost_a_small_part_of_blaes_regret():
    env = tb.envs.gaussian(30, 5, runs=40, seed=1)
    ours = tb.simulate(tb.policies.Lookahead(env.arms, 100_000, 9), env).regret.mean()
    assert ours < 0.2 * tb.simulate(tb.policies.BLAE(env.arms, 100_000), env).regret.mean()


def test_pending_pulls_of_many_arms_send_the_next_batch_to_others():
    arms, counts = np.linspace(0, 1, 200)[:, None], 2 * (np.arange(200) % 10 == 0)
    earlier = Totals.of(counts, counts * np.random.default_rng(0).normal(arms[:, 0]), 0.01 * counts)
    options = {"objective": "best", "earlier": earlier}
    pending = tb.policies.Lookahead(arms, 40, 2, **options).propose()
    plan = tb.policies.Lookahead(arms, 20, 1, pending=pending, **options).propose()
    unaware = tb.policies.Lookahead(arms, 20, 1, **options).propose()
    assert plan[pending > 0].sum() < 0.6 * unaware[pending > 0].sum()


@pytest.mark.parametrize(("model", "sizes"), [("hierarchical", [11, 8]), ("kernel", [14, 14])])
def test_the_first_batch_shrinks_when_batches_are_plentiful(model, sizes):
    arms = tb.envs.gaussian(50, 10).arms
    found = [tb.policies.Lookahead(arms, 200, batches, model=model).propose().sum() for batches in (8, 12)]
    assert found == sizes  # 11 unknowns and 3 to spare, times (5 / batches)^0.6.
