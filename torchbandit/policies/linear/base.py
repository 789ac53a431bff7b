"""What the linear baselines share: a ridge estimate from all rounds so far, and its radius."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchbandit._options import number, positive
from torchbandit.models.ridge import Ridge
from torchbandit.policies.base import Policy
from torchbandit.policies.parts.allocation import best_among
from torchbandit.policies.parts.confidence import pooled_ridge
from torchbandit.policies.parts.schedule import Schedule


class RidgePolicy(Policy):
    """A policy that recommends the arm in play with the best ridge estimate from all rewards."""

    def __init__(
        self, arms: Any, horizon: int, *, seed: int, regularization: float, noise_scale: float
    ) -> None:
        super().__init__(arms, horizon, seed=seed)
        self.regularization = positive("regularization", regularization)
        self.noise_scale = number("noise_scale", noise_scale, 0)

    def recommend(self) -> Tensor:
        return best_among(self._estimate().means(), self.in_play)

    def _estimate(self) -> Ridge:
        return pooled_ridge(self, self.regularization)

    def _confidence_radius(self, log_det: Tensor, delta: float, theta_bound: float) -> Tensor:
        """From log det V, the radius of the ellipsoid of Abbasi-Yadkori, Pal and Szepesvari (2011)."""
        least = -2 * math.log(delta)
        spread = (log_det + (least - self.arms.shape[-1] * math.log(self.regularization))).clamp_min_(least)
        return spread.sqrt_().mul_(self.noise_scale).add_(theta_bound * math.sqrt(self.regularization))


def geometric_schedule(
    horizon: int, batches: int | Sequence[int] | None, growth: float, dim: int
) -> Schedule:
    """Given a number B of batches, the first has d T^(1/B) pulls: enough to see every direction."""
    count = Schedule(horizon, batches).count or 1
    return Schedule(horizon, batches, first=round(dim * horizon ** (1 / count)), growth=growth)
