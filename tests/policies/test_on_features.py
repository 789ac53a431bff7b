import io
from functools import partial

import pytest
import torch

import torchbandit as tb
from tests.support import no_default_device
from torchbandit.models import FeatureMap, FrozenFeatures, LearnedFeatures, PolynomialFeatures
from torchbandit.models.totals import MOST_APART
from torchbandit.policies import BLAE, E4, Hanna, LinTS, LinUCB, OnFeatures, PhaElimD


class Corrected(FeatureMap):
    """Cannot tell the first two arms apart until `after` rounds; then gives each arm an indicator."""

    def __init__(self, after):
        self.after = after

    def start(self, arms, seed):
        self.exact = torch.eye(len(arms), dtype=arms.dtype, device=arms.device)
        return torch.cat([self.exact[1:2], self.exact[1:]])[:, 1:]

    def refit(self, totals):
        return self.exact if totals.counts.sum() >= self.after else None


@pytest.mark.parametrize("runs", [None, 2])
@pytest.mark.parametrize("policy", [BLAE, E4, partial(LinTS, batches=4)])
def test_a_fixed_map_is_the_policy_on_the_mapped_arms(policy, runs):
    env = tb.envs.quadratic(12, 2, runs=runs)
    x, y = env.arms.unbind(-1)
    by_hand = torch.stack([torch.ones_like(x), x, y, x * x, x * y, y * y], -1)
    wrapped = OnFeatures(env.arms, 2000, policy=policy, features=PolynomialFeatures(), seed=4)
    ours, theirs = tb.simulate(wrapped, env), tb.simulate(policy(by_hand, 2000, seed=4), env)
    assert torch.equal(ours.regret_curve, theirs.regret_curve)
    assert torch.equal(ours.simple_regret, theirs.simple_regret)
    assert all(torch.equal(ours.diagnostics[name], value) for name, value in theirs.diagnostics.items())


@pytest.mark.parametrize("policy", [BLAE, PhaElimD, Hanna])
def test_an_arm_dropped_on_poor_features_returns_on_better_ones(policy):
    env, counts = tb.envs.Environment(torch.eye(3), [3.0, -3.0, 1.0]), torch.full((3,), 1000)
    wrapped = OnFeatures(env.arms, 10**5, policy=partial(policy, noise_scale=0.01), features=Corrected(9000))
    for _ in range(2):
        wrapped.observe(counts, counts * env.means)
    assert wrapped.active.tolist() == [False, False, True]
    wrapped.observe(counts, counts * env.means)
    assert wrapped.active.tolist() == [True, False, False] and wrapped.best == 0


def test_refits_keep_the_schedule_and_all_rewards_in_bounded_memory():
    env, sizes = tb.envs.sphere(4, 2), list(range(4, 34))
    wrapped = OnFeatures(env.arms, sum(sizes), policy=partial(LinTS, batches=sizes), features=Corrected(0))
    for size in sizes:
        counts = wrapped.propose()
        assert counts.sum() == size
        wrapped.observe(counts, counts * env.means)
    assert len(wrapped.history) == MOST_APART
    assert torch.equal(wrapped.policy.totals.counts, wrapped.totals.counts)
    assert torch.allclose(wrapped.policy.totals.sums, wrapped.totals.sums)


@pytest.mark.parametrize("features", [FrozenFeatures(), LearnedFeatures(steps=2), Corrected(20)])
def test_resumes_exactly_whatever_the_seed(features):
    env = tb.envs.quadratic(6, 2, runs=2)
    build = partial(OnFeatures, env.arms, 400, policy=partial(LinTS, batches=4), features=features)
    unbroken = resumed = build(seed=1)
    while not unbroken.done:
        file = io.BytesIO()
        torch.save(resumed.state_dict(), file)
        file.seek(0)
        resumed = build(seed=2)
        resumed.load_state_dict(torch.load(file, weights_only=True))
        counts = unbroken.propose()
        assert torch.equal(resumed.propose(), counts)
        for policy in (unbroken, resumed):
            policy.observe(counts, counts * env.means)


@pytest.mark.parametrize("features", [PolynomialFeatures(), FrozenFeatures()])
def test_fixed_maps_make_no_tensor_on_the_default_device(features):
    env = tb.envs.sphere(6, 2, runs=2)
    with no_default_device():
        policy = OnFeatures(env.arms, 40, policy=partial(LinUCB, batches=2), features=features)
        assert tb.simulate(policy, env).complete


def test_bad_parts_are_named():
    class Returns(FeatureMap):
        def __init__(self, value):
            self.value = value

        def start(self, arms, seed):
            return self.value

    arms = torch.eye(2)
    for policy, features, message in [
        (BLAE(arms, 9), PolynomialFeatures(), "not an instance"),
        (BLAE, torch.nn.ReLU(), "FrozenFeatures"),
        (BLAE, Returns(torch.ones(3, 2)), r"Returns must have shape \[2, m\]"),
        (BLAE, Returns(arms.log()), "Returns.*must be finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            OnFeatures(arms, 9, policy=policy, features=features)


def test_a_batch_in_parts_is_one_batch():
    env = tb.envs.sphere(8, 2, runs=2)
    features = tb.models.PolynomialFeatures()
    whole, parted = (
        tb.policies.OnFeatures(env.arms, 5000, policy=tb.policies.BLAE, features=features) for _ in range(2)
    )
    counts = whole.propose()
    whole.observe(counts, counts * env.means)
    parted.observe(counts // 3, counts // 3 * env.means, partial=True)
    parted.observe(counts - counts // 3, (counts - counts // 3) * env.means)
    assert torch.equal(parted.propose(), whole.propose())
