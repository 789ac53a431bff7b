import math

import numpy as np
import pytest
import torch

import torchbandit as tb


def slow_batch(arms, counts, sums, horizon, radius):
    """The arm and the length of one batch, found round by round."""
    dim, rounds = arms.shape[1], counts.sum()
    gram = np.eye(dim) + arms.T * counts @ arms
    inverse = np.linalg.inv(gram)
    means = arms @ inverse @ arms.T @ sums
    if radius == "textbook":
        nu = math.sqrt(2 * math.log(horizon) + math.log(np.linalg.det(gram))) + 1
    else:
        nu = max(math.sqrt(128 * dim * math.log(rounds)), 8 / 3 * math.log(rounds)) if rounds else 1
        inverse = inverse + 1e-5 * np.eye(dim) * (np.linalg.det(inverse) < 1e-12)
    arm = np.argmax(means + nu * np.sqrt((arms @ inverse * arms).sum(1)))
    limit, length = 1.5 * np.linalg.det(gram), 0
    while np.linalg.det(gram) <= limit and rounds + length < horizon:
        gram, length = gram + np.outer(arms[arm], arms[arm]), length + 1
    return length * np.eye(len(arms), dtype=int)[arm]


@pytest.mark.parametrize("radius", ["official", "textbook"])
def test_every_batch_matches_a_round_by_round_implementation(radius):
    env, generator = tb.envs.gaussian(20, 5), torch.Generator().manual_seed(0)
    policy = tb.policies.RSOFUL(env.arms, 20_000, radius=radius)
    while not policy.done:
        known = (env.arms, policy.totals.counts[0], policy.totals.sums[0])
        counts = policy.propose()
        assert counts.tolist() == slow_batch(*(x.numpy() for x in known), 20_000, radius).tolist()
        policy.observe(counts, *env.pull(counts, generator))


@pytest.mark.parametrize(
    ("radius", "regret", "batches"), [("official", 15_825, 110.0), ("textbook", 1_657, 89.9)]
)
def test_lands_on_the_reference_figures_on_the_sphere(radius, regret, batches):
    env = tb.envs.sphere(50, 5, runs=40)
    result = tb.simulate(tb.policies.RSOFUL(env.arms, 100_000, radius=radius), env)
    assert result.regret.mean() == pytest.approx(regret, rel=0.2)
    assert result.batches.double().mean() == pytest.approx(batches, rel=0.05)


def test_a_mistyped_radius_is_named():
    with pytest.raises(ValueError, match="did you mean 'textbook'"):
        tb.policies.RSOFUL(torch.eye(2), 10, radius="textbok")
