"""`simulate` hands batches of one pull over in short. That must change nothing but the time."""

import numpy as np
import pytest
import torch

import torchbandit as tb
from tests.support import no_default_device
from torchbandit.policies.linear import running

KINDS = [tb.policies.LinUCB, tb.policies.LinTS]


class Spelt(tb.envs.Environment):
    """Has a `pull` of its own, so that every round goes through `propose` and `observe`."""

    pulls = 0

    def pull(self, counts, generator):
        self.pulls += 1
        return super().pull(counts, generator)


class States(tb.tracking.Logger):
    def __init__(self, policy):
        self.policy, self.seen = policy, []

    def batch(self, result):
        if int(result.rounds.max()) % 25 == 0:
            self.seen.append((vars(self.policy.totals), self.policy.batch_index, result.diagnostics))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("noise", "runs"), [("gaussian", None), ("gaussian", 3), ("bernoulli", 2), ("heavy_tailed", 2)]
)
def test_results_and_state_are_those_of_the_protocol_in_full(kind, noise, runs, monkeypatch):
    monkeypatch.setattr(running, "MOST_PULLS", 17)
    short = tb.envs.gaussian(15, 3, runs=runs, noise=noise, noise_scale=0.7)
    full, outcomes = Spelt(short.arms, short.means, 0.7, noise=noise), []
    for env, is_logged in ((full, True), (short, True), (short, False)):
        policy = kind(env.arms, 60, growth=0, regularization=0.5, noise_scale=0.8)
        log = States(policy)
        result = vars(tb.simulate(policy, env, seed=4, loggers=[log] * is_logged)) | {"seconds": 0}
        outcomes.append((result, vars(policy.totals), policy.generator.get_state(), policy.done, log.seen))
    assert full.pulls == 60 and len(outcomes[0][-1]) == 2
    torch.testing.assert_close(outcomes[1], outcomes[0])
    torch.testing.assert_close(outcomes[2][:-1], outcomes[0][:-1])


@pytest.mark.parametrize("kind", KINDS)
def test_a_subclass_is_not_passed_by(kind):
    class Stubborn(kind):
        def plan(self):
            return torch.tensor([[0, 1]])

    env = tb.envs.LinearEnv(torch.eye(2), [1.0, 0.0])
    assert tb.simulate(Stubborn(env.arms, 20, growth=0), env).regret == 20


@pytest.mark.parametrize(("scale", "ridge"), [(1, 1), (1e3, 1e-6)], ids=["usual", "faint ridge"])
def test_the_running_estimate_stays_exact(scale, ridge, monkeypatch):
    """Each time that it is spent, against least squares from the pulls. The arms lack a direction."""
    env = tb.envs.gaussian(20, 3)
    arms = scale * env.arms.numpy() @ np.random.default_rng(0).normal(size=(3, 4))
    add, pulls, errors = running.RunningBounds.add, [], []

    def checked(estimate, arm, reward):
        add(estimate, arm, reward)
        pulls.append((int(arm), float(reward)))
        if not estimate.pulls_left and len(pulls) > 10:
            index, rewards = map(np.array, zip(*pulls, strict=True))
            q, r = np.linalg.qr(np.r_[arms[index], ridge**0.5 * np.eye(4)])
            whitened = np.linalg.solve(r.T, arms.T).T
            errors.append(estimate.means.numpy() - whitened @ q[:-4].T @ rewards)
            errors.append(estimate.variances.numpy() / np.square(whitened).sum(1) - 1)

    monkeypatch.setattr(running.RunningBounds, "add", checked)
    policy = tb.policies.LinUCB(arms, 3100, growth=0, regularization=ridge)
    tb.simulate(policy, env)
    assert len(errors) >= 6 and np.abs(errors).max() < 1e-10


@pytest.mark.parametrize("kind", KINDS)
def test_makes_no_tensor_on_the_default_device(kind):
    env = tb.envs.sphere(6, 2, runs=2)
    with no_default_device():
        assert tb.simulate(kind(env.arms, 5, growth=0), env).complete
