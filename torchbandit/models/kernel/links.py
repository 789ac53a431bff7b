"""From the scale on which effects add to that of the rewards."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)


@dataclass
class Clipped:
    """Rewards that cannot leave `low` to `high`, both in standard units."""

    low: float = -math.inf
    high: float = math.inf

    def __call__(self, values: Tensor) -> Tensor:
        return values.clamp(self.low, self.high)

    def mean(self, centres: Tensor, scales: Tensor) -> Tensor:
        """The mean reward of Gaussian values."""
        means = centres
        for sign, bound in ((1, self.low), (-1, self.high)):
            if math.isfinite(bound):
                score = sign * (bound - centres) / scales
                density = (-score.square() / 2).exp() / math.sqrt(2 * math.pi)
                means = means + sign * scales * (density + score * torch.special.ndtr(score))
        return means.clamp(self.low, self.high)

    def tangent(self, centres: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
        """The height and slope of a line that stands in for the link. Planners heed the ceiling themselves."""
        return centres, torch.ones_like(centres)


@dataclass
class Logistic(Clipped):
    """Rates, whose log odds are `origin + unit * value`."""

    origin: float = 0.0
    unit: float = 1.0

    def __call__(self, values: Tensor) -> Tensor:
        return super().__call__((self.origin + self.unit * values).sigmoid())

    def mean(self, centres: Tensor, scales: Tensor) -> Tensor:
        return super().__call__(self.tangent(centres, scales)[0])

    def tangent(self, centres: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
        rates, slopes = torch.zeros_like(centres), torch.zeros_like(centres)
        for node, weight in zip(_NODES.tolist(), (_WEIGHTS / _WEIGHTS.sum()).tolist(), strict=True):
            odds = self.origin + self.unit * (centres + node * scales)
            rates += weight * odds.sigmoid()
            slopes += weight * odds.sigmoid() * (-odds).sigmoid()
        return rates, self.unit * slopes.clamp_min(1e-30)
