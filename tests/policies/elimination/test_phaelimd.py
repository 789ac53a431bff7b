import math

import numpy as np
import pytest
import torch

import torchbandit as tb


def test_every_phase_plays_a_g_optimal_design_and_eliminates_by_the_formula():
    env, generator, horizon = tb.envs.sphere(30, 4), torch.Generator().manual_seed(0), 10**6
    policy, arms = tb.policies.PhaElimD(env.arms, horizon), env.arms.numpy()
    pulls, sums, active = np.zeros(30), np.zeros(30), np.ones(30, bool)
    for phase in (1, 2, 3):
        rate, counts = horizon ** (1 - 2**-phase), policy.propose().numpy()
        rewards = env.pull(counts, generator)[0].numpy()
        policy.observe(counts, rewards)

        assert not counts[~active].any() and 2 * rate <= counts.sum() < 2 * rate + active.sum()
        inverse = np.linalg.pinv(arms.T * counts @ arms, 1e-10)
        # Kiefer and Wolfowitz: no design does better than rank / pulls.
        largest = max(x @ inverse @ x for x in arms[active])
        assert largest <= 1.01 * np.linalg.matrix_rank(arms[active]) / (2 * rate)

        pulls, sums = pulls + counts, sums + rewards
        means = arms @ np.linalg.solve(np.eye(4) + arms.T * pulls @ arms, arms.T @ sums)
        active &= means > means[active].max() - 2 * math.sqrt(4 * math.log(30 * horizon**2) / rate)
        assert policy.active.tolist() == active.tolist()
    assert active.sum() < 10


def test_commits_to_a_sole_survivor_in_one_batch():
    policy = tb.policies.PhaElimD(torch.eye(2), 10_000)
    assert policy.propose().tolist() == [100, 100]
    policy.observe([100, 100], [0.0, 300.0])
    assert policy.propose().tolist() == [0, 9800]


def test_drops_no_arm_on_pulls_that_were_planned_but_never_made():
    policy = tb.policies.PhaElimD(torch.eye(2), 10**6)
    policy.observe([0, 1], [0.0, 3.0])
    assert policy.active.all()


@pytest.mark.parametrize("name", ["PhaElimD", "Ruan", "Zhang", "Hanna"])
def test_without_noise_the_ridges_bias_does_not_drop_the_best_arm(name):
    env = tb.envs.sphere(30, 4, runs=30, noise_scale=0.0)
    policy = getattr(tb.policies, name)(env.arms, 20_000, noise_scale=0.0)
    tb.simulate(policy, env)
    assert policy.active.gather(-1, env.means.argmax(-1, keepdim=True)).all()
    assert policy.active.double().mean() < 0.9


@pytest.mark.parametrize(
    ("env", "horizon", "official"),
    [
        (tb.envs.sphere(50, 5, runs=40), 100_000, 17_001),
        (tb.envs.end_of_optimism(2, epsilon=0.01, runs=40), 10_000, 1_106),
        (tb.envs.end_of_optimism(3, epsilon=0.01, runs=100), 50_000, 4_956),
    ],
)
def test_lands_on_the_official_figures(env, horizon, official):
    result = tb.simulate(tb.policies.PhaElimD(env.arms, horizon), env)
    assert result.regret.mean() == pytest.approx(official, rel=0.2)
    assert result.batches.median() == 4
