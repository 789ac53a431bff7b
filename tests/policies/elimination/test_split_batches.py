"""The fixed-arm reductions of Ruan and Zhang, against their algorithms taken one step at a time."""

import math

import numpy as np
import pytest
import torch

import torchbandit as tb

ARMS = tb.envs.uniform(7, 3).arms.numpy()
IN_PLAY = np.array([True, True, False, True, True, False, True])


def slow_stages(start, steps, choose):
    """(policy, steps taken) of each stage. `choose` maps squared widths to a policy and its addition to U."""
    matrix, stages, frozen = start, [], None
    for _ in range(steps):
        if frozen is None or np.linalg.det(matrix) > 2 * np.linalg.det(frozen):
            frozen = matrix
            policy, addition = choose((ARMS @ np.linalg.inv(frozen) * ARMS).sum(1))
            stages.append([policy, 0])
        matrix = matrix + ARMS.T * addition @ ARMS
        stages[-1][1] += 1
    return stages


def learnt_policy(policy, samples):
    policy.in_play = torch.tensor(IN_PLAY)[None]
    weights = policy._exploration(torch.tensor([samples], dtype=torch.float64))[0].numpy()
    return weights / weights.sum()


def test_ruan_learns_the_mixed_softmax_policy():
    horizon, samples, passes = 1000, 40, math.ceil(2 * 3**2 * math.log(3))
    design = tb.optimal_design(ARMS, mask=IN_PLAY).weights.numpy()

    def softmax(variances):
        weights = IN_PLAY * variances ** math.log(7)
        return weights / weights.sum(), weights / weights.sum()

    start = passes * samples * (np.eye(3) / horizon + ARMS.T * design @ ARMS / 2)
    stages = [stage for stage in slow_stages(start, passes * samples, softmax) if stage[1] >= samples]
    mixture = sum(policy * steps for policy, steps in stages) / sum(steps for _, steps in stages)
    assert len(stages) > 2
    assert learnt_policy(tb.policies.Ruan(ARMS, horizon), samples) == pytest.approx((design + mixture) / 2)


def test_zhang_learns_the_clipped_policy():
    horizon, samples = 100, 12_000
    clip = 1 / (200 * math.log(horizon**2 * 3))

    def widest(variances):
        policy = np.eye(7)[np.argmax(variances * IN_PLAY)]
        return policy, policy * np.minimum(1, clip / variances)

    stages = slow_stages(np.eye(3) / horizon**2, samples, widest)
    assert len(stages) > 4
    expected = sum(policy * steps for policy, steps in stages) / samples
    assert learnt_policy(tb.policies.Zhang(ARMS, horizon), samples) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "ridge", "alpha"),
    [
        ("Ruan", 32 * math.log(6e12), 10 * math.sqrt(math.log(42e12))),
        ("Zhang", 1e-5, math.sqrt(50 * math.log(21e12))),
    ],
)
def test_eliminates_by_the_bounds_of_each_batch_alone(name, ridge, alpha):
    env, generator = tb.envs.LinearEnv(ARMS, [1.0, -0.5, 0.5]), torch.Generator().manual_seed(0)
    policy, active = getattr(tb.policies, name)(ARMS, 10**6, width_scale=0.5), np.ones(7, bool)
    while not policy.done:
        counts = policy.propose().numpy()
        sums = env.pull(counts, generator)[0].numpy()
        policy.observe(counts, sums)
        assert not counts[~active].any()
        inverse = np.linalg.inv(ridge * np.eye(3) + ARMS.T * counts @ ARMS)
        means, widths = ARMS @ inverse @ ARMS.T @ sums, 0.5 * alpha * np.sqrt((ARMS @ inverse * ARMS).sum(1))
        active &= means + widths >= (means - widths)[active].max()
        assert policy.active.tolist() == active.tolist()
    assert active.sum() < 4


def test_ruans_batches_end_on_its_grid():
    ends = np.cumsum(tb.policies.Ruan(ARMS, 2**32).schedule.sizes)
    assert ends.tolist() == [2**16, 2**17, 2**24, 2**28, 2**30, 2**32]


def test_zhangs_batch_lengths_follow_its_recursion():
    sizes = tb.policies.Zhang(ARMS, 10**6).schedule.sizes
    expected = [sizes[0] * math.sqrt(sizes[0] / 9), *(sizes[0] * math.sqrt(size / 3) for size in sizes[1:-1])]
    assert len(sizes) == 6 and sizes[1:] == pytest.approx(expected, rel=0.01)
