"""Linear Thompson sampling, with the exact posterior of a Gaussian linear model."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchbandit._random import normal
from torchbandit.policies.base import SinglePulls
from torchbandit.policies.linear.base import RidgePolicy, geometric_schedule
from torchbandit.policies.linear.every_round import every_round
from torchbandit.policies.linear.running import RunningDraws
from torchbandit.policies.parts.thompson_counts import thompson_counts


class LinTS(RidgePolicy):
    """Each pull goes to the best arm under a draw of theta from the posterior at the batch's start.

    Args:
        batches: a number of batches, a list of their sizes, or None to follow `growth`.
        growth: update whenever the rounds so far have grown by this share; 0 is every round.
        regularization: the noise variance over the prior variance of each entry of theta.
        noise_scale: the standard deviation of a reward.
    """

    def __init__(
        self,
        arms: Any,
        horizon: int,
        *,
        seed: int = 0,
        batches: int | Sequence[int] | None = None,
        growth: float = 0.02,
        regularization: float = 1.0,
        noise_scale: float = 1.0,
    ) -> None:
        super().__init__(arms, horizon, seed=seed, regularization=regularization, noise_scale=noise_scale)
        self.schedule = geometric_schedule(self.horizon, batches, growth, self.arms.shape[-1])

    def plan(self) -> Tensor:
        runs, num_arms, dim = self.arms.shape
        estimate = self._estimate()

        def draw(count: int) -> Tensor:
            errors = normal((runs, count, dim), self.arms, self.generator) @ estimate.whitener.mT
            return (estimate.theta[:, None] + self.noise_scale * errors) @ self.arms.mT

        return thompson_counts(self.schedule.size(self.rounds, self.batch_index), num_arms, draw)

    def _single_pulls(self) -> SinglePulls | None:
        shape = (len(self.arms), self.arms.shape[-1], 1)

        def choose(estimate: RunningDraws) -> Tensor:
            return (
                estimate.draw(normal(shape, self.arms, self.generator), self.noise_scale).max(2, True).indices
            )

        return every_round(self, LinTS, self.schedule, RunningDraws, choose)
