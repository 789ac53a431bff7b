"""Feature maps turn raw arms into the arms that a linear policy sees."""

import math
from abc import ABC, abstractmethod
from itertools import combinations, combinations_with_replacement

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit._memory import require_memory
from torchbandit._options import number, whole
from torchbandit._random import derive_seed
from torchbandit._state import Stateful
from torchbandit.models.neural.model import LEARNING_RATE, STEPS, WEIGHT_DECAY, NeuralModel
from torchbandit.models.neural.networks import MLP, ROWS_PER_PASS, Network, build_network, last_layer
from torchbandit.models.totals import Totals

# The arms that get a learned feature to themselves, and the optimism, in standard errors, that picks them.
CONTENDERS, _OPTIMISM = 16, 3


class FeatureMap(Stateful, ABC):
    """A fixed map implements `start`; one that learns from rewards also implements `refit`.

    `OnFeatures` works on copies, one per run if the map learns, and saves their attributes.
    """

    @abstractmethod
    def start(self, arms: Tensor, seed: int) -> Tensor:
        """The features `[K, m]` of one run's arms `[K, d]`, float64, before any reward."""

    def refit(self, totals: Totals) -> Tensor | None:
        """After each batch: new features `[K, m]` from all rewards so far `[K]`, or None to keep the old."""
        return None

    def diagnostics(self) -> dict[str, Tensor]:
        """Named figures of the latest refit, `[]` each, for loggers."""
        return {}


class PolynomialFeatures(FeatureMap):
    """1, the features, and all their products of up to `degree` factors, lowest degree first.

    Args:
        interactions_only: leave out the products that repeat a feature, such as squares.
    """

    def __init__(self, degree: int = 2, interactions_only: bool = False) -> None:
        if not isinstance(interactions_only, bool):
            raise ValueError(f"interactions_only must be true or false, not {interactions_only!r}")
        self.degree, self.interactions_only = whole("degree", degree, 1, 20), interactions_only

    def start(self, arms: Tensor, seed: int) -> Tensor:
        num_arms, dim = arms.shape
        degrees = range(1, (min(self.degree, dim) if self.interactions_only else self.degree) + 1)
        terms = 1 + sum(math.comb(dim if self.interactions_only else dim + n - 1, n) for n in degrees)
        require_memory(
            terms * (32 * num_arms + 64 * terms), f"a policy on {terms:,} polynomial terms", "lower degree"
        )
        choose = combinations if self.interactions_only else combinations_with_replacement
        columns = [arms.new_ones(num_arms, 1)]
        for degree in degrees:
            factors = torch.tensor(list(choose(range(dim), degree)), device=arms.device)
            columns.append(math.prod(arms[:, index] for index in factors.mT))  # type: ignore[arg-type]
        return torch.cat(columns, -1)


class FrozenFeatures(FeatureMap):
    """What a module that is never trained makes of the arms as given, followed by a 1.

    Args:
        network: a function from d to an `nn.Module`, or a module to copy. If it maps `[n, d]` to
            `[n, m]`, those are the features. One with a single output gives its last hidden layer.
    """

    unsaved = ("network",)

    def __init__(self, network: Network = MLP) -> None:
        self.network = network

    @torch.no_grad()
    def start(self, arms: Tensor, seed: int) -> Tensor:
        network = build_network(self.network, arms, derive_seed(seed, "network"))
        parts = []
        for inputs in arms.float().split(ROWS_PER_PASS):
            outputs = network(inputs).reshape(len(inputs), -1)
            parts.append(outputs if outputs.shape[-1] > 1 else last_layer(network, inputs))
        return pad(torch.cat(parts), (0, 1), value=1.0)


class LearnedFeatures(FeatureMap):
    """Features of a network that is fitted to the rewards.

    They are a constant, the network's prediction, the leading principal components of its last hidden
    layer, and an indicator for each of the most promising arms, sized by the network's misfit. Without
    those, an arm that the network underrates would never be pulled again.

    All are scaled by the rewards' spread over their noise, so that theta is about as long as the
    noise's standard deviation and a ridge of 1 suits them, whatever the rewards' units.

    Args:
        components: how many principal components to keep, at most.
        growth: refit whenever the rounds so far have grown by this share; 0 is after every batch.
        network, steps, learning_rate, weight_decay: as in `NeuralModel`.
    """

    unsaved = ("network",)

    def __init__(
        self,
        network: Network = MLP,
        *,
        components: int = 12,
        growth: float = 1.0,
        steps: int = STEPS,
        learning_rate: float = LEARNING_RATE,
        weight_decay: float = WEIGHT_DECAY,
    ) -> None:
        self.network = network
        self.components, self.growth = whole("components", components, 0), number("growth", growth, 0)
        self.steps, self.learning_rate, self.weight_decay = steps, learning_rate, weight_decay
        self.fitted_rounds = 0
        self.loss: Tensor | None = None

    def start(self, arms: Tensor, seed: int) -> Tensor:
        self.model = NeuralModel(
            arms,
            seed=seed,
            network=self.network,
            steps=self.steps,
            learning_rate=self.learning_rate,
            weight_decay=self.weight_decay,
        )
        return self._features(Totals.zeros(arms.shape[:1], arms.device))

    def refit(self, totals: Totals) -> Tensor | None:
        rounds = int(totals.counts.sum())
        if rounds < (1 + self.growth) * self.fitted_rounds:
            return None
        self.loss, self.fitted_rounds = self.model.fit(totals), rounds
        return self._features(totals)

    def diagnostics(self) -> dict[str, Tensor]:
        return {} if self.loss is None else {"training_loss": self.loss}

    def _features(self, totals: Totals) -> Tensor:
        model, predictions = self.model, self.model.outputs()
        constant = torch.full_like(predictions, 1 + abs(model.offset) / model.scale)
        columns = [constant, predictions, self._principal_components(), self._indicators(predictions, totals)]
        return torch.column_stack(columns) / model.noise

    def _indicators(self, predictions: Tensor, totals: Totals) -> Tensor:
        """`[K, CONTENDERS]`: the misfit's standard deviation at one arm each, and 0 elsewhere."""
        model, pulled = self.model, totals.counts > 0
        precision = totals.counts.to(predictions.dtype) / model.noise**2
        residuals = (totals.means - model.offset) / model.scale - predictions
        # The variance of the true means around the predictions, by maximum likelihood on a grid.
        grid = torch.logspace(-6, 0, 25, dtype=precision.dtype, device=precision.device)
        variances = grid[:, None] + 1 / precision[pulled]
        misfit = grid[(variances.log() + residuals[pulled].square() / variances).sum(-1).argmin()]
        posterior = 1 / (1 / misfit + precision)
        upper = predictions + posterior * precision * residuals + _OPTIMISM * posterior.sqrt()
        contenders = upper.topk(min(CONTENDERS, len(upper))).indices
        return misfit.sqrt() * (torch.arange(len(upper), device=upper.device)[:, None] == contenders)

    def _principal_components(self) -> Tensor:
        """`[K, components]`, with a mean squared norm of 1 unless all arms look alike."""
        # The layer ends in a 1, so the last row of its second moments is its mean.
        moments = torch.stack([part.mT @ part for _, part in self.model.hidden()]).sum(0)
        moments = moments / moments[-1, -1]
        variances, axes = torch.linalg.eigh(moments - moments[-1].outer(moments[-1]))
        variances, axes = variances.flip(0)[: self.components], axes.flip(1)[:, : self.components]
        # A layer in float32 has rounding errors, which must not pass for features.
        real = variances > 1e-10 * moments.trace()
        axes = torch.where(real, axes / (variances * real).sum().sqrt(), 0.0)
        return torch.cat([(part - moments[-1]) @ axes for _, part in self.model.hidden()])
