import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchbandit as tb
from torchbandit.policies.parts.thompson_counts import MOST_DRAWS, thompson_counts


@pytest.mark.parametrize("size", [1, 100, 10**9])
def test_an_arm_is_pulled_as_often_as_the_posterior_says_it_is_best(size):
    arms, counts, sums = np.array([[1.0, 0.2], [0.6, 0.9]]), np.array([7, 2]), np.array([6.0, -0.5])
    prior_variance, noise_variance, runs = 0.5, 4.0, 10_000 if size == 1 else 200
    covariance = np.linalg.inv(np.eye(2) / prior_variance + arms.T * counts @ arms / noise_variance)
    mean, contrast = covariance @ arms.T @ sums / noise_variance, arms[0] - arms[1]
    chance = norm.cdf(contrast @ mean / np.sqrt(contrast @ covariance @ contrast))

    policy = tb.policies.LinTS(
        torch.tensor(arms).expand(runs, 2, 2),
        9 + size,
        batches=[9, size],
        regularization=noise_variance / prior_variance,
        noise_scale=noise_variance**0.5,
    )
    policy.observe(np.tile(counts, (runs, 1)), np.tile(sums, (runs, 1)))
    error = np.sqrt(chance * (1 - chance) / (runs * min(size, MOST_DRAWS)))
    assert policy.propose()[:, 0].double().mean() / size == pytest.approx(chance, abs=4 * error)


def test_seeds_differ():
    first, second = (tb.policies.LinTS(torch.eye(9), 500, batches=1, seed=s).propose() for s in (0, 1))
    assert not torch.equal(first, second)


def test_uses_the_batches_asked_for():
    env = tb.envs.sphere(8, 3, runs=2)
    assert tb.simulate(tb.policies.LinTS(env.arms, 10**6, batches=4), env).batches.tolist() == [4, 4]
    assert tb.simulate(tb.policies.LinTS(env.arms, 70, growth=0), env).batches.tolist() == [70, 70]


def test_draws_share_each_runs_batch_evenly():
    sizes = torch.tensor([0, 3, MOST_DRAWS + 1, 10**12])
    # Draw j is best at arm j mod 4.
    counts = thompson_counts(sizes, 4, lambda n: torch.eye(4)[torch.arange(n) % 4].expand(4, n, 4))
    quarter = MOST_DRAWS // 4
    assert counts.tolist() == [[0] * 4, [1, 1, 1, 0], [quarter + 1, *[quarter] * 3], [10**12 // 4] * 4]
