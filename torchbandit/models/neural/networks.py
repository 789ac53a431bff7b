"""The default network, and what it takes to use any other: building, seeding, looking inside."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise

import torch
from torch import Tensor, nn

from torchbandit._memory import require_memory
from torchbandit._options import whole

# A function of the number of features, or a module to copy.
Network = Callable[[int], nn.Module] | nn.Module
# Arms that go through a network at once.
ROWS_PER_PASS = 4096


class MLP(nn.Module):
    """A ReLU network from `[n, dim]` to `[n, 1]`; `hidden` lists the widths of its hidden layers."""

    def __init__(self, dim: int, hidden: int | Sequence[int] = (100,)) -> None:
        super().__init__()
        widths = hidden if isinstance(hidden, Sequence) and not isinstance(hidden, str) else [hidden]
        sizes = [whole("dim", dim), *(whole("each width in hidden", width) for width in widths)]
        # Weights, their gradients and the optimiser's two moments; and one pass's activations.
        floats = 4 * sum(left * right for left, right in pairwise(sizes)) + ROWS_PER_PASS * sum(sizes)
        require_memory(4 * floats, "this network", "lower the widths in hidden")
        layers = [layer for shape in pairwise(sizes) for layer in (nn.Linear(*shape), nn.ReLU())]
        self.layers = nn.Sequential(*layers, nn.Linear(sizes[-1], 1))

    def forward(self, arms: Tensor) -> Tensor:
        return self.layers(arms)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generator that modules draw from (weights, dropout), and put it back after."""
    on_cpu = device.type == "cpu"
    with torch.random.fork_rng([] if on_cpu else [device], device_type=device.type):
        state = torch.Generator(device).manual_seed(seed).get_state()
        if on_cpu:
            torch.set_rng_state(state)
        else:
            torch.get_device_module(device).set_rng_state(state, device)
        yield


def build_network(network: Network, arms: Tensor, seed: int) -> nn.Module:
    """A private float32 instance of `network` for arms `[..., d]`, on their device, in eval mode."""
    if not callable(network):
        raise ValueError(f"network must be an nn.Module, or a function from dim to one, not {network!r}")
    dim, cpu, default_dtype = arms.shape[-1], torch.device("cpu"), torch.get_default_dtype()
    # On the CPU and in float32, so that a seed names the same weights everywhere.
    with seeded(seed, cpu), cpu:
        torch.set_default_dtype(torch.float32)
        try:
            module = copy.deepcopy(network) if isinstance(network, nn.Module) else network(dim)
        finally:
            torch.set_default_dtype(default_dtype)
        if not isinstance(module, nn.Module):
            raise ValueError(f"network({dim}) must return an nn.Module, not a {type(module).__name__}")
        module.to(cpu, torch.float32).eval()
        try:
            module(torch.zeros(2, dim, dtype=torch.float32))  # Also gives lazy layers their weights.
        except RuntimeError as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(f"network must accept arms of shape [n, {dim}], but: {cause}") from error
    return module.to(arms.device)


@torch.no_grad()
def last_layer(network: nn.Module, inputs: Tensor) -> Tensor:
    """`hidden_layer`, without gradients."""
    return hidden_layer(network, inputs)


def hidden_layer(network: nn.Module, inputs: Tensor) -> Tensor:
    """The last hidden layer `[n, h]` for inputs `[n, d]`: what the last `nn.Linear` to run receives.

    A network without such a layer gives its inputs and its output instead.
    """
    received: list[Tensor] = []

    def keep(_: nn.Module, arguments: tuple[Tensor, ...]) -> None:
        if arguments and arguments[0].shape[:1] == inputs.shape[:1]:
            received[:] = arguments[:1]

    with ExitStack() as hooks:
        for layer in network.modules():
            if isinstance(layer, nn.Linear):
                hooks.enter_context(layer.register_forward_pre_hook(keep))
        outputs = network(inputs)
    return torch.cat([part.reshape(len(inputs), -1) for part in received or (inputs, outputs)], -1)
