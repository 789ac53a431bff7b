"""The kernel model against slow, obvious implementations."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchbandit as tb
from tests.support import no_default_device
from torchbandit.models import Totals
from torchbandit.models.kernel import covariance as prior
from torchbandit.models.kernel import mixture as mixtures
from torchbandit.models.kernel import sampling
from torchbandit.models.kernel.cells import cells_of_each_run, variance_ratios
from torchbandit.models.kernel.dispersion import dispersion
from torchbandit.models.kernel.evidence import reduced
from torchbandit.models.kernel.fit import fit
from torchbandit.models.kernel.likelihood import Likelihood
from torchbandit.models.kernel.links import Link, Warp


def totals_of(num_arms, arms, rewards):
    counts, sums = np.bincount(arms, minlength=num_arms), np.bincount(arms, rewards, num_arms)
    return Totals.of(
        counts, sums, np.bincount(arms, (rewards - (sums / counts.clip(1))[arms]) ** 2, num_arms)
    )[None]


class Problem:
    """Single results of random arms in three batches, and the covariance of it all, entry by entry."""

    def __init__(self, seed, num_arms=14, results=30):
        random = self.random = np.random.default_rng(seed)
        self.inputs = prior.Inputs.of(torch.as_tensor(random.normal(size=(num_arms, 3))), None)
        self.arms, self.batches = random.integers(num_arms - 3, size=results), np.arange(results) % 3
        self.rewards = self.inputs.features[self.arms, 0].sin().numpy() + 0.3 * random.normal(size=results)
        parts = [
            totals_of(num_arms, self.arms[self.batches == b], self.rewards[self.batches == b])
            for b in range(3)
        ]
        (cells,) = cells_of_each_run(parts, 1)
        evidence = reduced(
            cells, cells.means, cells.counts, float(cells.scatter.sum()), float(cells.degrees.sum())
        )
        self.likelihood = Likelihood(self.inputs, evidence)

    def logs(self):
        return torch.as_tensor(self.random.normal(-0.7, 0.5, (1, prior.RELEVANCES + 3)))

    def covariances(self, logs):
        """Of the arms in the last batch's terms, of those with the results, and of the results."""
        scales = logs[0].exp().numpy()
        x = self.inputs.features.numpy() * scales[prior.RELEVANCES :]
        r = math.sqrt(5) * scales[prior.ROUGHNESS] * np.linalg.norm(x[:, None] - x, axis=-1)
        arms = (
            prior.INTERCEPT**2 + scales[prior.LINEAR] ** 2 * x @ x.T + scales[prior.OWN] ** 2 * np.eye(len(x))
        )
        arms += scales[prior.SMOOTH] ** 2 * (1 + r + r**2 / 3) * np.exp(-r)
        offsets = scales[prior.SHIFT] * (np.eye(3)[self.batches] - np.eye(3)[2])
        noise = scales[prior.NOISE] ** 2 * np.eye(len(self.arms))
        return arms, arms[:, self.arms], arms[np.ix_(self.arms, self.arms)] + offsets @ offsets.T + noise


@pytest.mark.parametrize("seed", range(4))
def test_the_posterior_is_that_of_a_dense_gaussian_process_on_single_results(seed):
    problem = Problem(seed)
    logs = problem.logs()
    arms, cross, results = problem.covariances(logs)
    mixture = mixtures.Mixture(problem.likelihood, logs)
    rows = mixture.rows(torch.arange(len(arms)))
    assert rows.means[0].numpy() == pytest.approx(cross @ np.linalg.solve(results, problem.rewards), abs=1e-5)
    expected = arms - cross @ np.linalg.solve(results, cross.T)
    assert mixture.covariance(rows)[0].numpy() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_likelihood_is_that_of_the_single_results(seed):
    problem = Problem(seed)
    sets = [problem.logs() for _ in range(3)]
    dense = [
        -stats.multivariate_normal(cov=problem.covariances(logs)[2]).logpdf(problem.rewards) for logs in sets
    ]
    assert problem.likelihood.surprise(torch.cat(sets)).diff().numpy() == pytest.approx(
        np.diff(dense), abs=1e-3
    )


def test_its_gradient_matches_finite_differences():
    problem = Problem(0)
    problem.likelihood.ends = (-1.0, 1.0)
    assert torch.autograd.gradcheck(problem.likelihood.surprise, problem.logs().requires_grad_(), atol=1e-4)


def test_a_fifth_as_many_anchors_as_arms_lose_little(monkeypatch):
    problem = Problem(0, num_arms=400, results=900)
    logs = problem.logs()
    logs[0, [prior.SMOOTH, prior.OWN]] = torch.tensor([0.0, -2.0], dtype=logs.dtype)
    means, scales = mixtures.Mixture(problem.likelihood, logs).marginals
    monkeypatch.setattr(mixtures, "MOST_ANCHORS", 70)
    rough_means, rough_scales = mixtures.Mixture(problem.likelihood, logs).marginals
    assert 0 < ((rough_means - means) / scales).square().mean().sqrt() < 0.2
    assert (rough_scales / scales).log().abs().mean() < 0.05


def test_a_warp_rises_keeps_its_ends_and_is_undone():
    strengths = torch.tensor([[0.0], [0.5], [50.0]], dtype=torch.float64)
    warp = Warp(-1.0, 2.0, floor=strengths.flip(0), ceiling=strengths)
    rewards = torch.linspace(-1, 2, 31, dtype=torch.float64).repeat(3, 1).requires_grad_()
    values = warp.values(rewards)
    assert torch.allclose(values[:, [0, -1]], rewards[:, [0, -1]])
    assert torch.allclose(torch.autograd.grad(values.sum(), rewards)[0], warp.steepness(rewards))
    assert torch.allclose(warp.rewards(values.detach()), rewards, atol=2e-3)


def test_a_mean_within_bounds_is_that_of_a_clipped_normal():
    mean, _ = Link().line(*torch.tensor([[[0.8]], [[0.5]]], dtype=torch.float64), high=1.0)
    assert float(mean) == pytest.approx(stats.norm(0.8, 0.5).expect(lambda x: min(x, 1)), abs=0.01)


def test_the_sampler_recovers_a_skewed_density_and_its_mass():
    def cost(places):  # The logarithms of two gamma variables.
        return (places.exp() - 3 * places).sum(-1)

    mode, _ = sampling.mode_of(cost, torch.zeros(1, 2, dtype=torch.float64))
    places, weights = sampling.around(cost, mode, 2, 4000, 16, torch.Generator().manual_seed(0))
    drawn = places[sampling.resampled(weights, 2000)].exp()
    assert [float(drawn.mean()), float(drawn.var())] == pytest.approx([3, 3], rel=0.1)
    assert 2 * math.pi * float(weights.exp().sum()) == pytest.approx(math.gamma(3) ** 2, rel=0.05)


@pytest.mark.parametrize("successes", [[3, 40, 300], [12, 500, 995], [0, 20, 100]])
def test_rates_that_are_far_apart_have_about_their_binomial_intervals(successes):
    sums = np.array(successes, float)
    posterior = fit(
        torch.ones(1, 3, 1, dtype=torch.float64), [Totals.of([1000] * 3, sums)[None]], outcomes=(0, 1)
    )
    expected = stats.beta(sums + 0.5, 1000.5 - sums).ppf([[0.05], [0.95]])
    width = expected[1] - expected[0]
    assert (abs(posterior.interval(0.9)[:, 0].numpy() - expected) < (0.2 + (sums == 0)) * width).all()


@pytest.mark.parametrize("spread, differs", [(1, False), (5, True)])
def test_an_arm_keeps_its_own_spread_only_where_that_is_plain(spread, differs):
    random, arms = np.random.default_rng(0), np.arange(400) % 10
    (cells,) = cells_of_each_run([totals_of(10, arms, random.normal(0, np.where(arms, 1, spread)))], 1)
    ratios = variance_ratios(cells)
    assert float(ratios[0] / ratios[1:].mean()) == (pytest.approx(25, rel=0.5) if differs else 1)


def test_dispersion_is_pearsons_statistic_of_a_two_way_regression():
    random = np.random.default_rng(0)
    arms, batches, variances = (
        random.integers(5, size=40),
        random.integers(4, size=40),
        random.uniform(1, 3, 40),
    )
    values = arms + 3 * batches + random.normal(0, 2 * np.sqrt(variances))
    design = np.hstack([np.eye(5)[arms], np.eye(4)[batches]]) / np.sqrt(variances)[:, None]
    left = (
        values / np.sqrt(variances)
        - design @ np.linalg.lstsq(design, values / np.sqrt(variances), rcond=None)[0]
    )
    assert dispersion(*map(torch.as_tensor, (arms, batches, values, variances))) == pytest.approx(
        left @ left / 32
    )
    assert dispersion(*map(torch.as_tensor, (arms, batches, values, 4 * variances))) == 1


def test_it_learns_an_interaction_that_main_effects_miss():
    random = np.random.default_rng(0)
    features = random.uniform(-1, 1, (300, 4))
    means, tried = features[:, 0] * features[:, 1], np.arange(60)
    totals = totals_of(300, tried, random.normal(means[tried], 0.03))
    posterior = fit(torch.as_tensor(features)[None], [totals])
    errors = posterior.as_given(posterior.means())[0].numpy() - means
    linear = tb.models.HierarchicalGaussian(features, totals[0]).means.numpy() - means
    assert errors.std() < 0.25 * linear.std()


def test_draws_scenarios_and_intervals_tell_one_story():
    problem = Problem(1, num_arms=20, results=60)
    posterior = fit(problem.inputs.features[None], [totals_of(20, problem.arms, problem.rewards)])
    draws = torch.cat([values[0] for _, values in posterior.draws(6000, torch.Generator().manual_seed(0))])
    spread, ends = draws.std(0), draws.quantile(draws.new_tensor([0.05, 0.95]), 0)
    assert ((draws.mean(0) - posterior.means()[0]).abs() < 0.1 * spread).all()
    assert ((ends - posterior.interval(0.9)[:, 0]).abs() < 0.2 * spread).all()
    beliefs = posterior.scenarios(torch.arange(20)[None])
    variances = (beliefs.noise**2 * (beliefs.loadings.square().sum(-1) + beliefs.own))[0].mean(0)
    assert 0.7 < (variances.sqrt() / spread).median() < 1.2


def test_a_contest_is_exact_among_the_arms_allowed_however_poor(monkeypatch):
    problem = Problem(1, num_arms=60, results=20)
    posterior = fit(problem.inputs.features[None], [totals_of(60, problem.arms, problem.rewards)])
    allowed = posterior.means() < posterior.means().quantile(0.15)
    exact = posterior.contest(allowed, 4000, torch.Generator().manual_seed(0))[0]
    monkeypatch.setattr("torchbandit.models.kernel.posterior.CONTENDERS", 12)
    assert (posterior.contest(allowed, 4000, torch.Generator().manual_seed(1))[0] - exact).abs().max() < 0.04


@pytest.mark.parametrize("outcomes", [None, (0, 1)])
def test_no_tensor_lands_on_the_default_device(outcomes):
    random, arms = np.random.default_rng(0), np.arange(60) % 20
    features, listed, generator = (
        torch.as_tensor(random.normal(size=(1, 24, 2))),
        torch.arange(5)[None],
        torch.Generator(),
    )
    batches = [totals_of(24, arms, random.binomial(1, 0.1 + arms / 25) * 1.0) for _ in range(2)]
    with no_default_device():
        posterior = fit(features, batches, outcomes=outcomes, bounds=(0, 1))
        parts = [
            posterior.interval(0.9),
            posterior.joint(listed).loadings,
            posterior.scenarios(listed).loadings,
        ]
        parts += [
            posterior.shifts().sizes,
            posterior.sample(listed, 50, generator),
            *posterior.contest(batches[0].counts > 0, 50, generator),
        ]
    assert all(part.isfinite().all() for part in parts)
