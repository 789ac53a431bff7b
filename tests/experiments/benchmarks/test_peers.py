import numpy as np
import pytest

import torchbandit as tb
from experiments.benchmarks.peers import cvxpy_design, numpy_blae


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
