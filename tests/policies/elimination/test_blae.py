import math
from itertools import combinations

import numpy as np
import pytest
import torch

import torchbandit as tb
from tests.design.reference import gap


def batches_of(policy, env, seed=0):
    """For one run, each batch's arms in play before it, counts and sums; yielded after it is observed."""
    generator = torch.Generator().manual_seed(seed)
    while not policy.done:
        before, counts = policy.active.numpy(), policy.propose()
        sums, scatter = env.pull(counts, generator)
        policy.observe(counts, sums, scatter)
        yield np.flatnonzero(before), counts.numpy(), sums.numpy()


def paper_threshold(arms, inverse, horizon, ridge, delta, noise, bound):
    (active, dim), most = arms.shape, 1 + math.ceil(math.log2(math.log2(horizon)))
    if active == 1:
        return 0
    beta_1 = (
        2 * noise * math.sqrt(math.log(8 * math.pi * dim * most**2 / ((15 / 64) ** (dim - 1) * delta**2)))
    )
    beta_2 = noise * math.sqrt(2 * math.log((active**2 - active) / (delta / most)))
    beta = min(beta_1 + 2 * bound * math.sqrt(ridge), beta_2 + bound * math.sqrt(ridge))
    return beta * max(math.sqrt((x - y) @ inverse @ (x - y)) for x, y in combinations(arms, 2))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "newton", "exploration_rate": 0.3},
        {"regularization": 4, "delta": 0.2, "noise_scale": 0.5, "theta_bound": 2},
        {"delta": 0.9, "noise_scale": 40},
    ],
)
def test_every_batch_follows_the_paper(options, seed):
    env, horizon = tb.envs.uniform(30, 3, seed=seed), 50_000
    arms, policy = env.arms.numpy(), tb.policies.BLAE(env.arms, horizon, **options)
    ridge, delta = options.get("regularization", 1), options.get("delta", 1 / horizon)
    leader, left = 0, horizon
    for level, (active, counts, sums) in enumerate(batches_of(policy, env), 1):
        size = horizon ** ((2**level - 1) / 2**level)
        rate = options.get("exploration_rate", len(active) / 30) if level > 1 else 1
        mask, prior = np.isin(range(30), active), ridge / (rate * size)
        weights = tb.optimal_design(arms, prior, solver=policy.solver, mask=mask).weights.numpy()
        assert gap("D", arms[active], weights[active], prior) <= 1e-3
        for arm in [leader, *(arm for arm in range(30) if arm != leader)]:
            wanted = math.ceil(size * (rate * weights[arm] + (1 - rate) * (arm == leader)) - 1e-9)
            assert counts[arm] == min(wanted, left)
            left -= counts[arm]

        inverse = np.linalg.inv(
            ridge * np.eye(3) + sum(n * np.outer(x, x) for n, x in zip(counts, arms, strict=True))
        )
        means = arms @ inverse @ arms.T @ sums
        leader = active[means[active].argmax()]
        scales = options.get("noise_scale", 1), options.get("theta_bound", 1)
        threshold = paper_threshold(arms[active], inverse, horizon, ridge, delta, *scales)
        assert float(policy.diagnostics()["threshold"]) == pytest.approx(threshold, abs=1e-7)
        assert policy.best == leader
        assert np.flatnonzero(policy.active).tolist() == [
            arm for arm in active if means[leader] - means[arm] <= threshold
        ]
    assert left == 0


def test_the_covering_bound_takes_over_with_many_arms_in_one_dimension():
    arms = torch.linspace(-1, 1, 20_000, dtype=torch.float64)[:, None]
    policy = tb.policies.BLAE(arms, 100, delta=0.9)
    counts = policy.propose()
    policy.observe(counts, torch.zeros(20_000))
    distance = 2 / math.sqrt(1 + float(counts.double() @ arms[:, 0] ** 2))
    beta_1 = 2 * math.sqrt(math.log(8 * math.pi * 16 / 0.81)) + 2
    assert float(policy.diagnostics()["threshold"]) == pytest.approx(distance * beta_1)


@pytest.mark.parametrize(("criterion", "solver"), [("D", "autograd"), ("G", "newton")])
@pytest.mark.parametrize("seed", range(3))
def test_lemma_3_bounds_every_variance_after_an_uncut_batch(seed, criterion, solver):
    env, horizon = tb.envs.sphere(60, 4, seed=seed), 10**6
    arms, policy = env.arms.numpy(), tb.policies.BLAE(env.arms, horizon, criterion=criterion, solver=solver)
    for level, (active, counts, _) in enumerate(batches_of(policy, env), 1):
        if not policy.done:
            inverse = np.linalg.inv(np.eye(4) + arms.T @ (counts[:, None] * arms))
            explored = horizon ** (1 - 0.5**level) * len(active) / 60
            assert max(x @ inverse @ x for x in arms[active]) <= 1.001 * 4 / (4 + explored)
    assert level > 3


@pytest.mark.parametrize("horizon", [2, 3, 4, 5, 16, 17, 256, 257, 65_536, 65_537, 10**9, 10**15])
def test_uses_at_most_one_more_than_log_log_t_batches(horizon):
    env = tb.envs.sphere(12, 3, runs=4)
    result = tb.simulate(tb.policies.BLAE(env.arms, horizon), env)
    assert result.rounds.tolist() == [horizon] * 4
    assert result.batches.max() <= 1 + math.ceil(math.log2(math.log2(horizon)))


def test_the_best_arm_survives_as_lemma_2_says_unless_the_noise_is_understated():
    env, lost = tb.envs.sphere(10, 2, runs=500), {}
    for told in (1.0, 0.02):
        policy = tb.policies.BLAE(env.arms, 3000, delta=0.05, noise_scale=told, theta_bound=told)
        tb.simulate(policy, env)
        assert policy.active.sum() < 0.6 * policy.active.numel()
        lost[told] = 1 - policy.active.gather(1, env.means.argmax(1, keepdim=True)).double().mean()
    assert lost[1.0] <= 0.05 < lost[0.02]


def test_regret_is_near_an_independent_implementations():
    env = tb.envs.uniform(50, 5, runs=200)
    assert float(tb.simulate(tb.policies.BLAE(env.arms, 100_000), env).regret.mean()) == pytest.approx(
        5100, rel=0.1
    )


def test_width_scale_multiplies_the_threshold_and_drops_more_arms():
    env = tb.envs.uniform(30, 3)
    policies = [tb.policies.BLAE(env.arms, 10**5, width_scale=scale) for scale in (1, 0.1)]
    for policy in policies:
        next(batches_of(policy, env))
    wide, narrow = (float(policy.diagnostics()["threshold"]) for policy in policies)
    assert narrow == pytest.approx(wide / 10) and policies[1].active.sum() < policies[0].active.sum()


@pytest.mark.parametrize(("batches", "horizon"), [(1, 50), (2, 10**6), (4, 10**12), (12, 100), (9, 3)])
def test_a_number_of_batches_is_kept_to_and_grows_as_the_papers_grid(batches, horizon):
    env = tb.envs.sphere(12, 3)
    policy = tb.policies.BLAE(env.arms, horizon, batches=batches)
    sizes = np.array([counts.sum() for _, counts, _ in batches_of(policy, env)])
    assert len(sizes) == min(batches, horizon) and sizes.sum() == horizon
    if horizon > 1000:
        assert sizes[1:] / np.sqrt(sizes[:-1]) == pytest.approx(sizes[0], rel=1e-3)


def test_a_list_of_sizes_is_kept_to_and_survives_saving():
    env, sizes = tb.envs.sphere(40, 6), [5, 96, 96, 803]
    policy = tb.policies.BLAE(env.arms, 1000)
    policy.load_state_dict(tb.policies.BLAE(env.arms, 1000, batches=sizes).state_dict())
    played = [counts for _, counts, _ in batches_of(policy, env)]
    assert [counts.sum() for counts in played] == sizes
    weights = tb.optimal_design(env.arms, 1 / 5).weights.numpy()
    assert abs(played[0] - 5 * weights).max() < 1
    with pytest.raises(ValueError, match="add up to 10"):
        tb.policies.BLAE(env.arms, 1000, batches=[5, 5])


def test_a_subclass_replaces_the_grid_and_the_threshold_and_hears_of_its_mistakes():
    def varied(size, threshold):
        methods = {"next_batch_size": lambda _: size, "elimination_threshold": lambda *_: threshold}
        return type("Varied", (tb.policies.BLAE,), methods)(torch.eye(3), 3000)

    env = tb.envs.LinearEnv(torch.eye(3), [0, 0.6, 1], noise_scale=0)
    policy = varied(300, 0.5)
    assert next(batches_of(policy, env))[1].tolist() == [100] * 3
    assert policy.active.tolist() == [False, True, True]
    for size, threshold, message in [
        (0, 1, r"next_batch_size\(\).* above 0"),
        (9, math.nan, r"elimination_threshold\(\).* finite"),
        (9, -1, "at least 0"),
        (9, torch.ones(3), "must have shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            next(batches_of(varied(size, threshold), env))
