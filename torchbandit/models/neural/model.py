"""A network as the model of one run's mean rewards."""

import warnings
from collections.abc import Iterator
from copy import deepcopy
from itertools import repeat
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor
from torch.func import functional_call, grad, vmap
from torch.nn.functional import pad

from torchbandit._memory import chunks
from torchbandit._options import number, positive, whole
from torchbandit._random import derive_seed
from torchbandit._state import Stateful
from torchbandit._tensors import as_arms, in_working_dtype
from torchbandit.models.neural.networks import MLP, ROWS_PER_PASS, Network, build_network, last_layer, seeded
from torchbandit.models.totals import Totals

if TYPE_CHECKING:
    from torchbandit.models.neural.training import Minibatch

STEPS, LEARNING_RATE, WEIGHT_DECAY = 100, 0.03, 10.0
MINIBATCH_ARMS = 512
# The error that a fit may leave at an arm, in standard units. Pulls that pin an arm's mean down more
# finely add little weight; or else the most pulled arm would drown all the others.
FIT_TOLERANCE = 0.03
# A fit has diverged if it multiplies the loss by this much, and by as much exceeds a constant's.
_DIVERGED = 10


class NeuralModel(Stateful):
    """Fits a network to each arm's mean reward, so that a fit costs the same after any number of pulls.

    The network works in standard units: each feature has mean 0 and variance 1 over the arms, and
    so do the mean rewards of the arms pulled. Each fit starts from the last one's weights.

    Args:
        arms: `[K, d]`.
        network: a function from d to an `nn.Module`, or a module to copy. It maps `[n, d]` to
            `[n]` or `[n, 1]`.
        steps: gradient steps in a fit.
        learning_rate: Adam's largest step size.
        weight_decay: the precision of a Gaussian prior on each weight.

    Attributes:
        offset, scale: a reward is `offset + scale *` its value in standard units.
        noise: the estimated standard deviation of a reward, in standard units.
    """

    unsaved: ClassVar[tuple[str, ...]] = ("arms",)

    def __init__(
        self,
        arms: Any,
        *,
        seed: int = 0,
        network: Network = MLP,
        steps: int = STEPS,
        learning_rate: float = LEARNING_RATE,
        weight_decay: float = WEIGHT_DECAY,
    ) -> None:
        self.arms = in_working_dtype(as_arms(arms).detach())
        if self.arms.ndim != 2:
            raise ValueError(f"a NeuralModel serves one run: pass arms [K, d], not {[*self.arms.shape]}")
        self.steps = whole("steps", steps, 1, 10**7)
        self.learning_rate = positive("learning_rate", learning_rate, 1e30)
        self.weight_decay = number("weight_decay", weight_decay, 0, 1e30)
        self.seed, self.fits = derive_seed(seed, "fit"), 0
        self.offset, self.scale, self.noise = 0.0, 1.0, 1.0
        spread, self.center = torch.std_mean(self.arms, 0, correction=0)
        self.spread = spread.where(_exceeds_rounding(spread, self.center), torch.inf)
        self.network = build_network(network, self.arms, derive_seed(seed, "network"))
        self._check_network()

    @property
    def num_weights(self) -> int:
        """P, the number of weights that are trained."""
        return sum(weights.numel() for weights in self._weights().values())

    def fit(self, totals: Totals) -> Tensor:
        """Train on `totals` `[K]`. Returns the weighted mean squared error left, in standard units."""
        from torchbandit.models.neural.training import train

        if totals.counts.shape != self.arms.shape[:1] or not totals.counts.any():
            raise ValueError(f"totals must have shape [{len(self.arms)}] and at least one pull")
        pulled = totals.counts.nonzero()[:, 0]
        self._choose_units(totals[pulled])
        targets = (totals.means[pulled] - self.offset) / self.scale
        precision = 1 / (self.noise**2 / totals.counts[pulled].to(targets.dtype) + FIT_TOLERANCE**2)
        weights = precision / precision.sum()

        def loss() -> Tensor:
            return weights @ (self.outputs(pulled) - targets).square()

        before, start = loss(), deepcopy(self.network.state_dict())
        with seeded(derive_seed(self.seed, self.fits), self.arms.device):
            train(
                self.network,
                self._minibatches(pulled, targets.float(), weights.float()),
                steps=self.steps,
                learning_rate=self.learning_rate,
                weight_decay=self.weight_decay / float(precision.sum()),
                device=self.arms.device,
            )
        after = loss()
        if not after <= _DIVERGED * before.clamp_min(1):
            self.network.load_state_dict(start)
            raise ValueError(
                f"the network's fit diverged, from a loss of {float(before):.3g} to {float(after):.3g}; "
                f"lower learning_rate, now {self.learning_rate:g}"
            )
        self.fits += 1
        return after

    def means(self) -> Tensor:
        """Each arm's predicted mean reward, `[K]`."""
        return self.offset + self.scale * self.outputs()

    @torch.no_grad()
    def outputs(self, index: Tensor | None = None) -> Tensor:
        """The predictions `[n]` in standard units, for the arms `index` `[n]` or for all."""
        parts = [self.network(inputs).reshape(-1) for _, inputs in self._inputs(index, ROWS_PER_PASS)]
        return torch.cat(parts).to(self.arms.dtype)

    def hidden(self, index: Tensor | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        """In chunks: some of the arms `index` `[n]`, and their last hidden layer with a 1, `[n, h + 1]`."""
        for some, inputs in self._inputs(index, ROWS_PER_PASS):
            yield some, pad(last_layer(self.network, inputs).to(self.arms.dtype), (0, 1), value=1.0)

    def gradients(self, index: Tensor | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        """In chunks: some of the arms `index` `[n]`, and their outputs' gradients in the weights `[n, P]`."""

        def output(weights: dict[str, Tensor], arm: Tensor) -> Tensor:
            return functional_call(self.network, weights, arm[None]).sum()

        weights = self._weights()
        for some, inputs in self._inputs(index, next(chunks(ROWS_PER_PASS, 16 * self.num_weights)).stop):
            try:
                with warnings.catch_warnings():  # vmap loops over layers such as attention, and says so.
                    warnings.filterwarnings("ignore", "There is a performance drop")
                    parts = vmap(grad(output), (None, 0))(weights, inputs)
            except RuntimeError:  # vmap cannot follow a network that branches on its input.
                each = [grad(output)(weights, arm) for arm in inputs]
                parts = {name: torch.stack([one[name] for one in each]) for name in weights}
            yield some, torch.cat([part.reshape(len(some), -1) for part in parts.values()], -1).to(self.arms)

    def _weights(self) -> dict[str, Tensor]:
        return {
            name: value.detach() for name, value in self.network.named_parameters() if value.requires_grad
        }

    def _inputs(self, index: Tensor | None, rows: int) -> Iterator[tuple[Tensor, Tensor]]:
        index = torch.arange(len(self.arms), device=self.arms.device) if index is None else index
        return ((some, self._standardised(some)) for some in index.split(rows))

    def _standardised(self, index: Tensor) -> Tensor:
        return ((self.arms[index] - self.center) / self.spread).float()

    def _minibatches(self, pulled: Tensor, targets: Tensor, weights: Tensor) -> Iterator["Minibatch"]:
        if 1 < len(pulled) <= MINIBATCH_ARMS:
            yield from repeat((self._standardised(pulled), targets, weights))
        # Too many arms for one minibatch; or a single one, which batch normalisation would refuse.
        ladder = weights.cumsum(0, dtype=self.arms.dtype)
        even = weights.new_full((MINIBATCH_ARMS,), 1 / MINIBATCH_ARMS)
        while True:
            drawn = torch.searchsorted(ladder, ladder[-1] * torch.rand_like(even, dtype=ladder.dtype))
            yield self._standardised(pulled[drawn]), targets[drawn], even

    def _choose_units(self, pulled: Totals) -> None:
        spread, offset = torch.std_mean(pulled.means, correction=0)
        # One more degree of freedom, and the only one before any scatter: the means' spread as all noise.
        guess = spread.square() / (pulled.counts - pulled.degrees).to(spread.dtype).reciprocal().mean()
        variance = (pulled.scatter.sum() + guess) / (pulled.degrees.sum() + 1)
        scale = (spread.square() + variance / pulled.counts.sum()).sqrt()
        self.offset = float(offset)
        if _exceeds_rounding(scale, offset):
            self.scale, self.noise = float(scale), float(variance.sqrt() / scale)
        else:
            self.scale, self.noise = abs(self.offset) or 1.0, 1.0

    def _check_network(self) -> None:
        with torch.no_grad():
            outputs = self.network(self.arms.new_zeros(3, self.arms.shape[-1], dtype=torch.float32))
        if not isinstance(outputs, Tensor) or outputs.shape not in ((3,), (3, 1)):
            found = [*outputs.shape] if isinstance(outputs, Tensor) else f"a {type(outputs).__name__}"
            raise ValueError(f"network must map [n, d] to [n] or [n, 1], but for n = 3 it gave {found}")
        if not self.num_weights:
            raise ValueError("network has no weights to train; for a fixed module use FrozenFeatures")
        if not self.outputs().isfinite().all():
            raise ValueError("network must give finite outputs on standardised arms, which can be negative")


def _exceeds_rounding(spread: Tensor, center: Tensor) -> Tensor:
    return spread > 16 * torch.finfo(spread.dtype).eps * center.abs()
