import logging
import os
import random
import signal
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

import torchbandit as tb
from torchbandit.models import MLP, NeuralModel, Totals
from torchbandit.models.neural.model import FIT_TOLERANCE

ENV = tb.envs.quadratic(30, 3)


def exact_totals(means, pulls=100):
    counts = torch.as_tensor(pulls).expand(means.shape)
    return Totals.of(counts, counts * means, (counts - 1.0).clamp_min(0))


class Spy(nn.Linear):
    """Calls `look` with each minibatch that it is trained on."""

    def __init__(self, look, dim):
        super().__init__(dim, 1)
        self.look = look

    def forward(self, arms):
        if self.training:
            self.look(arms)
        return super().forward(arms)


def test_a_linear_network_reaches_the_weighted_ridge_solution():
    pulls = torch.tensor([0, 1, 3, 10, 100, 10**6]).repeat(5)
    model = NeuralModel(ENV.arms, network=partial(MLP, hidden=[]), steps=300, learning_rate=0.1)
    loss = model.fit(exact_totals(ENV.means, pulls))

    arms, means = ENV.arms.numpy(), (ENV.means.numpy() - model.offset) / model.scale
    inputs = np.c_[(arms - arms.mean(0)) / arms.std(0), np.ones(30)]
    weights = pulls.numpy() / (model.noise**2 + pulls.numpy() * FIT_TOLERANCE**2)
    theta = np.linalg.solve(inputs.T * weights @ inputs + 10 * np.eye(4), inputs.T * weights @ means)
    assert model.outputs().numpy() == pytest.approx(inputs @ theta, abs=1e-3)
    assert loss == pytest.approx(np.average((inputs @ theta - means) ** 2, weights=weights), rel=1e-3)
    assert model.noise * model.scale == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("num_arms", [400, 2000])
def test_predicts_a_curved_reward_at_arms_never_pulled(num_arms):
    env = tb.envs.quadratic(num_arms, 3)
    model = NeuralModel(env.arms)
    model.fit(exact_totals(env.means, 100 * (torch.arange(num_arms) % 2)))
    assert (model.means() - env.means)[::2].square().mean() < 0.01 * env.means.var()


@pytest.mark.parametrize("pulls", [1, 10**12])
def test_a_fit_takes_the_same_steps_after_any_number_of_pulls(pulls):
    sizes = []
    model = NeuralModel(ENV.arms, network=partial(Spy, lambda arms: sizes.append(len(arms))), steps=7)
    model.fit(exact_totals(ENV.means, pulls))
    assert sizes == [30] * 7


class Branching(nn.Linear):
    def forward(self, arms):
        return super().forward(arms if arms.sum() > 0 else -arms)


def attention(dim):
    layer = nn.TransformerEncoderLayer(dim, 1, 4, batch_first=True)
    return nn.Sequential(nn.Unflatten(1, (1, dim)), layer, nn.Flatten(), nn.Linear(dim, 1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("network", [partial(MLP, hidden=[4, 3]), Branching(3, 1), attention])
def test_gradients_match_one_backward_pass_for_each_arm(network):
    model = NeuralModel(ENV.arms, network=network)
    ((index, gradients),) = model.gradients(torch.tensor([7, 0, 21]))
    inputs = ((ENV.arms - ENV.arms.mean(0)) / ENV.arms.std(0, correction=0)).float()
    for arm, found in zip(index, gradients, strict=True):
        parts = torch.autograd.grad(model.network(inputs[arm][None]).sum(), [*model.network.parameters()])
        assert torch.allclose(found.float(), torch.cat([part.flatten() for part in parts]), atol=1e-5)


def test_the_hidden_layer_is_what_the_output_is_linear_in():
    model = NeuralModel(ENV.arms, network=partial(MLP, hidden=[5, 4]))
    ((_, hidden),), head = model.hidden(), model.network.layers[-1]
    assert torch.allclose(
        hidden @ torch.cat([head.weight[0], head.bias]).double(), model.outputs(), atol=1e-6
    )


def test_a_module_with_dropout_and_batch_norm_is_copied_and_its_fit_repeats():
    module = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1))
    before, fitted = module[0].weight.clone(), []
    for seed in (0, 0, 1):
        model = NeuralModel(ENV.arms, network=module, steps=5, seed=seed)
        model.fit(exact_totals(ENV.means, torch.eye(30)[0].long()))
        model.fit(exact_totals(ENV.means))
        fitted.append(model.means())
    assert torch.equal(fitted[0], fitted[1]) and not torch.equal(fitted[0], fitted[2])
    assert torch.equal(module[0].weight, before)


def test_a_fit_prints_writes_and_seeds_nothing(tmp_path, monkeypatch, capfd, caplog):
    import pytorch_lightning  # noqa: F401 (importing it is not part of a fit)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_NTASKS", "4")
    caplog.set_level(logging.INFO)

    def global_state():
        generators = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
        return generators, dict(os.environ), signal.getsignal(signal.SIGTERM)

    before = global_state()
    with warnings.catch_warnings(record=True) as caught, torch.no_grad():
        warnings.simplefilter("always")
        NeuralModel(ENV.arms, steps=3).fit(exact_totals(ENV.means))
    assert global_state() == before
    assert capfd.readouterr() == ("", "") and not caught and not caplog.records
    assert not list(tmp_path.iterdir())


def test_ctrl_c_during_a_fit_is_an_ordinary_interrupt():
    def interrupt(_):
        raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        NeuralModel(ENV.arms, network=partial(Spy, interrupt)).fit(exact_totals(ENV.means))
    assert signal.getsignal(signal.SIGINT) is handler


def test_sigterm_keeps_its_usual_effect_during_a_fit():
    seen, usual = [], signal.getsignal(signal.SIGTERM)
    network = partial(Spy, lambda _: seen.append(signal.getsignal(signal.SIGTERM)))
    NeuralModel(ENV.arms, network=network, steps=2).fit(exact_totals(ENV.means))
    assert seen == [usual, usual]


def test_a_fit_goes_on_if_the_programs_own_handler_lets_sigterm_pass():
    heard, network = [], partial(Spy, lambda _: signal.raise_signal(signal.SIGTERM))
    before = signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    try:
        NeuralModel(ENV.arms, network=network, steps=3).fit(exact_totals(ENV.means))
    finally:
        signal.signal(signal.SIGTERM, before)
    assert heard == [signal.SIGTERM] * 3


@pytest.mark.parametrize("learning_rate", [100, 1e30])
def test_a_diverged_fit_names_the_option_and_keeps_the_weights(learning_rate):
    model = NeuralModel(ENV.arms, steps=10, learning_rate=learning_rate)
    before = model.outputs()
    with pytest.raises(ValueError, match=r"diverged.*lower learning_rate"):
        model.fit(exact_totals(ENV.means))
    assert torch.equal(model.outputs(), before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": "mlp"}, "must be an nn.Module"),
        ({"network": lambda dim: dim}, "must return an nn.Module"),
        ({"network": nn.Linear(4, 1)}, r"accept arms of shape \[n, 3\]"),
        ({"network": nn.Linear(3, 2)}, r"it gave \[3, 2\]"),
        ({"network": nn.Linear(3, 1).requires_grad_(False)}, "no weights to train"),
        ({"network": partial(MLP, hidden=[0])}, "hidden"),
        ({"network": partial(MLP, hidden=[10**7, 10**7])}, "memory"),
        ({"steps": 0}, "steps"),
        ({"learning_rate": -1}, "learning_rate"),
        ({"weight_decay": float("nan")}, "weight_decay"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        NeuralModel(ENV.arms, **options)
