"""What the argument of docs/soft-blae.md rests on, against that page's formulas in NumPy."""

import math
from functools import partial
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

import torchbandit as tb
from tests.design.reference import gap
from torchbandit.policies.elimination import soft_steps as steps

SoftBLAE = tb.policies.SoftBLAE


def ridge(arms, counts, sums, regularization):
    """Means and variances `[runs, K]`."""
    matrix = np.einsum("rk,rki,rkj->rij", counts, arms, arms, optimize=True)
    inverse = np.linalg.inv(matrix + regularization[..., None] * np.eye(arms.shape[-1]))
    solved = arms @ inverse
    return np.einsum("rki,ri->rk", solved, np.einsum("rk,rki->ri", sums, arms)), (solved * arms).sum(-1)


def exploring_batches(env, horizon, shrink=15, exploration=0.3, delta=None, noise_scale=1, theta_bound=1):
    """Play the policy, and yield what the formulas say of each batch but the last, `[runs, K or 1]`."""
    options = {"shrink": shrink, "exploration": exploration, "delta": delta}
    policy = SoftBLAE(env.arms, horizon, **options, noise_scale=noise_scale, theta_bound=theta_bound)
    arms, generator = env.arms.numpy(), torch.Generator().manual_seed(0)
    rank, batches = np.linalg.matrix_rank(arms[0]), math.ceil(math.log2(math.log2(horizon)))
    longest = np.linalg.norm(arms, axis=-1).max(-1, keepdims=True)
    regularization = np.minimum((noise_scale / theta_bound) ** 2, longest**2 / rank)
    bias, risk = theta_bound * regularization**0.5, (delta or 1 / horizon) / batches
    tail = math.sqrt(2 * math.log(1 / risk))
    alone = min(math.sqrt(2 * math.log(2 * arms.shape[1] / risk)), math.sqrt(rank) + tail)
    unit, last = exploration * (noise_scale * alone + bias), max(rank, horizon / shrink)
    first = np.maximum(rank, 0.4 * np.minimum(1, noise_scale / theta_bound / longest) * (rank * last) ** 0.5)
    estimates = all_counts = all_sums = np.zeros(env.means.shape)
    for level in range(1, batches):
        in_play, end = policy.active.numpy(), 2.0 ** (2 - batches)
        size = last * (first / last) ** ((2.0 ** (1 - level) - end) / (1 - end))
        gaps = (np.where(in_play, estimates, -np.inf).max(-1, keepdims=True) - estimates) * in_play
        prices = np.minimum((gaps / unit) ** 2, 24 * gaps / unit * (rank / last) ** 0.5) + rank / size

        counts = policy.propose()
        sums, _ = env.pull(counts, generator)
        policy.observe(counts, sums)
        counts, sums = counts.numpy(), sums.numpy()
        all_counts, all_sums = all_counts + counts, all_sums + sums

        together = math.sqrt(level * rank) + tail
        pools = level > 1 and together <= 3 * alone
        centres, variances = ridge(
            arms, *((all_counts, all_sums) if pools else (counts, sums)), regularization
        )
        room = (noise_scale * (together if pools else alone) + bias) * variances**0.5
        estimates = ridge(arms, all_counts, all_sums, regularization)[0].clip(centres - room, centres + room)
        yield SimpleNamespace(**locals(), explored=in_play.sum(-1) > 1)


CASES = {
    "sphere": (partial(tb.envs.sphere, 30, 4), 10**6, {}),
    "strong signal": (partial(tb.envs.gaussian, 60, 5), 10**5, {"theta_bound": 3}),
    "other options": (
        partial(tb.envs.uniform, 20, 3, noise_scale=0.2),
        10**5,
        {"noise_scale": 0.2, "shrink": 4, "exploration": 1.5},
    ),
    "too wide to pool": (partial(tb.envs.sphere, 25, 20), 10**6, {"delta": 0.9}),
    "fewer arms than features": (partial(tb.envs.sphere, 4, 9), 10**4, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_every_batch_has_its_certificate_size_cost_and_clamps(case):
    generate, horizon, options = CASES[case]
    pooled = []
    for batch in exploring_batches(generate(runs=12, seed=3), horizon, **options):
        runs, policy, counts = batch.explored, batch.policy, batch.counts
        shown = {name: value.numpy()[runs] for name, value in policy.diagnostics().items()}
        certificate = (batch.variances / batch.prices * batch.in_play).max(-1)[runs]
        assert certificate.max() <= 2 and shown["certificate"] == pytest.approx(certificate, rel=1e-5)

        # One pull of each arm is allowed for rounding.
        unrounded = (counts - 1).clip(0)
        assert not counts[~batch.in_play].any()
        assert (counts > 0).sum(-1).max() <= math.comb(batch.arms.shape[-1] + 1, 2) + 1
        assert (unrounded.sum(-1) <= batch.size[:, 0])[runs].all()
        assert ((unrounded * batch.prices).sum(-1) <= batch.rank)[runs].all()
        assert (((counts + 1) * batch.prices * batch.in_play).sum(-1) >= batch.rank)[runs].all()
        most = batch.unit[:, 0] * math.sqrt(batch.rank * batch.last) / 2
        assert ((unrounded * batch.gaps).sum(-1) <= most).all()
        assert shown["estimated_cost"] == pytest.approx((counts * batch.gaps).sum(-1)[runs], abs=1e-4)

        floor = np.where(batch.in_play, batch.centres - batch.room, -np.inf).max(-1, keepdims=True)
        alive = batch.in_play & (batch.centres + batch.room >= floor)
        assert (policy.active.numpy() == alive).all()
        assert (policy.best.numpy() == np.where(alive, batch.estimates, -np.inf).argmax(-1)).all()
        assert shown["widest_clamp"] == pytest.approx((batch.room * alive).max(-1)[runs])
        pooled.append(batch.pools)
    assert runs.any() and pooled[:2] == [False, True] and pooled[-1] == (case != "too wide to pool")
    rest = torch.nn.functional.one_hot(policy.best, counts.shape[-1]) * policy.remaining[:, None]
    assert torch.equal(policy.propose(), rest)


@pytest.mark.parametrize("solver", ["autograd", "newton"])
def test_the_design_is_optimal_for_its_prices_and_what_is_known(solver):
    random, arms = np.random.default_rng(0), tb.envs.gaussian(40, 4, runs=5).arms
    prices = torch.tensor(10 ** random.uniform(-4, -1, (5, 40)))
    earlier, in_play = torch.tensor(random.poisson(3, (5, 40))), torch.tensor(random.random((5, 40)) < 0.7)
    known = tb.models.Ridge(arms, earlier, 0 * prices, 0.5)
    pulls, _ = steps.priced_design(known, prices, prices.new_full((5,), 4), in_play, solver)
    assert not pulls[~in_play].any() and (pulls * prices).sum(-1).tolist() == pytest.approx([4] * 5)
    for x, n, p, before, mask in zip(
        *(one.numpy() for one in (arms, pulls, prices, earlier, in_play)), strict=True
    ):
        prior = (0.5 * np.eye(4) + x.T @ (before[:, None] * x)) / 4
        assert gap("D", (x / p[:, None] ** 0.5)[mask], (n * p / 4)[mask], prior) <= steps.DESIGN_TOL


def test_an_arm_that_earlier_batches_measured_well_is_not_pulled_again():
    policy = SoftBLAE(torch.eye(3), 10**6)
    policy.observe([10**5, 1, 1], torch.zeros(3))
    first, second, third = policy.propose().tolist()
    assert first == 0 and second == pytest.approx(third, rel=0.1) and second > 100


def test_rounding_stops_as_soon_as_the_certificate_holds():
    arms = torch.eye(4, dtype=torch.float64)[None]
    pulls, prices = arms.new_tensor([[0.9, 0.9, 3.9, 0.9]]), arms.new_tensor([[0.3, 0.6, 0.2, 0.01]])
    in_play = torch.tensor([[True, True, True, False]])
    counts, worst = steps.whole_pulls(pulls, tb.models.Ridge(arms, pulls.floor(), 0 * pulls), prices, in_play)
    assert counts.tolist() == [[1, 0, 3, 0]] and float(worst) == pytest.approx(0.5 / 0.3)


@pytest.mark.parametrize("risk", [0.3, 1e-3, 1e-12])
@pytest.mark.parametrize(("num_arms", "dim"), [(2, 2), (100, 100), (10**6, 2), (10**6, 5)])
def test_the_multipliers_cover_gaussian_noise_and_waste_little(num_arms, dim, risk):
    rank = torch.tensor(float(dim), dtype=torch.float64)
    needed = min(stats.norm.isf(risk / (2 * num_arms)), stats.chi.isf(risk, dim))
    assert needed <= steps.multiplier(num_arms, rank, -math.log(risk)) <= needed + 1.5
    needed = stats.chi.isf(risk, 4 * dim)
    assert needed <= steps.pooled_multiplier(4 * rank, -math.log(risk)) <= needed + 2.5


def test_the_clamps_hold_the_truth_as_often_as_claimed_unless_the_noise_is_understated():
    env, missed, lost = tb.envs.sphere(10, 2, runs=600), {}, {}
    for told in (1, 0.25):
        misses = np.zeros(600, bool)
        for batch in exploring_batches(env, 10**5, delta=0.1, noise_scale=told):
            misses |= ((abs(batch.centres - env.means.numpy()) > batch.room) & batch.in_play).any(-1)
        dropped = ~batch.policy.active.gather(1, env.means.argmax(1, keepdim=True)).numpy()[:, 0]
        assert not (dropped & ~misses).any() and batch.policy.active.double().mean() < 0.6
        missed[told], lost[told] = misses.mean(), dropped.mean()
    assert missed[1] <= 0.1 < missed[0.25] and lost[0.25] > 0


def test_a_batch_that_cannot_be_pooled_clamps_what_earlier_ones_say():
    policy, counts = SoftBLAE(torch.eye(60), 10**8, delta=0.9), torch.full((60,), 100)
    policy.observe(100 * counts, torch.zeros(60))
    policy.observe(counts, 100.0 * (torch.arange(60) == 7))
    shown = policy.diagnostics()
    assert shown["clamped_arms"] == 1 and policy.best == 7
    assert float(policy.estimates[0, 7]) == pytest.approx(1 - float(shown["widest_clamp"]), rel=1e-3)


@pytest.mark.parametrize("horizon", [17, 256, 257, 65_536, 65_537, 2**32, 10**12])
def test_each_size_is_within_16_of_the_geometric_mean_of_the_one_before_and_the_last(horizon):
    count = math.ceil(math.log2(math.log2(horizon))) - 1
    first, last = torch.tensor([1.0, horizon], dtype=torch.float64)
    sizes = steps.batch_size(first, last, torch.arange(1, count + 1), count).tolist()
    assert [sizes[0], sizes[-1]] == pytest.approx([1, horizon])
    assert all(before < size <= 16.001 * math.sqrt(before * horizon) for before, size in pairwise(sizes))


@pytest.mark.parametrize("horizon", [1, 2, 4, 5, 16, 17, 257, 65_537, 10**12])
def test_spends_any_horizon_in_at_most_log_log_t_batches(horizon):
    env = tb.envs.sphere(12, 6, runs=3)
    result = tb.simulate(SoftBLAE(env.arms, horizon), env)
    assert result.rounds.tolist() == [horizon] * 3
    assert result.batches.max() <= math.ceil(math.log2(math.log2(max(horizon, 4))))


def proposals(arms, means, horizon=10**4, scale=1.0, **options):
    """Each batch `[batches, ..., K]`, under noise that depends on neither the runs nor the units."""
    policy, found = SoftBLAE(arms, horizon, **options), []
    while not policy.done:
        found.append(counts := policy.propose())
        noise = torch.arange(counts.shape[-1]).add(40 * len(found)).square().double().sin()
        policy.observe(counts, scale * (counts * means + counts.double().sqrt() * noise))
    return torch.stack(found).double()


def test_units_spare_features_and_other_runs_change_nothing():
    env, play = tb.envs.uniform(8, 3, runs=3), partial(proposals, solver="newton")
    arms, means = env.arms[0], env.means[0]
    expected = play(arms, means)
    rotation = torch.linalg.qr(tb.envs.gaussian(7, 3).arms).Q
    for found in (
        play(arms, means, scale=1024, noise_scale=1024, theta_bound=1024),
        play(arms / 1024, means, theta_bound=1024),
        play(arms @ rotation.mT, means),
        play((arms @ rotation.mT).float(), means),
        play(env.arms * torch.tensor([1, 9, 0.1])[:, None, None], env.means)[:, 0],
    ):
        torch.testing.assert_close(found[found.any(-1)], expected, rtol=0.05, atol=2)


@pytest.mark.parametrize("noise", [0, 1e-9])
def test_without_noise_it_pays_for_little_more_than_a_basis(noise):
    env = tb.envs.gaussian(30, 4, runs=5, noise_scale=noise)
    result = tb.simulate(SoftBLAE(env.arms, 10**12, noise_scale=noise), env)
    assert (result.regret <= 8 * (env.means.amax(-1) - env.means.amin(-1))).all()
    assert not result.simple_regret.any()


def test_it_stops_exploring_once_one_arm_is_left():
    env = tb.envs.LinearEnv(torch.eye(2).expand(20, 2, 2), [0, 0.25])
    result = tb.simulate(policy := SoftBLAE(env.arms, 10**11), env)
    assert policy.active.tolist() == [[False, True]] * 20 and result.batches.max() == 2
    assert result.regret.max() < 0.25 * math.sqrt(10**11) / 2  # What BLAE's first batch costs.


def test_has_under_a_seventh_of_blaes_regret_in_the_papers_first_setting():
    env = tb.envs.uniform(50, 5, runs=100, seed=7)
    soft, plain = (
        tb.simulate(cls(env.arms, 10**5), env).regret.mean() for cls in (SoftBLAE, tb.policies.BLAE)
    )
    assert soft < plain / 7


def test_learned_features_find_what_the_raw_ones_cannot():
    env = tb.envs.quadratic(40, 3)
    learned = tb.policies.OnFeatures(
        env.arms, 10**5, policy=SoftBLAE, features=tb.models.LearnedFeatures(steps=30)
    )
    # On a sphere many first designs are optimal, and the raw features' regret is the luck of that choice.
    orders = torch.rand(16, 40, generator=torch.Generator().manual_seed(0)).argsort()
    shuffled = tb.envs.Environment(env.arms[orders], env.means[orders])
    raw = tb.simulate(SoftBLAE(shuffled.arms, 10**5), shuffled).regret.mean()
    assert tb.simulate(learned, env).regret < raw / 10


@pytest.mark.parametrize(
    "options",
    [
        {"shrink": 0.5},
        {"exploration": 0},
        {"delta": 2},
        {"noise_scale": -1},
        {"theta_bound": math.inf},
        {"theta_bound": 0, "noise_scale": 0},
        {"solver": "adam"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        SoftBLAE(torch.eye(2), 100, **options)
