"""What a set of rewards leaves behind: per-arm counts, sums and scatter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbandit._state import Stateful
from torchbandit._tensors import as_counts, as_real, as_values, reject, working_dtype

MOST_APART = 16


@dataclass(eq=False)
class Totals(Stateful):
    """Sufficient statistics of the rewards, `[..., K]` each. Pool two of them with `+`.

    Attributes:
        counts: pulls, int64.
        sums: sum of the rewards.
        scatter: sum of squared deviations from the arm's mean, as far as it is known.
        degrees: the degrees of freedom behind `scatter`; below `counts - 1` where results came
            without a spread.
    """

    counts: Tensor
    sums: Tensor
    scatter: Tensor
    degrees: Tensor

    @classmethod
    def of(
        cls,
        counts: Any,
        sums: Any,
        scatter: Any = None,
        degrees: Any = None,
        *,
        shape: Sequence[int] | None = None,
        device: torch.device | None = None,
    ) -> "Totals":
        """Check and convert. `degrees` defaults to `counts - 1` with a scatter, and to 0 without."""
        counts = as_real("counts", counts, device)
        shape, device = counts.shape if shape is None else shape, counts.device
        counts = as_counts("counts", counts, shape, device)
        sums = as_values("sums", sums, shape, device).detach()
        reject("sums", sums, (counts == 0) & (sums != 0), "that arm's count is 0")
        if scatter is None:
            return cls(counts, sums, torch.zeros_like(sums), torch.zeros_like(counts))
        scatter = as_values("scatter", scatter, shape, device).detach()
        reject("scatter", scatter, scatter < 0, "a sum of squares cannot be negative")
        most = (counts - 1).clamp_min(0)
        degrees = most if degrees is None else as_counts("degrees", degrees, shape, device)
        reject("degrees", degrees, degrees > most, "must be less than that arm's count")
        return cls(counts, sums, torch.where(degrees > 0, scatter, 0.0), degrees)

    @classmethod
    def zeros(cls, shape: Sequence[int], device: torch.device) -> "Totals":
        counts = torch.zeros(tuple(shape), dtype=torch.int64, device=device)
        sums = counts.to(working_dtype(device))
        return cls(counts, sums, sums.clone(), counts.clone())

    @property
    def means(self) -> Tensor:
        """Each arm's mean reward `[..., K]`; 0 for an arm without pulls."""
        return self.sums / self.counts.clamp_min(1)

    def __add__(self, other: "Totals") -> "Totals":
        counts = self.counts + other.counts
        # Two groups of one arm add a degree of freedom: the distance between their means.
        harmonic = self.counts.to(self.sums.dtype) * other.counts / counts.clamp_min(1)
        between = harmonic * (self.means - other.means).square()
        return Totals(
            counts,
            self.sums + other.sums,
            self.scatter + other.scatter + between,
            self.degrees + other.degrees + (harmonic > 0),
        )

    def __getitem__(self, index: Any) -> "Totals":
        return Totals(self.counts[index], self.sums[index], self.scatter[index], self.degrees[index])


def of_pulls(arms: Tensor, rewards: Tensor, num_arms: int) -> Totals:
    """The totals `[runs, K]` of single pulls of `arms` `[runs, n]`, which gave `rewards` `[runs, n]`."""

    def by_arm(values: Tensor) -> Tensor:
        return values.new_zeros(len(arms), num_arms).scatter_add_(1, arms, values)

    counts, sums = by_arm(torch.ones_like(arms)), by_arm(rewards)
    deviations = rewards - sums.gather(1, arms) / counts.gather(1, arms)
    return Totals(counts, sums, by_arm(deviations.square()), (counts - 1).clamp_min(0))


def kept_apart(history: list[Totals], batch: Totals) -> list[Totals]:
    """`history`, then `batch`. The oldest are pooled, so memory does not grow with the horizon."""
    return [*history, batch] if len(history) < MOST_APART else [history[0] + history[1], *history[2:], batch]
