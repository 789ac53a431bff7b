import math

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchbandit as tb
from torchbandit.policies.elimination import e4
from torchbandit.policies.elimination.e4_allocation import cheapest_allocation


def semidefinite_allocation(arms, gaps, **solver):
    """The allocation programme as it is stated, with one matrix inequality for each arm with a gap."""
    weights = cp.Variable(len(arms))
    matrix = arms.T @ cp.diag(weights) @ arms + 1e-10 * np.eye(arms.shape[1])
    constraints = [
        cp.bmat([[matrix, arm[:, None]], [arm[None], np.array([[gap**2 / 2]])]]) >> 0
        for arm, gap in zip(arms, gaps, strict=True)
        if gap > 0
    ]
    cp.Problem(cp.Minimize(weights @ gaps), [weights >= 0, *constraints]).solve(**solver)
    return weights.value


def test_orthogonal_arms_get_two_over_the_squared_gap():
    arms, means = torch.diag(torch.tensor([1.0, 5, 0.1, 2])), torch.tensor([0.5, 1, 0, -1]).double()
    weights = cheapest_allocation(arms[None], means[None])[0]
    assert weights.tolist() == pytest.approx([8, math.inf, 2, 0.5], rel=0.01)


def test_the_allocation_is_feasible_and_as_cheap_as_a_semidefinite_solvers():
    env = tb.envs.gaussian(12, 4, runs=4)
    found = cheapest_allocation(env.arms, env.means).numpy()
    for arms, means, weights in zip(env.arms.numpy(), env.means.numpy(), found, strict=True):
        gaps, leader = means.max() - means, arms[means.argmax()]
        rest, behind = arms @ np.linalg.svd(leader[None])[2][1:].T, gaps > 0
        oracle = semidefinite_allocation(rest[behind], gaps[behind], solver="CLARABEL")
        assert weights[behind] @ gaps[behind] == pytest.approx(oracle @ gaps[behind], rel=2e-3)
        inverse = np.linalg.inv(arms.T * weights.clip(max=1e9) @ arms)
        assert ((arms @ inverse * arms).sum(1) <= 1.001 * gaps**2 / 2)[behind].all()


def test_on_a_large_factorial_only_the_leaders_neighbours_matter():
    """With the leader at 0, each factor's effect e is an orthogonal arm's gap, and costs 2 / e."""
    effects = torch.linspace(0.2, 2, 10, dtype=torch.float64)
    arms = torch.cartesian_prod(*[torch.tensor([0.0, 1.0], dtype=torch.float64)] * 10)
    weights = cheapest_allocation(arms[None], -(arms @ effects)[None])[0]
    assert weights[1:] @ (arms @ effects)[1:] == pytest.approx(float((2 / effects).sum()), rel=0.01)


def test_redundant_float32_columns_leave_the_allocation_as_it_is():
    env = tb.envs.gaussian(10, 3, runs=2)
    redundant = torch.cat([env.arms, env.arms.sum(-1, keepdim=True) / 3], -1).float()
    gaps = env.means.amax(-1, keepdim=True) - env.means
    plain, padded = (
        (cheapest_allocation(arms, env.means) * gaps).nansum(-1) for arms in (env.arms, redundant)
    )
    assert padded.tolist() == pytest.approx(plain.tolist(), rel=3e-3)


def test_the_second_batch_scales_the_allocation_and_caps_it():
    policy, log_t = tb.policies.E4(torch.eye(3), 60_000, noise_scale=2.0), math.log(60_000)
    policy.observe([199] * 3, [200.0, 0.0, 199.0])
    alpha = (1 + 1 / math.log(log_t)) * (1 + 3 * math.log(log_t) / log_t)
    leader, behind, close = policy.propose().tolist()
    assert leader == close == 10_000
    assert behind == pytest.approx(2.0**2 * 2 * alpha * log_t, rel=0.02)


def after_two_batches(share_of_needed_gap, arms=((1, 0), (0, 1)), **options):
    """E4 at T = 10^6, having seen the second arm lead by this share of the gap that stops it."""
    needed = math.sqrt(2 * (2 / 101) * 0.5 * math.log(200 * 10**6))
    policy, unused = tb.policies.E4(arms, 10**6, **options), [0] * (len(arms) - 2)
    for _ in range(2):
        policy.observe([50, 50, *unused], [0.0, 101 * share_of_needed_gap * needed / 2, *unused])
    return policy


def test_a_passed_test_commits_even_beside_a_copy_of_the_leader():
    assert after_two_batches(1.01).propose().tolist() == [0, 10**6 - 200]
    assert after_two_batches(1.01, [[1, 0], [0, 1], [0, 1]]).active.tolist() == [False, True, False]


def test_at_gamma_10_a_failed_test_pulls_the_first_arm_to_the_end():
    assert after_two_batches(0.99).propose().tolist() == [10**6 - 200, 0]


def test_at_gamma_1_a_failed_test_leads_to_phased_elimination():
    policy, sizes = after_two_batches(0, gamma=1), []
    for _ in range(3):
        sizes.append(int(policy.propose()[0]))
        policy.observe(policy.propose(), [0.0, 0.0])
    assert sizes == [math.ceil(math.log(10**6) ** 2), 1000, math.ceil(10**4.5)]


def test_at_gamma_1_lands_on_the_official_figure_on_the_sphere():
    env = tb.envs.sphere(50, 5, runs=40)
    result = tb.simulate(tb.policies.E4(env.arms, 100_000, gamma=1), env)
    assert result.regret.mean() == pytest.approx(17_463, rel=0.2)
    assert result.batches.median() == 7


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("dim", "epsilon", "horizon", "accurate", "official"),
    [
        (2, 0.01, 10_000, 314, 158),
        (2, 0.2, 10_000, 288, 188),
        (3, 0.01, 50_000, 774, 488),
        (3, 0.2, 50_000, 785, 507),
    ],
)
def test_the_allocations_accuracy_is_what_parts_us_from_the_official_figures(
    dim, epsilon, horizon, accurate, official, monkeypatch
):
    def loosely(arms, means):
        pairs = zip(arms.numpy(), (means.amax(-1, keepdim=True) - means).numpy(), strict=True)
        return torch.tensor(
            np.array([semidefinite_allocation(*pair, solver="SCS", eps=1e-2) for pair in pairs])
        )

    def regret(runs):
        env = tb.envs.end_of_optimism(dim, epsilon=epsilon, runs=runs)
        return tb.simulate(tb.policies.E4(env.arms, horizon), env).regret

    ours = regret(200)
    monkeypatch.setattr(e4, "cheapest_allocation", loosely)
    loose = regret(30)
    print(f"\nd={dim}, ε={epsilon}, loose allocation: {loose.mean():.0f} ± {loose.std() / 30**0.5:.0f}")
    assert ours.mean() == pytest.approx(accurate, rel=0.15)
    assert loose.mean() == pytest.approx(official, rel=0.15)
