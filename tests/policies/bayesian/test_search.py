"""The planners on the kernel model."""

import numpy as np
import pytest
import torch

import torchbandit as tb
from tests.policies.bayesian.test_base import play
from tests.support import no_default_device
from torchbandit.models import Totals
from torchbandit.policies.bayesian import search

GRID = torch.cartesian_prod(*[torch.linspace(-1, 1, 9, dtype=torch.float64)] * 2)
PEAK = tb.envs.Environment(GRID, -(GRID - GRID.new_tensor([0.25, -0.5])).square().sum(-1), 0.02)
PLANNERS = [tb.policies.Lookahead, tb.policies.BatchedThompson]


def test_a_first_batch_covers_the_space_instead_of_its_corners():
    def distance_to_nearest(model):
        counts = tb.policies.Lookahead(GRID, 18, [9, 9], model=model).propose()
        return torch.cdist(GRID, GRID[counts > 0]).amin(-1).mean()

    # The best grid of 3 x 3 has 0.27.
    assert distance_to_nearest("kernel") < 0.35 < 0.4 < distance_to_nearest("hierarchical")


def test_a_first_batch_too_small_for_curves_measures_slopes():
    counts = tb.policies.Lookahead(GRID, 8, [4, 4], model="kernel").propose()
    assert (GRID[counts > 0].abs() == 1).all() and counts.max() == 1


@pytest.mark.parametrize("planner", PLANNERS)
@pytest.mark.parametrize("objective", ["best", "regret"])
def test_a_peak_inside_the_grid_is_found_in_any_units(planner, objective):
    options = {"horizon": 30, "batches": [10] * 3, "objective": objective, "model": "kernel", "capacity": 4}
    policy = planner(GRID, **options)
    plans = play(policy, PEAK)
    assert PEAK.means[policy.best] == 0 and plans.sum(0).max() <= 4
    assert torch.equal(
        plans, play(planner((GRID + 7) * GRID.new_tensor([1e-5, -3]), **options), PEAK, 1000, -5000)
    )


def test_a_saved_policy_keeps_its_model_and_runs_stay_on_their_device():
    env = tb.envs.cosine(20, 2, runs=2)
    policy, other = (
        tb.policies.Lookahead(env.arms, 24, 3, objective="best", model=m) for m in ("kernel", "hierarchical")
    )
    generator = torch.Generator().manual_seed(0)
    with no_default_device():
        policy.observe(counts := policy.propose(), *env.pull(counts, generator))
        other.load_state_dict(policy.state_dict())
        assert other.model == "kernel" and torch.equal(other.propose(), policy.propose())
    with pytest.raises(ValueError, match="did you mean 'kernel'"):
        tb.policies.Lookahead(env.arms, 24, model="kernal")


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_plans_the_same_where_gradients_are_switched_off(mode):
    expected = play(tb.policies.Lookahead(GRID, 60, 3, model="kernel"), PEAK)
    with mode():
        assert torch.equal(play(tb.policies.Lookahead(GRID, 60, 3, model="kernel"), PEAK), expected)


def test_repeats_go_to_close_leaders_when_the_noise_is_what_is_left():
    means, counts = np.array([5, 4.9, 1, 0, 2, 1.5, 0.5, 1]), np.full(8, 4)
    earlier = Totals.of(counts, counts * means, counts - 1)
    plan = tb.policies.Lookahead(
        torch.ones(8, 1), 10, 1, objective="best", earlier=earlier, model="kernel"
    ).propose()
    assert plan[:2].min() >= 4 and plan[2:].sum() == 0


@pytest.mark.parametrize("ceiling", [np.inf, 1.2])
def test_the_gain_of_a_pull_matches_a_simulation(ceiling, monkeypatch):
    monkeypatch.setattr(search, "SHORTLIST_WORTH", 0)
    estimates, moves, tried = (
        np.array([1, 0.8, 1.1, 0.2]),
        np.array([0.3, 0.4, 0.5, 0.9]),
        np.array([True, True, False, False]),
    )
    luck = np.random.default_rng(0).normal(size=400_000)
    expected = [
        np.maximum(estimates[arm] + moves[arm] * luck, estimates[tried & (np.arange(4) != arm)].max())
        .clip(None, ceiling)
        .mean()
        - 1
        for arm in range(4)
    ]
    gains = search._gains(
        torch.as_tensor(estimates)[None], torch.as_tensor(moves), torch.as_tensor(tried), ceiling
    )
    assert gains.numpy() == pytest.approx(np.clip(expected, 0, None), abs=2e-3)
