"""What sets the neural policies apart. The contract test covers what they share with the others."""

import math
from functools import partial

import numpy as np
import pytest
import torch

import torchbandit as tb
from torchbandit.models import MLP
from torchbandit.policies import BLAE, BatchNeuralUCB, NeuralBLAE, NeuralLinear, NeuralTS, NeuralUCB

BASELINES = [NeuralUCB, NeuralTS, NeuralLinear, BatchNeuralUCB]
SMALL = {"network": partial(MLP, hidden=[6]), "steps": 5}


def after_one_batch(build, size, **options):
    """A policy that has seen half of the arms, and is to plan `size` pulls."""
    env, counts = tb.envs.quadratic(12, 3), torch.tensor([0, 2]).repeat(6)
    policy = build(env.arms, 12 + size, batches=[12, size], **SMALL, **options)
    policy.observe(counts, *env.pull(counts, torch.Generator().manual_seed(0)))
    return policy


def batch_sizes(policy, env):
    sizes = []
    while not policy.done:
        counts = policy.propose()
        sizes.append(int(counts.sum()))
        policy.observe(counts, counts * env.means)
    return sizes


@pytest.mark.parametrize("build", [NeuralBLAE, *BASELINES])
def test_the_defaults_learn_a_reward_that_linear_blae_cannot(build):
    env = tb.envs.quadratic(200, 10)
    linear, neural = (tb.simulate(policy(env.arms, 100_000), env) for policy in (BLAE, build))
    assert neural.regret < linear.regret / 3
    assert neural.batches == linear.batches == 5


@pytest.mark.parametrize(("build", "shape"), [(NeuralUCB, np.diag), (BatchNeuralUCB, None)])
def test_optimistic_batches_match_the_rule_applied_pull_by_pull(build, shape):
    policy = after_one_batch(build, 19, width_scale=5)
    model, seen = policy.model, policy.totals.counts.numpy()
    gradients, counts = next(model.gradients())[1].numpy(), np.zeros(12, int)
    for _ in range(19):
        matrix = gradients.T * (seen + counts) @ gradients
        matrix = shape(shape(matrix)) if shape else matrix
        matrix += build._RIDGE * model.noise**2 * np.eye(len(matrix))
        widths = np.sqrt((gradients @ np.linalg.inv(matrix) * gradients).sum(-1))
        counts[np.argmax(model.outputs().numpy() + 5 * build._WIDTH * model.noise * widths)] += 1
    assert policy.propose().tolist() == counts.tolist() and np.count_nonzero(counts) > 1


def test_neural_ts_pulls_each_arm_as_often_as_its_draw_is_highest():
    policy = after_one_batch(NeuralTS, 1)
    model, gradients = policy.model, next(policy.model.gradients())[1].numpy()
    precision = model.noise**2 + policy.totals.counts.numpy() @ gradients**2
    widths = NeuralTS._WIDTH * model.noise * np.sqrt(gradients**2 @ (1 / precision))
    draws = np.random.default_rng(0).normal(model.outputs(), widths, (20_000, 12))
    shares = sum(policy.plan() for _ in range(200)) / 200
    assert shares.numpy() == pytest.approx(np.bincount(draws.argmax(-1), minlength=12) / 20_000, abs=0.1)
    assert shares.max() < 0.8


def test_neural_linear_samples_the_normal_inverse_gamma_posterior():
    policy, rng = after_one_batch(NeuralLinear, 1000), np.random.default_rng(0)
    model, totals = policy.model, policy.totals
    hidden = next(model.hidden())[1].numpy()
    # The two rewards of each arm pulled, recovered from their mean and scatter.
    means, deviations = totals.means[1::2].numpy(), np.sqrt(totals.scatter[1::2].numpy() / 2)
    rewards = (np.r_[means - deviations, means + deviations] - model.offset) / model.scale
    rows = np.r_[hidden[1::2], hidden[1::2]]
    precision = rows.T @ rows + NeuralLinear._RIDGE * np.eye(7)
    mean = np.linalg.solve(precision, rows.T @ rewards)
    variances = (6 + (rewards @ rewards - mean @ precision @ mean) / 2) / rng.gamma(6 + 12 / 2, size=20_000)
    errors = rng.multivariate_normal(np.zeros(7), np.linalg.inv(precision), 20_000)
    theta = mean + NeuralLinear._WIDTH * np.sqrt(variances)[:, None] * errors
    expected = np.bincount((theta @ hidden.T).argmax(-1), minlength=12) / 20_000
    shares = sum(policy.plan() for _ in range(20)) / 20_000
    assert shares.numpy() == pytest.approx(expected, abs=0.015) and expected.max() < 0.8


@pytest.mark.parametrize("build", BASELINES)
def test_schedules_run_from_a_few_batches_to_every_round(build):
    env = tb.envs.sphere(4, 2)
    assert batch_sizes(build(env.arms, 10_000, batches=3, **SMALL), env) == [100, 900, 9000]
    each_round = build(env.arms, 6, batches=None, growth=0, **SMALL)
    assert batch_sizes(each_round, env) == [1] * 6 and each_round.model.fits == 6


def test_small_batches_see_many_arms_first_but_a_large_one_is_never_spread():
    env = tb.envs.sphere(50, 2)
    policy = NeuralUCB(env.arms, 400, batches=[2, 8, 10, 380], width_scale=0, **SMALL)
    batch_sizes(policy, env)
    assert policy.totals.counts.count_nonzero() in (20, 21) and policy.totals.counts.max() >= 380


def test_a_state_saved_with_another_network_is_refused():
    with pytest.raises(ValueError, match="another network"):
        NeuralUCB(torch.eye(2), 9).load_state_dict(NeuralUCB(torch.eye(2), 9, **SMALL).state_dict())


@pytest.mark.parametrize("build", [NeuralBLAE, NeuralUCB])
def test_the_units_of_rewards_and_features_do_not_matter(build):
    env, regrets = tb.envs.quadratic(20, 3), []
    for scale, offset in [(1, 0), (2**-20, 2**-10)]:
        moved = tb.envs.Environment(env.arms / scale, scale * env.means + offset, scale)
        options = {"noise_scale": scale} if build is NeuralBLAE else {}
        regrets.append(tb.simulate(build(moved.arms, 3000, **SMALL, **options), moved).regret / scale)
    assert float(regrets[1]) == pytest.approx(float(regrets[0]), rel=0.01)


@pytest.mark.parametrize("horizon", [2, 17, 1000, 10**12])
def test_neural_blae_keeps_the_papers_bound_on_batches(horizon):
    env = tb.envs.cosine(10, 2)
    sizes = batch_sizes(NeuralBLAE(env.arms, horizon, **SMALL), env)
    assert len(sizes) <= 1 + math.ceil(math.log2(math.log2(horizon)))


def test_neural_blae_takes_back_an_arm_that_later_rewards_favour():
    policy = NeuralBLAE(torch.eye(3), 10**6, steps=20)
    policy.observe([100, 100, 100], [0, 300, 0], [99, 99, 99])
    assert policy.active.tolist() == [False, True, False]
    policy.observe([10_000, 0, 0], [50_000, 0, 0], [9999, 0, 0])
    assert policy.active.tolist() == [True, False, False]


def test_neural_blae_finds_a_best_arm_that_the_network_cannot_fit():
    arms = torch.linspace(-1, 1, 100)[:, None]
    means = arms[:, 0].index_fill(0, torch.tensor(30), 1.5)
    env = tb.envs.Environment(arms, means)
    policy = NeuralBLAE(arms, 10**8, network=partial(MLP, hidden=[]), steps=30)
    assert tb.simulate(policy, env).regret < 0.01 * 10**8 and policy.best == 30
