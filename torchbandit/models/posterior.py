"""All that a planner, a status or a report sees of a model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchbandit.models.totals import Totals


@dataclass
class Gaussians:
    """J Gaussian beliefs about C arms: `means + noise * (loadings @ z + sqrt(own) * e)`, z and e standard.

    Shapes: `means`, `own` `[runs, J, C]`; `loadings` `[runs, J, C, rank]`; `noise` `[runs, J, 1]`.
    A model may add each arm's `precisions` of a reward `[runs, J, C]`, and the scale of the next batch's
    `shift` `[runs, J, C or 1]`, both relative to `noise`.
    """

    means: Tensor
    loadings: Tensor
    own: Tensor
    noise: Tensor
    precisions: Tensor | None = None
    shift: Tensor | None = None


@dataclass
class Shifts:
    """How far each batch's rewards lie above those of the `reference` `[runs]`, whose terms all are in.

    Shapes: `sizes`, and the chances that they are `rises`, `[runs, B]`.
    """

    reference: Tensor
    sizes: Tensor
    rises: Tensor


class Posterior(ABC):
    """Beliefs about every arm's mean reward, in standard units: as given, one is `origin + unit * value`.

    Attributes:
        origin, unit: `[runs]`.
        identified: `[runs]` bool. Where False, the results give no scale yet, and all figures are arbitrary.
        ceiling: the highest mean that is possible `[runs]`, if the model knows of one.
        is_local: whether a result tells mostly of arms like its own, as under a kernel.
    """

    origin: Tensor
    unit: Tensor
    identified: Tensor
    ceiling: Tensor | None = None
    is_local: ClassVar[bool] = False

    @abstractmethod
    def __getitem__(self, runs: slice | Tensor) -> "Posterior":
        """The beliefs of some runs."""

    @abstractmethod
    def means(self) -> Tensor:
        """`[runs, K]`."""

    @abstractmethod
    def noise_scale(self) -> Tensor:
        """The standard deviation of one reward, `[runs]`."""

    @abstractmethod
    def interval(self, level: float) -> Tensor:
        """The low and high ends of central credible intervals, `[2, runs, K]`."""

    @abstractmethod
    def draws(
        self, count: int, generator: torch.Generator, width: Tensor | None = None
    ) -> Iterator[tuple[slice, Tensor]]:
        """`count` joint draws of each run in turn, in chunks `[n, m, K]`; `width` `[runs]` times as wide."""

    @abstractmethod
    def chances(self) -> Tensor:
        """The probability of each scenario, `[runs, J]`."""

    @abstractmethod
    def scenarios(self, arms: Tensor) -> Gaussians:
        """A few beliefs of low rank about the `arms` `[runs, C]`, which together stand for this one."""

    def joint(self, arms: Tensor, at: Tensor | None = None) -> Gaussians:
        """One belief of any rank about distinct `arms` `[runs, C]`; by default the likeliest scenario.

        It is to be right for rewards near `at` `[runs]`, or else near the leader's.
        """
        likeliest = torch.arange(len(arms), device=arms.device)[:, None], self.chances().argmax(-1, True)
        parts = vars(self.scenarios(arms))
        return Gaussians(**{name: part[likeliest] for name, part in parts.items() if part is not None})

    def sample(self, arms: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Joint draws of distinct `arms` `[runs, C]`, `[runs, count, C]`."""
        parts = [
            values.take_along_dim(arms[runs, None], -1).flatten()
            for runs, values in self.draws(count, generator)
        ]
        return torch.cat(parts).view(len(arms), count, -1)

    def beside(
        self, arm: int, count: int, generator: torch.Generator
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Of the first run, about `count` draws of some arms at a time `[n, C]`, and of `arm` `[n, 1]`.

        Each arm's are joint with those of `arm`, but need not be with each other.
        """
        values = torch.cat([part[0] for _, part in self[:1].draws(count, generator)])
        yield slice(None), values, values[:, arm, None]

    def shifts(self) -> Shifts | None:
        """None for a model that knows no time."""
        return None

    def as_given(self, values: Tensor) -> Tensor:
        """Rewards `[runs, ...]` in the units in which they came."""
        shape = (-1,) + (1,) * (values.ndim - 1)
        return self.origin.view(shape) + self.unit.view(shape) * values

    def contest(
        self, allowed: Tensor, count: int, generator: torch.Generator, width: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Each arm's chance of being the best of those `allowed`, and its expected shortfall, `[runs, K]`."""
        wins, shortfalls = self.unit.new_zeros(2, *allowed.shape)
        for runs, values in self.draws(count, generator, width):
            shortfalls[runs] -= values.sum(1)
            best, winners = values.masked_fill_(~allowed[runs, None], -math.inf).max(-1)
            shortfalls[runs] += best.sum(1, keepdim=True)
            wins[runs].scatter_add_(-1, winners, torch.ones_like(best))
        return wins / count, shortfalls.clamp_min(0) / count


# From float64 arms `[runs, K, d]` and each batch's totals `[runs, K]`, oldest first and at least one.
Model = Callable[[Tensor, Iterable[Totals]], Posterior]
