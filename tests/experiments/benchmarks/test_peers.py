import numpy as np
import pytest
import torch

import torchbandit as tb
from experiments.benchmarks.peers import cvxpy_design, numpy_blae, numpy_lints, numpy_linucb


def test_the_peers_do_the_same_work_as_we_do():
    env = tb.envs.uniform(15, 3, noise_scale=0)
    np.testing.assert_allclose(
        cvxpy_design(env.arms.numpy(), 0.1), tb.optimal_design(env.arms, 0.1, tol=1e-7).weights, atol=1e-3
    )
    silent = type("Silent", (), {"standard_normal": np.zeros})
    ours = tb.simulate(tb.policies.BLAE(env.arms, 100_000), env).regret
    assert numpy_blae(env.arms.numpy(), env.means.numpy(), 100_000, silent) == pytest.approx(
        float(ours), rel=0.03
    )


def test_the_loops_for_every_round_do_the_same_work_as_we_do():
    env = tb.envs.gaussian(15, 3, noise_scale=0)
    problem = env.arms.numpy(), env.means.numpy(), np.zeros(200)
    ours = tb.simulate(tb.policies.LinUCB(env.arms, 200, growth=0), env).regret
    assert numpy_linucb(*problem) == pytest.approx(float(ours))

    many = tb.envs.Environment(env.arms.expand(400, -1, -1), env.means, 0)
    ours = tb.simulate(tb.policies.LinTS(many.arms, 200, growth=0), many).regret
    normals = np.random.default_rng(0).standard_normal((60, 200, 3))
    theirs = torch.tensor([numpy_lints(*problem, one) for one in normals])
    assert abs(theirs.mean() - ours.mean()) < 3 * ours.std() / 50**0.5
