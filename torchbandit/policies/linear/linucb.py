"""LinUCB with the confidence ellipsoid of OFUL (Abbasi-Yadkori, Pal and Szepesvari, 2011).

Within a batch the estimate and the radius stay fixed, but the widths shrink as pulls are planned,
since they do not depend on the rewards. So a large batch spreads over the arms.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbandit._linalg import take_arms
from torchbandit._options import number
from torchbandit.policies.base import SinglePulls
from torchbandit.policies.linear.base import RidgePolicy, geometric_schedule
from torchbandit.policies.linear.every_round import every_round
from torchbandit.policies.linear.running import RunningBounds
from torchbandit.policies.parts.allocation import growing_blocks
from torchbandit.policies.parts.confidence import failure_chance


class LinUCB(RidgePolicy):
    """Pulls the arm with the highest upper confidence bound.

    Args:
        batches: a number of batches, a list of their sizes, or None to follow `growth`.
        growth: update whenever the rounds so far have grown by this share; 0 is every round.
        regularization: the ridge, lambda.
        delta: the chance that the confidence bound fails; by default 1 / horizon.
        noise_scale: the sub-Gaussian scale of the noise.
        theta_bound: a bound on the norm of theta.
        width_scale: multiplies the confidence radius. Below 1 it gives up the guarantee.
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
        delta: float | None = None,
        noise_scale: float = 1.0,
        theta_bound: float = 1.0,
        width_scale: float = 1.0,
    ) -> None:
        super().__init__(arms, horizon, seed=seed, regularization=regularization, noise_scale=noise_scale)
        self.schedule = geometric_schedule(self.horizon, batches, growth, self.arms.shape[-1])
        self.delta = failure_chance(delta, self.horizon)
        self.theta_bound = number("theta_bound", theta_bound, 0)
        self.width_scale = number("width_scale", width_scale, 0)

    def plan(self) -> Tensor:
        estimate = self._estimate()
        radius = self._radius(estimate.log_det)
        means, variances, whitener = estimate.means(), estimate.widths().square(), estimate.whitener
        counts = torch.zeros_like(self.totals.counts)
        for block in growing_blocks(self.schedule.size(self.rounds, self.batch_index)):
            arm = torch.addcmul(means, radius[:, None], variances.sqrt()).argmax(-1, keepdim=True)
            counts.scatter_add_(-1, arm, block[:, None])
            whitener, explained = _add_pulls(whitener, take_arms(self.arms, arm), block)
            variances = (variances - (explained @ self.arms.mT).squeeze(1).square_()).clamp_min_(0)
        return counts

    def _single_pulls(self) -> SinglePulls | None:
        def choose(estimate: RunningBounds) -> Tensor:
            radius = self._radius(estimate.log_det)
            return estimate.means.addcmul(radius, estimate.variances.sqrt()).max(2, True).indices

        return every_round(self, LinUCB, self.schedule, RunningBounds, choose)

    def _radius(self, log_det: Tensor) -> Tensor:
        """The multiplier of the widths, in the shape of `log_det`. It is noted in `stats`."""
        radius = self._confidence_radius(log_det, self.delta, self.theta_bound).mul_(self.width_scale)
        self.stats["radius"] = radius.view(-1)
        return radius


def _add_pulls(whitener: Tensor, arm: Tensor, pulls: Tensor) -> tuple[Tensor, Tensor]:
    """Add `pulls` `[runs]` of `arm` `[runs, 1, d]` to V, in the square-root form of Sherman-Morrison.

    Returns the new whitener `[runs, d, d]`, and e `[runs, 1, d]` such that V^-1 fell by e^T e.
    """
    whitened = pulls.to(arm.dtype).sqrt()[:, None, None] * (arm @ whitener)
    shrink = (1 + whitened @ whitened.mT).sqrt()
    explained = whitened @ whitener.mT / shrink
    return whitener - explained.mT * (whitened / (1 + shrink)), explained
