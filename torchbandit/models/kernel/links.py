"""From values, on whose scale effects add, to rewards. Tensors are `[J, ...]`, for J sets of scales."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchbandit._memory import chunks

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
# A warp is inverted by a table of so many steps, over this many times the range of the results.
_TABLE, _REACH = 2048, 8
# The share of that range over which its bend grows by a factor of e.
BEND = 0.3


@dataclass
class Link:
    """The identity. Subclasses rise too."""

    def of(self, some: Tensor | slice) -> "Link":
        """Under `some` of the sets of scales."""
        return self

    def rewards(self, values: Tensor) -> Tensor:
        return values

    def values(self, rewards: Tensor) -> Tensor:
        return rewards

    def steepness(self, rewards: Tensor) -> Tensor:
        """The slope of `values`."""
        return torch.ones_like(rewards)

    def line(
        self, centres: Tensor, scales: Tensor, low: float = -math.inf, high: float = math.inf
    ) -> tuple[Tensor, Tensor]:
        """The mean reward of Gaussian values, within `low` and `high`; and the mean slope of `rewards`."""
        nodes, weights = centres.new_tensor(_NODES), centres.new_tensor(_WEIGHTS / _WEIGHTS.sum())
        means, slopes = torch.empty_like(centres), torch.empty_like(centres)
        for part in chunks(centres.shape[-1], 8 * len(nodes) * math.prod(centres.shape[:-1]), 2**20):
            values = torch.addcmul(centres[..., part, None], scales[..., part, None], nodes)
            rewards = self.rewards(values.flatten(-2))
            means[..., part] = rewards.clamp(low, high).view_as(values) @ weights
            slopes[..., part] = self.steepness(rewards).reciprocal().view_as(values) @ weights
        return means.clamp(low, high), slopes


@dataclass
class Logistic(Link):
    """Rates, whose log odds are `origin + unit * value`."""

    origin: float
    unit: float

    def rewards(self, values: Tensor) -> Tensor:
        return (self.origin + self.unit * values).sigmoid()

    def values(self, rewards: Tensor) -> Tensor:
        return (rewards.logit() - self.origin) / self.unit

    def steepness(self, rewards: Tensor) -> Tensor:
        return 1 / (self.unit * rewards * (1 - rewards)).clamp_min(1e-30)


@dataclass
class Warp(Link):
    """Rewards that level off towards `low` and `high`, the ends of the results, which stay in place.

    At those ends, a step in reward takes 1 + `floor` and 1 + `ceiling` `[J, 1]` times as much value.
    """

    low: float
    high: float
    floor: Tensor
    ceiling: Tensor

    def of(self, some: Tensor | slice) -> "Warp":
        part = replace(self, floor=self.floor[some], ceiling=self.ceiling[some])
        part._table = self._table[some]
        return part

    def values(self, rewards: Tensor) -> Tensor:
        place, below, above = self._parts(rewards)
        ends = self.floor - self.ceiling * math.exp(-1 / BEND)
        return self.low + (self.high - self.low) * (place + BEND * (above - below + ends)) / self._length

    def steepness(self, rewards: Tensor) -> Tensor:
        _, below, above = self._parts(rewards)
        return (1 + below + above) / self._length

    def rewards(self, values: Tensor) -> Tensor:
        places = ((values - self.low) / (self.high - self.low) - 0.5) * (_TABLE / _REACH) + _TABLE / 2
        index = places.floor().clamp_(0, _TABLE - 1)
        steps, index = places.sub_(index), index.long()
        return self._table.gather(-1, index).lerp_(self._table[:, 1:].gather(-1, index), steps)

    @cached_property
    def _table(self) -> Tensor:
        steps = torch.linspace(-0.5, 0.5, _TABLE + 1, dtype=self.floor.dtype, device=self.floor.device)
        values = self.low + (self.high - self.low) * (0.5 + _REACH * steps)
        rewards = values.clamp(self.low, self.high).expand(len(self.floor), -1)
        limit = BEND * (self.high - self.low)
        for _ in range(40):  # Newton's method, in steps too short to overshoot far.
            step = (values - self.values(rewards)) / self.steepness(rewards)
            rewards = rewards + step.clamp(-2 * limit, 2 * limit)
            if step.abs().amax() < 1e-9 * limit:
                break
        return rewards

    @property
    def _length(self) -> Tensor:
        return 1 + BEND * (self.floor + self.ceiling) * -math.expm1(-1 / BEND)

    def _parts(self, rewards: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        place = (rewards - self.low) / (self.high - self.low)
        below, above = ((beyond / BEND).clamp_max(60).exp() for beyond in (-place, place - 1))
        return place, self.floor * below, self.ceiling * above
