import numpy as np
import pytest
import torch
from scipy import special, stats

import torchbandit as tb
from torchbandit._random import multinomial_counts

KINDS = ["uniform", "gaussian", "sphere", "quadratic", "cosine", "logistic"]


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("kind", KINDS)
def test_an_instance_depends_only_on_the_seed_and_its_run(kind):
    make, before = getattr(tb.envs, kind), torch.get_rng_state()
    few, many = make(7, 3, runs=2), make(7, 3, runs=5)
    assert torch.equal(few.arms, many.arms[:2])
    assert torch.equal(make(7, 3).means, many.means[0])
    assert not torch.equal(many.arms[0], many.arms[1])
    assert not torch.equal(make(7, 3, runs=2, seed=1).arms[0], many.arms[1])
    assert torch.equal(before, torch.get_rng_state())


def test_arms_have_their_stated_distributions():
    assert (
        stats.kstest(tb.envs.uniform(500, 4, low=2, high=5).arms.flatten(), stats.uniform(2, 3).cdf).pvalue
        > 0.01
    )
    assert stats.kstest(tb.envs.gaussian(500, 4).arms.flatten(), "norm").pvalue > 0.01
    sphere = tb.envs.sphere(2000, 3)
    np.testing.assert_allclose(sphere.arms.norm(dim=-1), 1)
    # Archimedes: on the sphere in three dimensions, any unit projection is uniform.
    assert stats.kstest(sphere.means, stats.uniform(-1, 2).cdf).pvalue > 0.01


def test_nonlinear_means_are_functions_of_the_spheres():
    score = tb.envs.sphere(9, 4).means
    torch.testing.assert_close(tb.envs.quadratic(9, 4).means, 10 * score**2)
    torch.testing.assert_close(tb.envs.cosine(9, 4).means, torch.cos(3 * score))


def test_end_of_optimism_has_the_published_arms():
    np.testing.assert_allclose(tb.envs.end_of_optimism(2, epsilon=0.2).arms, [[1, 0], [0.8, 0.4], [0, 1]])
    np.testing.assert_allclose(tb.envs.end_of_optimism(3).means, [1, 0, 0, 0.99, 0.99])


def test_bernoulli_means_are_probabilities_and_stay_linear():
    env = tb.envs.gaussian(20, 3, noise="bernoulli")
    assert (env.arms[:, -1] == 1).all()
    np.testing.assert_allclose(env.means.aminmax(), [0.1, 0.9])
    np.testing.assert_allclose(env.arms @ torch.linalg.lstsq(env.arms, env.means).solution, env.means)


@pytest.mark.parametrize(
    ("rescale", "expected", "notes"),
    [(None, [0.1, 0.5, 0.9], 1), (True, [0.1, 0.5, 0.9], 0), (False, [0.02, 0.03, 0.04], 0)],
)
def test_ones_own_probabilities_are_kept_on_request_and_never_changed_in_silence(
    caplog, rescale, expected, notes
):
    instance = torch.eye(3), torch.tensor([0.02, 0.03, 0.04], dtype=torch.float64)
    env = tb.envs.from_instances(lambda _: instance, runs=2, noise="bernoulli", rescale=rescale)
    np.testing.assert_allclose(env.means, [expected] * 2)
    assert env.arms.shape[-1] == (3 if rescale is False else 4)
    tb.envs.gaussian(noise="bernoulli")
    assert ["rescale=False" in message for message in caplog.messages] == [True] * notes


def test_logistic_rewards_have_log_odds_that_are_linear_in_the_arms():
    env = tb.envs.logistic(20, 3, theta_norm=2)
    sums, _ = env.pull(torch.full((20,), 10**10), seeded())
    theta, residual, *_ = np.linalg.lstsq(env.arms, special.logit(sums.numpy() / 1e10), rcond=None)
    assert np.linalg.norm(theta) == pytest.approx(2, abs=1e-3) and residual < 1e-6
    assert set(env.pull(torch.ones(20), seeded())[0].tolist()) == {0, 1}


@pytest.mark.parametrize("noise", ["gaussian", "bernoulli", "heavy_tailed"])
def test_a_batchs_totals_are_distributed_like_those_of_single_pulls(noise):
    runs, random = 20_000, np.random.default_rng(0)
    env = tb.envs.Environment(torch.ones(runs, 3, 1), [0.3, 0.3, 0.3], 2.0, noise=noise)
    sums, scatter = env.pull(torch.tensor([6, 1, 0]).expand(runs, 3), seeded())
    scales = np.where(random.random((runs, 6)) < 0.02, 10, 1) / 2.98**0.5 if noise == "heavy_tailed" else 1
    rewards = (
        random.binomial(1, 0.3, (runs, 6))
        if noise == "bernoulli"
        else random.normal(0.3, 2 * scales, (runs, 6))
    )
    for ours, single in ((sums[:, 0], rewards.sum(1)), (scatter[:, 0], 6 * rewards.var(1))):
        assert stats.ks_2samp(ours.numpy().round(9), single.round(9)).pvalue > 0.001
    assert not scatter[:, 1:].any()
    assert not sums[:, 2].any()


def test_multinomial_counts_have_the_right_total_mean_and_covariance():
    weights = torch.tensor([0.5, 0, 0.3, 0.15, 0.05], dtype=torch.float64)
    counts = multinomial_counts(torch.full((20_000,), 10**9), weights.expand(20_000, 5), seeded())
    assert (counts.sum(-1) == 10**9).all()
    np.testing.assert_allclose(counts.double().mean(0) / 1e9, weights, atol=1e-6)
    np.testing.assert_allclose(
        counts.double().T.cov() / 1e9, weights.diag() - weights.outer(weights), atol=0.01
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tb.envs.uniform(0), "num_arms must be a whole number"),
        (lambda: tb.envs.uniform(low=1, high=0), "high must be"),
        (lambda: tb.envs.uniform(noise="normal"), "gaussian, bernoulli, heavy_tailed"),
        (lambda: tb.envs.gaussian(noise="bernoulli", rescale=False), "must be a probability"),
        (lambda: tb.envs.uniform(rescale="no"), "true or false"),
        (lambda: tb.envs.uniform(10**12, 10), "GiB of memory"),
        (lambda: tb.envs.uniform(10**6, 10, runs=10**6), "GiB of memory"),
        (lambda: tb.envs.LinearEnv(np.eye(3), [1, 2]), r"theta must have shape \[3\]"),
        (lambda: tb.envs.LinearEnv(np.eye(2), [1, 2], noise="bernoulli"), "must be a probability"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
