import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchbandit as tb
from tests.support import no_default_device
from torchbandit.models import HierarchicalGaussian, Totals
from torchbandit.models.hierarchical import fit as grid


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def observed(env, counts, *, scatter=True):
    counts = torch.as_tensor(counts).expand(env.means.shape)
    sums, spread = env.pull(counts, seeded(1))
    return Totals.of(counts, sums, spread if scatter else None)


def mixed(runs, num_arms, dim, arm_effect, **noise):
    env = tb.envs.gaussian(num_arms, dim, runs=runs)
    if arm_effect is None:  # From none to twice the noise, as a range of users would bring.
        arm_effect = torch.linspace(0, 2**0.5, runs).square()[:, None]
    effects = torch.randn(env.means.shape, generator=seeded(2), dtype=torch.float64)
    return tb.envs.Environment(env.arms, env.means / math.sqrt(dim) + arm_effect * effects, **noise)


def dense_posterior(arms, counts, rewards):
    """Weights, means, squared scales and degrees of the mixture of t's, by kriging on single rewards."""
    features = (arms - arms.mean(0)) / arms.std(0)
    scales, cells = grid._scale_grid(torch.zeros(1, dtype=torch.float64))
    log_prior = grid._log_prior(scales, cells, torch.tensor([True]))[0].numpy()
    arm, degrees, parts = np.repeat(np.arange(len(arms)), counts), counts.sum() - 1, []
    for (i, j), log_chance in np.ndenumerate(log_prior):
        prior = float(scales[i]) ** 2 * np.eye(len(arms))
        prior += float(scales[j]) ** 2 * features @ features.T / arms.shape[1]
        precision = np.linalg.inv(prior[arm][:, arm] + np.eye(len(arm)))
        mass = precision.sum()
        intercept = precision.sum(0) @ rewards / mass
        residual, gain = rewards - intercept, prior[:, arm] @ precision
        squares = residual @ precision @ residual
        variance = np.diag(prior - gain @ prior[arm]) + (1 - gain.sum(1)) ** 2 / mass
        evidence = (np.linalg.slogdet(precision)[1] - np.log(mass) - degrees * np.log(squares)) / 2
        parts.append((log_chance + evidence, intercept + gain @ residual, variance * squares / degrees))
    logs, means, variances = map(np.array, zip(*parts, strict=True))
    weights = np.exp(logs - logs.max())
    return weights / weights.sum(), means, variances, degrees


def test_means_intervals_and_draws_match_a_dense_posterior():
    random = np.random.default_rng(0)
    arms, counts = random.normal(size=(8, 2)) * [1, 30] + 4, np.array([3, 1, 0, 5, 2, 0, 4, 2])
    arm = np.repeat(np.arange(8), counts)
    rewards = (arms[:, 0] + random.normal(size=8))[arm] + random.normal(size=len(arm))
    sums = np.bincount(arm, rewards)
    scatter = np.bincount(arm, (rewards - sums[arm] / counts[arm]) ** 2)
    model = HierarchicalGaussian(arms, Totals.of(counts, sums, scatter))
    weights, means, variances, degrees = dense_posterior(arms, counts, rewards)

    assert model.means.numpy() == pytest.approx(weights @ means, abs=1e-6)
    for end, chance in zip(model.interval(0.9), (0.05, 0.95), strict=True):
        below = weights @ stats.t.cdf((end.numpy() - means) / np.sqrt(variances), degrees)
        assert below == pytest.approx(chance, abs=0.006)
    draws = model.sample(40_000, seeded()).numpy()
    variance = weights @ (variances * degrees / (degrees - 2) + (means - weights @ means) ** 2)
    assert draws.mean(0) == pytest.approx(weights @ means, abs=0.03)
    assert draws.var(0) == pytest.approx(variance, rel=0.06)
    assert model.probability_best(seeded(1), 40_000).numpy() == pytest.approx(
        np.bincount(draws.argmax(1), minlength=8) / len(draws), abs=0.015
    )
    shortfall = (draws.max(1) - draws[:, (weights @ means).argmax()]).mean()
    assert model.expected_shortfall(seeded(1), 40_000) == pytest.approx(shortfall, rel=0.06)


def without_features(env):
    return tb.envs.Environment(torch.ones(env.means.shape[-1], 1), env.means, noise=env.noise)


CALIBRATION = {
    "linear": lambda: (mixed(300, 20, 3, 0.0), 8, True),
    "arm effects": lambda: (mixed(300, 20, 3, None), [8, 4, 2, 0] * 5, True),
    "no features": lambda: (without_features(mixed(300, 8, 8, 0.3)), 5, True),
    "0/1 rewards": lambda: (without_features(tb.envs.gaussian(8, 3, runs=300, noise="bernoulli")), 12, True),
    "no scatter": lambda: (mixed(300, 20, 3, None), [9, 4, 1, 1] * 5, False),
    "fewer results than features": lambda: (mixed(300, 20, 12, 0.3), [1] * 8 + [0] * 12, True),
}


@pytest.mark.parametrize("case", CALIBRATION)
def test_intervals_and_probabilities_of_being_best_are_calibrated(case):
    env, counts, scatter = CALIBRATION[case]()
    model = HierarchicalGaussian(env.arms, observed(env, counts, scatter=scatter))
    low, high = model.interval(0.9)
    assert 0.85 < ((low < env.means) & (env.means < high)).double().mean() < 0.96
    stated, best = model.probability_best(seeded(), 300), env.means == env.means.amax(-1, keepdim=True)
    for start, stop in [(0, 0.05), (0.05, 0.2), (0.2, 0.5), (0.5, 1.01)]:
        band = (start <= stated) & (stated < stop)
        error = (stated[band] * (1 - stated[band])).sum().sqrt()
        assert abs(best[band].sum() - stated[band].sum()) <= 3 * error + 0.1 * stated[band].sum()


@pytest.mark.parametrize("scatter", [True, False])
def test_units_of_rewards_and_features_change_nothing(scatter):
    env = mixed(2, 15, 3, 0.5)
    totals = observed(env, [3, 1, 0] * 5, scatter=scatter)
    rescaled = Totals(
        totals.counts, 1000 * totals.sums - 5000 * totals.counts, 1e6 * totals.scatter, totals.degrees
    )
    units = torch.tensor([1e-6, -3.0, 1e7], dtype=torch.float64)
    one, other = (
        HierarchicalGaussian(env.arms, totals),
        HierarchicalGaussian((env.arms + 7) * units, rescaled),
    )
    for ours, theirs in zip((one.means, *one.interval()), (other.means, *other.interval()), strict=True):
        torch.testing.assert_close(1000 * ours - 5000, theirs)
    torch.testing.assert_close(1000 * one.noise_scale, other.noise_scale)
    torch.testing.assert_close(1000 * one.effects()[0] / units, other.effects()[0])
    assert torch.equal(one.probability_best(seeded()), other.probability_best(seeded()))


def test_recovers_the_noise_and_the_slopes_in_their_own_units():
    arms = tb.envs.uniform(200, 2).arms * torch.tensor([1.0, 100.0])
    env = tb.envs.LinearEnv(arms, [3.0, -0.02], noise_scale=2.0)
    model = HierarchicalGaussian(arms, observed(env, 10))
    slopes, errors = model.effects()
    assert model.noise_scale == pytest.approx(2, rel=0.05)
    assert ((slopes - env.theta).abs() < 3 * errors).all()
    assert errors.numpy() == pytest.approx((2 / math.sqrt(2000) / arms.std(0)).numpy(), rel=0.15)


@pytest.mark.parametrize("arm_effect, counts", [(0.0, [1, 0] * 10), (0.0, [3, 0] * 10), (1.0, 2)])
def test_noise_free_rewards_are_reproduced(arm_effect, counts):
    env = mixed(None, 20, 3, arm_effect, noise_scale=0.0)
    model = HierarchicalGaussian(env.arms, observed(env, counts))
    assert model.means.numpy() == pytest.approx(env.means.numpy(), abs=1e-3)
    assert model.probability_best(seeded())[env.means.argmax()] > 0.99


def test_three_successes_against_three_failures_are_not_taken_for_certainty():
    model = HierarchicalGaussian(torch.ones(2, 1), Totals.of([3, 3], [0, 3], [0, 0]))
    # With uniform priors on both rates, the chance is 69/70.
    assert 0.9 < model.probability_best(seeded(), 20_000)[1] < 0.995


@pytest.mark.parametrize(
    "counts, sums", [([0, 0, 0], [0, 0, 0]), ([1, 0, 0], [2, 0, 0]), ([4, 4, 4], [0, 0, 0])]
)
def test_results_that_give_no_scale_are_flagged_and_finite(counts, sums):
    model = HierarchicalGaussian(torch.ones(3, 1), Totals.of(counts, sums, [0, 0, 0]))
    assert not model.identified
    assert all(part.isfinite().all() for part in (model.means, *model.interval(), *model.effects()))
    assert model.probability_best(seeded()).numpy() == pytest.approx(1 / 3, abs=0.05)


def test_equal_arms_share_the_probability_and_a_mask_excludes_arms():
    env = tb.envs.LinearEnv([[1.0], [1.0], [0.0], [-1.0]], [5.0])
    model = HierarchicalGaussian(env.arms, observed(env, [0, 0, 30, 30]))
    assert model.probability_best(seeded())[:2].numpy() == pytest.approx(0.5, abs=0.1)
    assert model.probability_best(seeded(), mask=[0, 0, 1, 1]).tolist() == [0, 0, 1, 0]


def test_takes_the_totals_of_a_policy_with_one_run():
    policy = tb.policies.Random(torch.eye(3), 300)
    tb.simulate(policy, tb.envs.LinearEnv(torch.eye(3), [0.0, 5.0, 2.0]))
    assert HierarchicalGaussian(torch.eye(3), policy.totals).means.tolist() == pytest.approx(
        [0, 5, 2], abs=0.4
    )


def test_bad_input_names_the_cause():
    model = HierarchicalGaussian(torch.eye(2), Totals.of([2, 2], [1, 3]))
    for call, message in [
        (lambda: HierarchicalGaussian(torch.eye(2), ([1, 1], [0, 1])), "must be a Totals"),
        (lambda: HierarchicalGaussian(torch.eye(3), Totals.of([1, 1], [0, 1])), r"must have shape \[3\]"),
        (lambda: model.interval(1), "below 1"),
        (lambda: model.probability_best(seeded(), mask=[0, 0]), "at least one arm"),
        (lambda: model.sample(10**14, seeded()), "lower count"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_makes_no_tensor_on_the_default_device():
    env, generator = mixed(2, 6, 2, 0.5), seeded()
    totals = observed(env, 2)
    with no_default_device():
        model = HierarchicalGaussian(env.arms, totals)
        parts = [*model.interval(), *model.effects(), model.expected_shortfall(generator, 10)]
    assert all(part.isfinite().all() for part in parts)
