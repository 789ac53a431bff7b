import pytest
import torch

import torchbandit as tb
from torchbandit.design.selection import select


@pytest.mark.parametrize("seed", range(20))
def test_keeps_what_is_held_and_adds_only_scores_above_the_threshold(seed):
    generator = torch.Generator().manual_seed(seed)
    scores, draws = torch.rand(2, 5, 60, generator=generator, dtype=torch.float64)
    held = draws < torch.tensor([[0], [0.02], [0.3], [0.7], [1]])
    threshold = torch.rand(5, 1, generator=generator, dtype=torch.float64)
    index, valid = select(held, scores, threshold, extra=8)
    chosen, wanted = torch.zeros_like(held).scatter(-1, index, valid), (scores > threshold) & ~held
    assert chosen[held].all()
    assert (held | wanted)[chosen].all()
    assert torch.equal((chosen & wanted).sum(-1), wanted.sum(-1).clamp_max(8))
    assert chosen.gather(-1, (scores * wanted).argmax(-1, keepdim=True))[wanted.any(-1)].all()


@pytest.mark.parametrize(("num_arms", "dim"), [(30, 37), (96, 20), (44, 100), (26, 70)])
def test_a_repeat_gets_no_weight_wherever_it_stands(num_arms, dim):
    arms = tb.envs.sphere(num_arms, dim).arms
    assert not tb.optimal_design(torch.cat([arms, arms[:7]])).weights[num_arms:].any()
