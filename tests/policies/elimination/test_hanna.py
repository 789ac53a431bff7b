import math

import pytest
import torch

import torchbandit as tb


def test_each_length_but_the_first_comes_twice():
    policy, sizes = tb.policies.Hanna(torch.eye(2), 2**16), []
    while not policy.done:
        sizes.append(int(policy.propose().sum()))
        policy.observe(policy.propose(), [0.0, 0.0])
    assert sizes == [2**8, 2**12, 2**12, 2**14, 2**14, 2**16 - 2**8 - 2**13 - 2**15]


@pytest.mark.parametrize(("share", "kept"), [(0.99, True), (1.01, False)])
def test_drops_an_arm_that_trails_by_the_threshold_in_the_second_batch_alone(share, kept):
    horizon, phases = 2**16, 8
    threshold = 10 * math.sqrt(2 * math.log(phases * (6 * horizon) ** 2 * horizon) / 2**8)
    policy = tb.policies.Hanna(torch.eye(2), horizon)
    policy.observe([128, 128], [0.0, 1e6])
    assert policy.active.all()
    policy.observe([2048, 2048], [2048 * share * threshold, 0.0])
    assert policy.active.tolist() == [True, kept]
