"""Batch sizes: the grid that needs only log log T batches, and schedules that users choose."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbandit._options import number, whole
from torchbandit._state import Stateful
from torchbandit.policies.parts.allocation import apportion

MOST_PHASES = 10**5
_PLAIN: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}


def phase_size(horizon: int, phase: Tensor) -> Tensor:
    """T^(1 - 2^-l) `[...]`, for phases l `[...]` counted from 1."""
    return horizon ** (1 - 0.5 ** phase.double())


def phase_sizes(horizon: int, count: int) -> list[int]:
    """`count` sizes that add up to `horizon`, and grow as `phase_size` does: as S^(1 - 2^-l), for some S."""
    spare = horizon - count  # Every batch has one pull to begin with.
    powers = 1 - 0.5 ** torch.arange(1, whole("batches", count, 1, MOST_PHASES) + 1, **_PLAIN)
    low, high = 0.0, 2 * math.log(horizon)
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if (middle * powers).exp().sum() < horizon else (low, middle)
    return (1 + apportion((high * powers).expm1() + 1e-9, torch.tensor(spare, device="cpu"))).tolist()


def max_batches(horizon: int) -> int:
    """1 + ceil(log2 log2 T), which is enough such phases to reach T; 1 where it is undefined."""
    return 1 + math.ceil(math.log2(math.log2(max(horizon, 2))))


class Schedule(Stateful):
    """The size of the next batch, from the rounds and batches so far.

    Args:
        batches: a number of batches, whose ends are spaced geometrically after the first; a list
            of sizes that add up to the horizon; or None, to follow `growth`.
        first: the size of the first of a number of batches, if that is less than an equal share.
        growth: a batch adds this share to the rounds so far, and at least one; 0 updates every round.
    """

    def __init__(
        self, horizon: int, batches: int | Sequence[int] | None, *, first: int = 1, growth: float = 0.02
    ) -> None:
        self.horizon = horizon
        self.growth = number("growth", growth, 0)
        self.first = first
        self.sizes: list[int] | None = None
        self.count: int | None = None
        if isinstance(batches, Iterable) and not isinstance(batches, str):
            self.sizes = [whole("each size in batches", size) for size in batches]
            self.count = len(self.sizes)
            if sum(self.sizes) != horizon:
                raise ValueError(
                    f"the sizes in batches add up to {sum(self.sizes):,}, but horizon is {horizon:,}; "
                    "make them equal"
                )
        elif batches is not None:
            self.count = min(whole("batches", batches), horizon)

    def size(self, rounds: Tensor, batch_index: Tensor, offset: float = 0.0) -> Tensor:
        """Pulls in the next batch `[...]`: 0 for a finished run, all that is left in the last batch.

        The ends of a number of batches are geometric in the rounds plus `offset`.
        """
        remaining = (self.horizon - rounds).clamp_min(0)
        so_far = rounds.double()
        if self.count is None:
            return (self.growth * so_far).ceil().clamp(1, self.horizon).long().minimum(remaining)
        left = (self.count - batch_index).clamp_min(1)
        if self.sizes is not None:
            size = rounds.new_tensor(self.sizes)[self.count - left]
        else:
            start, last = so_far + offset, self.horizon + offset
            end = start * (last / start.clamp_min(1)) ** (1 / left.to(so_far.dtype)) - offset
            first = min(self.first, self.horizon // self.count)
            size = torch.where(rounds == 0, first, end.round().long() - rounds)
            size = size.minimum(remaining - left + 1).clamp_min(1)
        return torch.where(left == 1, remaining, size.minimum(remaining))
