import pytest
import torch
from scipy.optimize import brentq

from torchbandit.policies.bayesian.counts import apportion, level, scale_within, widest


def test_scaling_under_caps_matches_a_root_finder():
    generator = torch.Generator().manual_seed(0)
    shares = torch.rand(30, 7, generator=generator, dtype=torch.float64) ** 4
    room = torch.randint(0, 20, (30, 7), generator=generator)
    size = room.sum(-1) * 2 // 3
    for pulls, share, most, total in zip(scale_within(shares, size, room), shares, room, size, strict=True):
        factor = brentq(
            lambda t, s, m, n: float((t * s).minimum(m).sum() - n), 0, 1e20, (share, most, total), maxiter=500
        )
        torch.testing.assert_close(pulls, (factor * share).minimum(most))


def test_rounding_keeps_the_size_and_has_no_bias():
    shares = torch.tensor([0.2, 3.5, 0.0, 1.3], dtype=torch.float64).expand(4000, -1)
    counts = apportion(
        shares, torch.full((4000,), 5), torch.full((4000, 4), 9), torch.Generator().manual_seed(0)
    )
    assert (counts.sum(-1) == 5).all() and ((counts - shares).abs() < 1).all()
    assert counts.double().mean(0).tolist() == pytest.approx(shares[0].tolist(), abs=0.03)


def test_spreading_levels_the_pulls_and_gives_the_rest_to_the_ends_of_a_line():
    line = torch.linspace(-1.5, 1.5, 7, dtype=torch.float64)[None, :, None]
    issued, room = torch.tensor([[0, 0, 1, 5, 1, 0, 0]]), torch.full((1, 7), 9)
    counts, room = level(issued, torch.tensor([6]), room)
    counts += widest(line, issued + counts, 6 - counts.sum(-1), room, torch.Generator().manual_seed(0))
    assert counts.tolist() == [[2, 1, 0, 0, 0, 1, 2]]
