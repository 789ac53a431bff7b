"""A Bayesian model of mean rewards: linear in the features, plus an effect per arm."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchbandit._linalg import matvec
from torchbandit._memory import require_memory
from torchbandit._options import positive, whole
from torchbandit._tensors import as_arms, as_values, in_working_dtype
from torchbandit.models.hierarchical.fit import fit
from torchbandit.models.totals import Totals

DRAWS = 2000
MOST_DRAWS = 10**8


class HierarchicalGaussian:
    """The posterior of every arm's mean, with the noise and both effects' scales learned from `totals`.

    Time is O(K d min(K, d)) and memory is linear in K.
    Nothing depends on the units or origins of the rewards
    or of a feature. Constant columns are ignored, so arms without features are `ones(K, 1)`.

    Args:
        arms: `[K, d]` or `[runs, K, d]`.
        totals: the results so far, `[..., K]`.

    Attributes:
        identified: `[...]` bool. False until there are three results that are not all equal; until
            then all figures are finite, but their scale is arbitrary.
    """

    def __init__(self, arms: Any, totals: Totals) -> None:
        arms = in_working_dtype(as_arms(arms).detach())
        self._leading = arms.shape[:-2]
        totals = checked_totals("totals", totals, arms.shape[:-1], arms.device)
        self._fit = fit(arms, [totals]) if self._leading else fit(arms[None], [totals[None]])
        self.identified = self._outward(self._fit.identified)

    @cached_property
    def means(self) -> Tensor:
        """Each arm's posterior mean, `[..., K]`."""
        return self._as_given(self._fit.means())

    @property
    def noise_scale(self) -> Tensor:
        """The estimated standard deviation of one reward, `[...]`."""
        return self._outward(self._fit.unit * self._fit.noise_scale())

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The ends of each arm's central credible interval, `[..., K]` each."""
        if positive("level", level, 1) == 1:
            raise ValueError("level must be below 1, such as 0.9")
        low, high = self._fit.interval(level)
        return self._as_given(low), self._as_given(high)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Joint draws of all means, `[..., count, K]`."""
        runs, num_arms = self._fit.rewards.shape
        count = whole("count", count)
        require_memory(24 * runs * count * num_arms, f"{count:,} draws", "lower count")
        chunks = [values.flatten() for _, values in self._fit.draws(count, generator)]
        return self._as_given(torch.cat(chunks).view(runs, count, num_arms))

    def probability_best(self, generator: torch.Generator, draws: int = DRAWS, mask: Any = None) -> Tensor:
        """Each arm's chance of having the highest mean among those in `mask`, `[..., K]`."""
        draws = whole("draws", draws, 1, MOST_DRAWS)
        return self._outward(self._fit.contest(self._allowed(mask), draws, generator)[0])

    def expected_shortfall(self, generator: torch.Generator, draws: int = DRAWS, mask: Any = None) -> Tensor:
        """The expected loss per pull of settling now on the highest posterior mean in `mask`, `[...]`."""
        draws, allowed = whole("draws", draws, 1, MOST_DRAWS), self._allowed(mask)
        leader = self.means.view(allowed.shape).masked_fill(~allowed, -math.inf).argmax(-1, keepdim=True)
        shortfall = self._fit.contest(allowed, draws, generator)[1].gather(-1, leader)[:, 0]
        return self._outward(self._fit.unit * shortfall)

    def effects(self) -> tuple[Tensor, Tensor]:
        """Posterior mean and standard deviation of the reward per unit of each column, `[..., d]` each."""
        posterior = self._fit
        weights, variances = posterior.grid()
        span = posterior.span
        vectors = posterior.eigenvectors if span is None else span[:, None] @ posterior.eigenvectors
        thetas = (variances * posterior.moments[:, :, None]) @ vectors.mT
        mean = (weights * thetas).sum((1, 2))
        noise = (posterior.squares / (posterior.degrees[:, None] - 2).clamp_min(1)).view_as(weights)
        within = matvec(vectors.square(), (weights * noise * variances).sum(-2)).sum(1)
        if span is not None:  # Outside the span, theta keeps its prior.
            prior = (weights * noise / posterior.ridges[:, None, :, None]).sum((1, 2))
            within += prior * (1 - span.square().sum(-1)).clamp_min(0)
        between = (weights * (thetas - mean[:, None, None]).square()).sum((1, 2))
        factor = posterior.unit[:, None] * posterior.slopes
        return self._outward(factor * mean), self._outward(factor.abs() * (within + between).sqrt())

    def _allowed(self, mask: Any) -> Tensor:
        like = self._fit.rewards
        if mask is None:
            return torch.ones_like(like, dtype=torch.bool)
        shape = (*self._leading, like.shape[-1])
        allowed = as_values("mask", mask, shape, like.device, broadcast=True).reshape(like.shape) != 0
        if not allowed.any(-1).all():
            raise ValueError("mask must allow at least one arm in every run")
        return allowed

    def _as_given(self, values: Tensor) -> Tensor:
        return self._outward(self._fit.as_given(values))

    def _outward(self, values: Tensor) -> Tensor:
        return values if self._leading else values[0]


def checked_totals(name: str, totals: Any, shape: tuple[int, ...], device: torch.device) -> Totals:
    """`totals` with this shape, on this device. Totals `[K]` are shared by all runs."""
    if not isinstance(totals, Totals):
        raise ValueError(f"{name} must be a Totals; make one with tb.models.Totals.of(counts, sums, scatter)")
    if totals.counts.shape == (1, *shape):  # A policy's totals always have a runs axis.
        totals = totals[0]
    parts = (
        as_values(f"{name}.{part}", values, shape, device, broadcast=True)
        for part, values in vars(totals).items()
    )
    return Totals.of(*parts)
