import math

import numpy as np
import pytest
import torch

import torchbandit as tb
from torchbandit.policies.parts.allocation import growing_blocks


def slow_batch(arms, counts, sums, size, *, regularization, noise_scale, theta_bound, delta, width_scale):
    """One batch, inverting V afresh for every block."""
    gram = regularization * np.eye(arms.shape[1]) + arms.T * counts @ arms
    means = arms @ np.linalg.solve(gram, arms.T @ sums)
    volume = math.sqrt(np.linalg.det(gram / regularization))
    radius = noise_scale * math.sqrt(2 * math.log(volume / delta)) + math.sqrt(regularization) * theta_bound
    batch = np.zeros(len(arms), int)
    for block in map(int, growing_blocks(torch.tensor(size))):
        widths = np.sqrt([x @ np.linalg.solve(gram, x) for x in arms])
        arm = np.argmax(means + width_scale * radius * widths)
        batch[arm] += block
        gram += block * np.outer(arms[arm], arms[arm])
    return batch


@pytest.mark.parametrize("sizes", [[1] * 40, [15, 96, 5000, 10**6]], ids=["every round", "large batches"])
def test_every_batch_matches_a_slow_implementation(sizes):
    options = {
        "regularization": 2.0,
        "noise_scale": 0.7,
        "theta_bound": 1.5,
        "delta": 0.1,
        "width_scale": 0.8,
    }
    env, generator = tb.envs.gaussian(12, 3, runs=2), torch.Generator().manual_seed(0)
    schedule = {"growth": 0} if max(sizes) == 1 else {"batches": sizes}
    policy = tb.policies.LinUCB(env.arms, sum(sizes), **schedule, **options)
    for size in sizes:
        counts = policy.propose()
        for run in range(2):
            known = (env.arms[run], policy.totals.counts[run], policy.totals.sums[run])
            assert counts[run].tolist() == slow_batch(*(x.numpy() for x in known), size, **options).tolist()
        policy.observe(counts, *env.pull(counts, generator))


def test_a_first_batch_is_shared_evenly_among_orthogonal_arms():
    assert tb.policies.LinUCB(torch.eye(4), 192, batches=[96, 96]).propose().min() >= 19


def test_widths_of_float32_arms_with_lopsided_counts_match_a_float64_solve():
    arms, counts = np.float32([[1, 1e-4], [0, 1]]), np.array([10**6, 1])
    policy = tb.policies.LinUCB(arms, 2 * 10**6)
    policy.observe(counts, [0.0, 0.0])
    arms = arms.astype(float)
    variances = (arms @ np.linalg.inv(np.eye(2) + arms.T * counts @ arms) * arms).sum(1)
    assert policy._estimate().widths()[0].numpy() == pytest.approx(np.sqrt(variances), rel=1e-9)


def test_by_default_updates_when_the_rounds_have_grown_by_two_percent():
    policy = tb.policies.LinUCB(torch.eye(2), 10_000)
    policy.observe([600, 400], [0.0, 0.0])
    assert policy.propose().sum() == 20
