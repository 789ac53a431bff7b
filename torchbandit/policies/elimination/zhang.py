"""Algorithm 1 of Zhang, Ji and Zhou (2025), reduced to fixed arms as in `split_batches`.

Not checked against its source, of which only the abstract was at hand; docs/reproduction.md lists
what it assumes. The batch lengths are the least certain part.
"""

import math
from bisect import bisect_left
from itertools import accumulate

import torch
from torch import Tensor

from torchbandit.policies.elimination.split_batches import (
    SplitBatchPolicy,
    doubling_stages,
    schedule_ending_at,
)
from torchbandit.policies.parts.allocation import best_among, only
from torchbandit.policies.parts.schedule import max_batches


class Zhang(SplitBatchPolicy):
    """Explores by replaying the arms that a clipped, rarely switching search for width picked."""

    def _set_up(self, delta: float) -> float:
        horizon, (num_arms, dim) = self.horizon, self.arms.shape[-2:]
        log_risk = math.log(dim * horizon) - math.log(delta)
        self.regularization = 10 / horizon
        self.clip = 1 / (200 * max(log_risk, 1))
        self.schedule = schedule_ending_at(_batch_ends(horizon, num_arms, dim), horizon)
        return math.sqrt(50 * (log_risk + math.log(num_arms)))

    def _exploration(self, samples: Tensor) -> Tensor:
        def widest(variances: Tensor) -> tuple[Tensor, Tensor]:
            policy = only(best_among(variances, self.in_play), torch.ones_like(samples), variances.shape[-1])
            return policy, policy * (self.clip / variances).clamp_max(1)

        weights = torch.zeros_like(self.totals.sums)
        for policy, length in doubling_stages(self.arms, weights, self.horizon**-2, samples, widest):
            weights = weights + length[:, None] * policy
        return weights


def _batch_ends(horizon: int, num_arms: int, dim: int) -> list[float]:
    """Lengths a, a sqrt(a / (d min(d, K))), then a sqrt(previous / d), for the least a that reaches T."""

    def ends(first: int) -> list[float]:
        lengths = [first, first * math.sqrt(first / (dim * min(dim, num_arms)))]
        while len(lengths) < max_batches(horizon):
            lengths.append(first * math.sqrt(lengths[-1] / dim))
        return list(accumulate(lengths))

    return ends(bisect_left(range(horizon), float(horizon), key=lambda first: ends(first)[-1]))
