"""What `BatchedThompson` and `Lookahead` both promise, beyond the contract of all policies."""

import numpy as np
import pytest
import torch

import torchbandit as tb
from torchbandit.models import Totals

NO_FEATURES = torch.ones(4, 1)


@pytest.fixture(params=["BatchedThompson", "Lookahead"])
def build(request):
    return getattr(tb.policies, request.param)


def play(policy, env, scale=1.0, shift=0.0, scatter=True):
    """All proposals, stacked, when a reward y is reported as scale * y + shift."""
    generator, proposals = torch.Generator().manual_seed(1), []
    while not policy.done:
        proposals.append(counts := policy.propose())
        sums, spread = env.pull(counts, generator)
        policy.observe(counts, scale * sums + shift * counts.double(), scale**2 * spread if scatter else None)
    return torch.stack(proposals)


def results(means, pulls):
    """Totals with exactly these means, and a variance of 1."""
    means = torch.tensor(means, dtype=torch.float64)
    counts = torch.as_tensor(pulls).expand(means.shape)
    return Totals.of(counts, counts * means, (counts - 1).clamp_min(0))


@pytest.mark.parametrize("objective", ["regret", "best"])
@pytest.mark.parametrize("problem", ["random", "factorial with 0/1 rewards"])
def test_units_of_rewards_and_features_change_no_plan(build, objective, problem):
    env = tb.envs.uniform(60, 3, runs=3)
    if problem != "random":
        arms = torch.cartesian_prod(*[torch.arange(4.0, dtype=torch.float64)] * 3)
        env = tb.envs.Environment(arms, (1 + arms.sum(-1).expand(3, -1)) / 12, noise="bernoulli")
    units = torch.tensor([1e-5, -3.0, 1e6], dtype=torch.float64)
    plans = play(build(env.arms, 2000, objective=objective), env)
    assert torch.equal(
        plans, play(build((env.arms + 7) * units, 2000, objective=objective), env, 1000, -5000)
    )
    assert torch.equal(plans, play(build(env.arms, 2000, objective=objective), env, 1e-9))


@pytest.mark.parametrize("objective", ["regret", "best"])
@pytest.mark.parametrize("capacity", [None, 1, 3])
def test_fixed_sizes_and_capacity_are_kept(build, objective, capacity):
    env = tb.envs.gaussian(100, 4, runs=2)
    plans = play(build(env.arms, 96, [12, 40, 24, 20], objective=objective, capacity=capacity), env)
    assert plans.sum(-1).T.tolist() == [[12, 40, 24, 20]] * 2
    assert plans.sum(0).max() <= (capacity or 96)


@pytest.mark.parametrize("batches", [1, 2, 3, 9])
@pytest.mark.parametrize("capacity", [None, 50])
def test_a_number_of_batches_is_used_exactly(build, batches, capacity):
    env = tb.envs.gaussian(10, 2, runs=2)
    plans = play(build(env.arms, 500, batches, capacity=capacity), env)
    assert len(plans) == batches and plans.any(-1).all() and plans.sum(0).max() <= (capacity or 500)


def test_the_last_batch_fills_the_best_arms_in_order_and_skips_closed_ones(build):
    policy = build(NO_FEATURES, 10, 1, earlier=results([1, 4, 3, 2], 20), capacity=[9, 0, 7, 9])
    assert policy.propose().tolist() == [0, 0, 7, 3]
    assert policy.best == 2 and policy.active.tolist() == [True, False, True, True]


@pytest.mark.parametrize("objective", ["regret", "best"])
def test_earlier_results_steer_the_first_batch_and_pending_pulls_divert_it(build, objective):
    options = {"earlier": results([5, 5, 0, 0], 10), "objective": objective}
    counts = build(NO_FEATURES, 2000, [40, 1960], **options).propose()
    assert counts[:2].min() >= 16 and counts[2:].sum() == 0
    assert build(NO_FEATURES, 2000, [40, 1960], pending=[40, 0, 0, 0], **options).propose()[1] >= 35


def test_pending_pulls_count_before_there_is_any_result(build):
    assert build(NO_FEATURES, 20, [6, 14], pending=[3, 3, 0, 0]).propose().tolist() == [0, 0, 3, 3]


def test_the_objective_best_keeps_testing_the_runner_up_in_the_last_batch(build):
    earlier = results([5, 4.5, 0, 0], 10)
    assert build(NO_FEATURES, 100, 1, earlier=earlier).propose().tolist() == [100, 0, 0, 0]
    assert build(NO_FEATURES, 100, 1, earlier=earlier, objective="best").propose()[:2].min() >= 40


def hidden_winner():
    """A linear trend, and an arm in its middle that beats them all."""
    arms = torch.linspace(-1, 1, 9)[:, None].expand(20, -1, -1)
    return tb.envs.Environment(arms, arms[..., 0] + 3 * (torch.arange(9) == 4), 0.5)


HARD_TO_MODEL = {
    "no features": lambda: tb.envs.Environment(NO_FEATURES, torch.tensor([0, 0.5, 1, 0.2]).expand(20, -1)),
    "rare successes": lambda: tb.envs.Environment(
        NO_FEATURES, torch.tensor([0.01, 0.02, 0.06, 0.01]).expand(20, -1), noise="bernoulli"
    ),
    "no noise": lambda: tb.envs.gaussian(20, 3, runs=20, noise_scale=0),
    "not linear": hidden_winner,
    "more features than arms": lambda: tb.envs.gaussian(10, 15, runs=20),
}


@pytest.mark.parametrize("case, scatter", [*((case, True) for case in HARD_TO_MODEL), ("no features", False)])
def test_regret_is_far_below_that_of_random_play(build, case, scatter):
    env = HARD_TO_MODEL[case]()
    gaps = env.means.amax(-1, keepdim=True) - env.means
    pulls = play(build(env.arms, 100_000), env, scatter=scatter).sum(0)
    assert (pulls * gaps).sum() < 0.06 * 100_000 * gaps.mean(-1).sum()


def test_an_ab_test_with_a_long_horizon_starts_with_enough_pulls_to_see_rare_successes(build):
    assert build(torch.ones(12, 1), 100_000, 4).propose().min() >= 15
    assert build(torch.ones(12, 1), 120, 4).propose().sum() <= 30


def test_a_huge_horizon_is_spent_exactly_and_cheaply(build):
    env = tb.envs.gaussian(10, 2, runs=4)
    result = tb.simulate(build(env.arms, 10**13), env)
    assert (result.rounds == 10**13).all() and result.regret.max() < 1e6


def test_bad_options_name_the_cause(build):
    for options, message in [
        ({"objective": "bset"}, "did you mean 'best'"),
        ({"batches": None}, "a number of batches"),
        ({"batches": [3, 3]}, "add up to 6"),
        ({"capacity": 2}, "allows 8 more pulls"),
        ({"pending": [1, -1, 0, 0]}, r"pending\[1\] is -1"),
        ({"earlier": [1, 2]}, "must be a Totals"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(NO_FEATURES, 10, **options)


@pytest.mark.parametrize("seed", range(12))
def test_random_studies_get_whole_plans_within_their_limits(build, seed):
    random = np.random.default_rng(seed)
    num_arms, batches = random.choice([1, 2, 5, 45]), random.integers(1, 5)
    arms = random.integers(0, 3, (2, num_arms, random.integers(1, 6)))
    means = random.normal(size=(2, num_arms)) * random.choice([0, 1, 1e6])
    env = tb.envs.Environment(arms, means, random.choice([0, 1, 1e-9]))
    counts = torch.as_tensor(random.choice([0, 0, 1, 3, 10**9], means.shape))
    capacity = random.choice([0, 1, 4, 10**6], means.shape) + 3 * (np.arange(num_arms) == 0)
    horizon = int(random.integers(1, capacity.sum(-1).min() + 1))
    policy = build(
        *(arms, horizon, batches),
        objective=str(random.choice(["regret", "best"])),
        earlier=Totals.of(counts, *env.pull(counts, torch.Generator().manual_seed(0))),
        pending=random.choice([0, 0, 5], means.shape),
        capacity=capacity,
    )
    plans = play(policy, env, scatter=seed % 2)
    assert len(plans) == min(batches, horizon) and (plans.sum((0, -1)) == horizon).all()
    assert (plans.sum(0).numpy() <= capacity).all()
