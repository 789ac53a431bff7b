"""Give any network an output for each head, and evaluate it."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import partial

import torch
from torch import Tensor, nn

from torchbandit._random import derive_seed
from torchbandit.contextual.models.base import Parts
from torchbandit.models.neural.networks import MLP, Network, build_network, hidden_layer, seeded

DEFAULT_NETWORK = partial(MLP, hidden=(64, 64))


class Headed(nn.Module):
    """A network with one output, whose last hidden layer feeds an output for each arm instead."""

    def __init__(self, body: nn.Module, width: int, num_heads: int) -> None:
        super().__init__()
        self.body, self.heads = body, nn.Linear(width, num_heads, dtype=torch.float32)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.heads(hidden_layer(self.body, inputs))


def build_members(
    network: Network | None, count: int, dim: int, num_heads: int, *, seed: int, device: torch.device
) -> nn.ModuleList:
    """`count` float32 networks from `[n, dim]` to `[n, H]`, each with its own first weights."""
    cpu, members = torch.device("cpu"), nn.ModuleList()
    probe = torch.zeros(3, dim, dtype=torch.float32, device=cpu)
    for member in range(count):
        body = build_network(
            DEFAULT_NETWORK if network is None else network, probe, derive_seed(seed, member)
        )
        with seeded(derive_seed(seed, "heads", member), cpu), cpu, torch.no_grad():
            members.append(
                _widened(body, num_heads) if type(body) is MLP else _headed(body, probe, num_heads)
            )
    return members.to(device).eval()


def hidden_widths(members: nn.ModuleList) -> list[int] | None:
    """Those of plain `MLP`s, which can be rebuilt from them; None for any other network."""
    if not members or type(members[0]) is not MLP:
        return None
    return [layer.out_features for layer in linear_layers(members[0])[:-1]]


def frozen(members: nn.ModuleList) -> nn.ModuleList:
    """A copy to score with. Ours runs in float64, so that rounding does not tie a row to its neighbours."""
    copy = deepcopy(members).eval()
    return copy if hidden_widths(copy) is None else copy.double()


def cast_for(network: nn.Module, inputs: Tensor) -> Tensor:
    return inputs.to(next(network.parameters()).dtype)


def outputs(network: nn.Module, inputs: Tensor) -> Tensor:
    """`[n, H]` in the dtype of `inputs` `[n, dim]`."""
    return network(cast_for(network, inputs)).reshape(len(inputs), -1).to(inputs.dtype)


def predicted(network: nn.Module, inputs: Tensor, parts: Parts) -> Tensor:
    """Mean rewards `[n, H]` in [0, 1], for scaled `inputs` `[n, dim]`."""
    own = outputs(network, inputs)
    if own.shape[1] > 1:
        top = own.amax(-1, keepdim=True)
        powers = (own - top).exp()
        others = (powers.sum(-1, keepdim=True) - powers).clamp_min(1e-15) / (own.shape[1] - 1)
        own = own - parts["rivalry"] * (top + others.log())
    return (own + parts["base"]).sigmoid()


def played_logits(every: Tensor, heads: Tensor, rivalry: float) -> Tensor:
    """What `predicted` adds to the base, for `heads` `[..., 1]` of the outputs `every` `[..., H]`."""
    own = every.gather(-1, heads)
    if not rivalry:
        return own
    others = every.scatter(-1, heads, -math.inf).logsumexp(-1, keepdim=True) - math.log(every.shape[-1] - 1)
    return own - rivalry * others


def linear_layers(network: nn.Module) -> list[nn.Linear]:
    return [layer for layer in network.modules() if isinstance(layer, nn.Linear)]


class Team:
    """Members in training, as one function from `[M, n, dim]` to `[M, n, H]`.

    Plain `MLP`s are stacked into batched products, which is several times faster than taking turns.
    """

    def __init__(self, members: nn.ModuleList) -> None:
        self._members = members.float().train()
        for weights in members.parameters():
            weights.data = weights.data.contiguous()
        self._layers: list[Sequence[nn.Linear]] = []
        self.forward: Callable[[Tensor], Tensor] = self._in_turn
        self.weights: list[Tensor] = [one for one in members.parameters() if one.requires_grad]
        if hidden_widths(members) is not None:
            self._layers, self.forward = [*zip(*map(linear_layers, members), strict=True)], self._stacked
            self.weights = [
                torch.stack(part).detach().requires_grad_()
                for same in self._layers
                for part in ([one.weight.mT for one in same], [one.bias[None] for one in same])
            ]

    @torch.no_grad()
    def finish(self) -> None:
        """Leave the trained weights in the members."""
        for depth, same in enumerate(self._layers):
            for member, layer in enumerate(same):
                layer.weight.copy_(self.weights[2 * depth][member].mT)
                layer.bias.copy_(self.weights[2 * depth + 1][member, 0])
        self._members.eval()

    def _in_turn(self, inputs: Tensor) -> Tensor:
        return torch.stack([outputs(member, own) for member, own in zip(self._members, inputs, strict=True)])

    def _stacked(self, values: Tensor) -> Tensor:
        for place in range(0, len(self.weights), 2):
            values = self.weights[place + 1].baddbmm(values.relu_() if place else values, self.weights[place])
        return values


def _widened(body: MLP, num_heads: int) -> MLP:
    """With `num_heads` outputs near 0, and first kinks spread over the data."""
    body.layers[-1] = nn.Linear(linear_layers(body)[-1].in_features, num_heads, dtype=torch.float32)
    layers = linear_layers(body)
    for layer in layers:
        is_last = layer is layers[-1]
        layer.weight.normal_(0, (0.3 if is_last else 1.0) / layer.in_features**0.5)
        layer.bias.normal_(0, 0.5 if layer is layers[0] and not is_last else 0.0)
    return body


def _headed(body: nn.Module, probe: Tensor, num_heads: int) -> nn.Module:
    found = body(probe)
    if not isinstance(found, Tensor) or found.shape not in ((3,), (3, 1), (3, num_heads)):
        shape = [*found.shape] if isinstance(found, Tensor) else f"a {type(found).__name__}"
        each = f", or [n, {num_heads}]" if num_heads > 1 else ""
        raise ValueError(f"network must map [n, d] to [n] or [n, 1]{each}, but for n = 3 it gave {shape}")
    if not any(weights.requires_grad for weights in body.parameters()):
        raise ValueError("network has no weights to train; apply it to the contexts yourself")
    if found.numel() == 3 * num_heads:
        return body
    return Headed(body, hidden_layer(body, probe).shape[1], num_heads)
