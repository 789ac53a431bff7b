"""What the neural baselines share: a network refitted after every batch, and a schedule."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchbandit._memory import chunks
from torchbandit._options import number
from torchbandit.models.neural.model import LEARNING_RATE, STEPS, WEIGHT_DECAY, NeuralModel
from torchbandit.models.neural.networks import MLP, Network
from torchbandit.models.totals import Totals
from torchbandit.policies.parts.allocation import best_among
from torchbandit.policies.parts.even_start import needs_spread, spread_evenly
from torchbandit.policies.parts.schedule import Schedule
from torchbandit.policies.single_run import SingleRunPolicy


class NeuralPolicy(SingleRunPolicy):
    """Spreads the first pulls evenly, and leaves the later batches to `allocate`.

    Given a runs axis, the constructor returns a plain `Policy`, whose `members[run]` is that run's.

    Args:
        batches: a number of batches, of which the first has sqrt(horizon) pulls, as BLAE's does; a
            list of their sizes; or None to follow `growth`.
        growth: update whenever the rounds so far have grown by this share; 0 is every round.
        network, steps, learning_rate, weight_decay: as in `NeuralModel`.
        width_scale: multiplies the uncertainty that drives exploration; 0 is greedy.
    """

    def __init__(
        self,
        arms: Any,
        horizon: int,
        *,
        seed: int = 0,
        batches: int | Sequence[int] | None = 5,
        growth: float = 0.02,
        network: Network = MLP,
        steps: int = STEPS,
        learning_rate: float = LEARNING_RATE,
        weight_decay: float = WEIGHT_DECAY,
        width_scale: float = 1.0,
    ) -> None:
        super().__init__(arms, horizon, seed=seed)
        self.schedule = Schedule(self.horizon, batches, first=math.isqrt(self.horizon), growth=growth)
        self.width_scale = number("width_scale", width_scale, 0, 1e30)
        self.model = NeuralModel(
            self.arms,
            seed=seed,
            network=network,
            steps=steps,
            learning_rate=learning_rate,
            weight_decay=weight_decay,
        )

    @abstractmethod
    def allocate(self, size: Tensor) -> Tensor:
        """Counts `[K]` that add up to `size`, from the fitted model."""

    def plan(self) -> Tensor:
        size = self.schedule.size(self.rounds, self.batch_index)
        if needs_spread(self.totals.counts, size, self.horizon):
            return spread_evenly(self.totals.counts, size, self.generator)
        return self.allocate(size)

    def update(self, batch: Totals) -> None:
        self.stats["training_loss"] = self.model.fit(self.totals)

    def recommend(self) -> Tensor:
        return best_among(self.model.outputs(), self.in_play)

    def _shortlist(self, scores: Tensor, floats_per_arm: int) -> Tensor:
        """The arms `[m]` with the highest `scores` `[K]`, as many as fit in one chunk of memory."""
        return scores.topk(next(chunks(len(scores), 8 * floats_per_arm)).stop).indices.sort().values
