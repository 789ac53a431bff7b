"""One network, with widths from its gradients or from a regression on its last hidden layer."""

from collections.abc import Iterator
from contextlib import ExitStack

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbandit.contextual.models.base import Model, by_head, scaled
from torchbandit.contextual.models.networks import cast_for, linear_layers, outputs, predicted
from torchbandit.contextual.models.ridge import Linear, add_moments, fit_ridge
from torchbandit.contextual.models.training import Trained
from torchbandit.models.neural.networks import ROWS_PER_PASS, last_layer


class Gradients(Model):
    """width^2 is in proportion to sum_k g_k^2 / U_k, over the weights of the network's linear layers.

    g is the gradient of a head's output, and U is 1 plus g^2 summed over the log. A layer's g is the
    product of its input and its output's gradient, so it is never formed.
    """

    def score(self, inputs: Tensor, with_widths: bool) -> tuple[Tensor, Tensor | None]:
        inputs, network = scaled(inputs, self.parts), self.networks[0]
        means = predicted(network, inputs, self.parts)
        if not with_widths:
            return means, None
        variances, reduced = torch.zeros_like(means), {}
        for head, place, received, slopes in _squares(network, inputs, range(means.shape[1])):
            if place not in reduced:
                reduced[place] = received @ self.parts[f"inverse.{place}"]
            variances[:, head] += (reduced[place] * slopes).sum(-1)
        return means, self.parts["spread"] * variances.sqrt()


class LastLayer(Linear):
    def _features(self, inputs: Tensor) -> Tensor:
        return _hidden(self.networks[0], scaled(inputs, self.parts))


def fit_gradients(trained: Trained) -> Gradients:
    sums: dict[int, Tensor] = {}
    for head, rows in enumerate(by_head(trained.heads, trained.num_heads)):
        for some in rows.split(ROWS_PER_PASS) if len(rows) else ():
            for _, place, received, slopes in _squares(trained.networks[0], trained.inputs[some], [head]):
                sums[place] = sums.get(place, 1) + received.mT @ slopes
    if not sums:
        raise ValueError("this policy takes its widths from nn.Linear layers, and network has none")
    parts = {f"inverse.{place}": 1 / total for place, total in sums.items()}
    return Gradients(trained.parts | parts | {"spread": trained.rewards.std()}, trained.networks)


def fit_last_layer(trained: Trained, regularization: float, generator: torch.Generator) -> LastLayer:
    sums: dict[str, Tensor] = {}
    columns = (trained.inputs, trained.heads, trained.rewards)
    for inputs, heads, rewards in zip(*(one.split(ROWS_PER_PASS) for one in columns), strict=True):
        sums = add_moments(sums, _hidden(trained.networks[0], inputs), heads, rewards, trained.num_heads)
    return LastLayer(trained.parts | fit_ridge(sums, regularization, generator), trained.networks)


def _hidden(network: nn.Module, inputs: Tensor) -> Tensor:
    return last_layer(network, cast_for(network, inputs)).to(inputs.dtype)


def _squares(
    network: nn.Module, inputs: Tensor, heads: range | list[int]
) -> Iterator[tuple[int, int, Tensor, Tensor]]:
    """Each head and linear layer, its squared inputs with a 1 `[n, i + 1]`, and squared slopes `[n, o]`."""
    calls: list[tuple[Tensor, Tensor]] = []

    def keep(_: nn.Module, arguments: tuple[Tensor, ...], output: Tensor) -> Tensor:
        if output.requires_grad and output.shape[:-1] == inputs.shape[:1]:
            calls.append((pad(arguments[0].detach().to(inputs.dtype).square(), (0, 1), value=1.0), output))
        return output.clone()  # An activation may work in place.

    with ExitStack() as hooks, torch.enable_grad():
        for layer in linear_layers(network):
            hooks.enter_context(layer.register_forward_hook(keep))
        totals = outputs(network, inputs).sum(0).unbind()
    for head in heads if calls else ():
        results = [output for _, output in calls]
        slopes = torch.autograd.grad(totals[head], results, retain_graph=True, materialize_grads=True)
        for place, ((received, _), slope) in enumerate(zip(calls, slopes, strict=True)):
            yield head, place, received, slope.detach().to(inputs.dtype).square()
