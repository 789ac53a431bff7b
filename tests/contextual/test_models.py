"""Models and ways to explore, against slow and obvious versions."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch import nn

import torchbandit as tb
from tests.contextual.support import ARMS, DIM, build, means_of, seeded, taught, uniform_log
from torchbandit.contextual import exploration
from torchbandit.contextual.models import logistic
from torchbandit.contextual.models.base import scaled
from torchbandit.contextual.models.networks import Team, build_members, played_logits, predicted
from torchbandit.contextual.models.training import _adamw


def test_thompson_quadrature_agrees_with_sampling():
    generator = seeded()
    means = torch.randn(12, 5, generator=generator, dtype=torch.float64)
    widths = torch.randn(12, 5, generator=generator, dtype=torch.float64).exp()
    widths[0, 0], means[1, 1] = 0, -math.inf
    draws = means + widths * torch.randn(40_000, 12, 5, generator=generator)
    sampled = nn.functional.one_hot(draws.argmax(-1)).double().mean(0)
    found = exploration.thompson(means, widths)
    assert (found - sampled).abs().max() < 0.02 and found[1, 1] == 0


def test_inverse_gap_weights_are_the_formula():
    means = torch.tensor([[0.2, 0.5, -math.inf, 0.4]], dtype=torch.float64)
    found = exploration.inverse_gap(means, torch.full_like(means, 0.01))[0]
    assert found.tolist() == pytest.approx([1 / 33, 1 - 1 / 33 - 1 / 13, 0, 1 / 13])


def test_running_sums_give_the_ridge_regression_of_all_rows():
    contexts, actions, rewards, chances = uniform_log(90)
    policy = build("LinUCB", regularization=2.0)
    for rows in torch.arange(90).split(40):
        policy.observe(contexts[rows] + 1e7, actions[rows], rewards[rows], chances[rows])
    means, widths = policy.propose()._model.score(contexts + 1e7, True)
    x = np.c_[np.ones(90), (contexts - contexts.mean(0)) / contexts.std(0, correction=0)]
    y, ratios = ((rewards - rewards.mean()) / rewards.std(correction=0)).numpy(), []
    for arm in range(ARMS):
        own = (actions == arm).numpy()
        inverse = np.linalg.inv(x[own].T @ x[own] + policy._ridge * np.eye(DIM + 1))
        assert np.allclose(means[:, arm], x @ inverse @ x[own].T @ y[own], atol=1e-6)
        ratios += [*widths[:, arm].numpy() / np.sqrt(((x @ inverse) * x).sum(1))]
    assert np.ptp(ratios) < 1e-6 and 0.3 < ratios[0] < 1


def test_the_logistic_fit_and_its_left_out_logits_match_a_general_solver(monkeypatch):
    monkeypatch.setattr(logistic, "_precision", lambda weights, _: torch.ones(weights.shape[1]).double())
    contexts = uniform_log(150)[0]
    rewards = torch.bernoulli(contexts[:, 0].sigmoid(), generator=seeded())
    fit = logistic.fit_logistic(contexts, torch.zeros(150, dtype=torch.int64), rewards, 1)
    x, y, base = np.c_[np.ones(150), contexts], rewards.numpy(), float(logistic.base_logit(rewards))

    def solved(rows):
        def loss(w):
            return (np.logaddexp(0, base + x[rows] @ w) - y[rows] * (x[rows] @ w)).sum() + w @ w / 4

        return base + x @ minimize(loss, np.zeros(DIM + 1)).x

    assert np.allclose(logistic.logits(contexts, fit.parts)[:, 0], solved(np.arange(150)), atol=1e-4)
    for row in range(3):
        assert fit.left_out[row] == pytest.approx(solved(np.arange(150) != row)[row], abs=0.005)


def test_shared_and_own_effects_get_their_joint_gaussian_posterior():
    roots, evidence = (
        torch.randn(3, 2, 2, generator=seeded()).double(),
        torch.randn(3, 2, generator=seeded(1)).double(),
    )
    curvature, of_shared, of_own = (
        roots @ roots.mT,
        torch.tensor([1.0, 2]).double(),
        torch.tensor([3.0, 4]).double(),
    )
    mean, covariance, _ = logistic._posterior(curvature, evidence, of_shared, of_own)
    prior = torch.kron(torch.ones(3, 3).double(), (1 / of_shared).diag()) + (1 / of_own).repeat(3).diag()
    expected = (prior.inverse() + torch.block_diag(*curvature)).inverse()
    assert torch.allclose(mean.flatten(), expected @ evidence.flatten())
    assert torch.allclose(covariance[1], expected[2:4, 2:4])


def test_the_logistic_fit_takes_quiet_rewards_for_what_they_are():
    inputs, heads = torch.randn(120, 5, generator=seeded(), dtype=torch.float64), torch.arange(120) % 3
    rewards = (0.3 * inputs[torch.arange(120), heads]).sigmoid() + 0.01 * torch.randn(
        120, generator=seeded(1)
    )
    # As many coins with these means would tell next to nothing.
    slopes = logistic.fit_logistic(inputs, heads, rewards, 3).parts["slopes"]
    assert torch.allclose(slopes, 0.3 * torch.eye(3, 5).double(), atol=0.04)


def test_training_and_scoring_set_an_arm_against_the_others_alike():
    every, parts = 5 * uniform_log(9)[0], {"base": torch.tensor(-1.0), "rivalry": torch.tensor(0.5)}
    network = nn.Linear(DIM, DIM, bias=False).double()
    nn.init.eye_(network.weight)
    expected = every[:, :1] - 0.5 * every[:, 1:].exp().mean(1, keepdim=True).log()
    assert torch.allclose(played_logits(every, torch.zeros(9, 1, dtype=torch.int64), 0.5), expected)
    assert torch.allclose(predicted(network, every, parts)[:, :1], (expected - 1).sigmoid())


def test_the_logistic_fit_shrinks_noise_and_keeps_signal():
    inputs = torch.randn(3000, 20, generator=seeded(), dtype=torch.float64)
    heads, coins = torch.arange(3000) % 5, torch.rand(3000, generator=seeded(1), dtype=torch.float64)
    noise = logistic.fit_logistic(inputs, heads, (coins < 0.3).double(), 5).parts["slopes"]
    signal = logistic.fit_logistic(inputs, heads, (coins < inputs[:, 0].sigmoid()).double(), 5).parts[
        "slopes"
    ]
    # Without shrinkage, a slope's standard error is 0.09.
    assert noise.std() < 0.04 and (signal[:, 0] - 1).abs().max() < 0.2


def test_gradient_widths_match_gradients_taken_one_by_one():
    contexts, actions, *_ = uniform_log(20)
    model = taught("NeuralUCB", count=20).propose()._model
    network, inputs = model.networks[0], scaled(contexts, model.parts)

    def squares(row, arm):
        parts = torch.autograd.grad(network(inputs[[row]])[0, arm], [*network.parameters()])
        return torch.cat([part.flatten() for part in parts]).square()

    precision = 1 + sum(squares(row, arm) for row, arm in enumerate(actions))
    expected = torch.stack([(squares(0, arm) / precision).sum().sqrt() for arm in range(ARMS)])
    assert torch.allclose(model.score(contexts, True)[1][0], model.parts["spread"] * expected)


def test_a_step_is_that_of_torchs_adamw():
    inputs = torch.randn(5, 4, generator=seeded())
    ours, theirs = (torch.ones(3, 4).cumsum(0).requires_grad_() for _ in range(2))
    descend, optimizer = _adamw([ours], 0.5), torch.optim.AdamW([theirs], 0.1, (0.9, 0.99), weight_decay=0.5)
    for _ in range(3):
        descend((inputs @ ours.mT).sin().sum(), 0.1)
        optimizer.zero_grad()
        (inputs @ theirs.mT).sin().sum().backward()
        optimizer.step()
    assert torch.allclose(ours, theirs)


def test_stacked_members_are_the_members():
    members = build_members(None, 3, DIM, ARMS, seed=0, device=torch.device("cpu"))
    team, inputs = Team(members), torch.randn(3, 7, DIM, generator=seeded())
    with torch.no_grad():
        for weights in team.weights:
            weights += 0.1
    team.finish()
    expected = torch.stack([member(own) for member, own in zip(members, inputs, strict=True)])
    assert torch.allclose(team.forward(inputs), expected, atol=1e-4) and not torch.equal(*expected[:2])


def test_the_ensemble_leans_on_its_networks_only_where_they_help():
    contexts, actions, _, chances = uniform_log(1500)
    curved = (contexts[torch.arange(1500), actions].abs() > 0.7).double()
    policy = tb.contextual.NeuralEnsemble(ARMS, DIM, 1500, steps=30)
    policy.observe(contexts, actions, curved, chances)
    fresh = uniform_log(500, seed=1)[0]
    value = (policy.propose().probabilities(fresh) * (fresh[:, :ARMS].abs() > 0.7)).sum(-1).mean()
    assert value > 0.8 and policy.diagnostics()["network_share"] > 0.9  # Uniform play gets 0.48.

    wide = torch.randn(1500, 60, generator=seeded())
    policy = tb.contextual.NeuralEnsemble(ARMS, 60, 1500, steps=30)
    policy.observe(wide, actions, torch.rand(1500, generator=seeded(2)) < 0.3, chances)
    policy.propose()
    assert policy.diagnostics()["network_share"] < 0.5


def test_the_ensemble_explores_less_as_it_learns_and_on_the_scale_of_rare_rewards():
    def share_of_best(count):
        contexts, actions, _, chances = uniform_log(count)
        rewards = torch.bernoulli(0.01 + 0.02 * (actions == 0).double(), generator=seeded(1))
        policy = build("NeuralEnsemble", 10**6, steps=2)
        policy.observe(contexts, actions, rewards, chances)
        return policy.propose().probabilities(contexts[:200])[:, 0].mean()

    assert share_of_best(300) < 0.8 < share_of_best(30_000)


def test_noisy_rewards_lengthen_the_ensembles_early_batches():
    contexts, actions, clear, chances = uniform_log(1000)

    def size(name, rewards):
        policy = build(name, 10**6, batches=5)
        policy.observe(contexts, actions, rewards, chances)
        return policy.propose().size

    rare, geometric = torch.arange(1000) % 50 == 0, round(1000 * 1000**0.25) - 1000
    assert size("LinTS", rare) == geometric and size("NeuralEnsemble", rare) > 1.5 * geometric
    assert size("NeuralEnsemble", clear) < 1.3 * geometric


def test_an_arm_that_the_log_lacks_is_tried():
    contexts, actions, rewards, chances = uniform_log(600)
    policy, seen = build("NeuralEnsemble", 10**5, steps=10), actions < 2
    policy.observe(contexts[seen], actions[seen], rewards[seen], chances[seen])
    assert policy.propose().probabilities(contexts)[:, 2].mean() > 0.1


def own_network(outputs):
    return lambda dim: nn.Sequential(
        nn.Linear(dim, 16), nn.ReLU(True), nn.Dropout(0.1), nn.Linear(16, outputs)
    )


@pytest.mark.parametrize(
    ("name", "network", "per_arm"),
    [
        ("NeuralEnsemble", own_network(1), False),
        ("NeuralUCB", own_network(1)(DIM), False),
        ("NeuralTS", own_network(ARMS), False),
        ("NeuralLinear", own_network(1), True),
    ],
)
def test_a_users_network_learns_and_loads(name, network, per_arm, tmp_path):
    rule = taught(name, per_arm, 300, horizon=300, network=network, steps=15, learning_rate=0.03).propose()
    contexts = uniform_log(300, per_arm, seed=1)[0]
    assert ((chances := rule.probabilities(contexts)) * means_of(contexts)).sum(-1).mean() > 0.78
    rule.save(path := tmp_path / "rule")
    assert torch.equal(tb.contextual.Rule.load(path, network=network).probabilities(contexts), chances)
    for wrong, message in ((None, "pass the same one"), (lambda dim: nn.Linear(dim, 1), "another network")):
        with pytest.raises(ValueError, match=message):
            tb.contextual.Rule.load(path, network=wrong)


def test_a_wrong_network_is_refused_at_once():
    with pytest.raises(ValueError, match=r"gave \[3, 7\]"):
        build("NeuralTS", network=own_network(7))
