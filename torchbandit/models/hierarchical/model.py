"""A Bayesian model of mean rewards: linear in the features, plus an effect per arm."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchbandit._linalg import matvec
from torchbandit._memory import chunks, require_memory
from torchbandit._options import positive, whole
from torchbandit._random import chi_square, normal
from torchbandit._tensors import as_arms, as_values, in_working_dtype
from torchbandit.models.hierarchical.fit import Fit, fit
from torchbandit.models.totals import Totals

DRAWS = 2000
MOST_DRAWS = 10**8
# Intervals mix this many points of the grid, on a lattice that covers both scales evenly.
_INTERVAL_POINTS, _GOLDEN_RATIO = 34, (1 + math.sqrt(5)) / 2
_CACHE_BYTES = 2**20


class HierarchicalGaussian:
    """The posterior of every arm's mean, with the noise and both effects' scales learned from `totals`.

    Time is O(K d^2) and memory is linear in K. Nothing depends on the units or origins of the rewards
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
        self._fit = fit(arms, totals) if self._leading else fit(arms[None], totals[None])
        self.identified = self._outward(self._fit.identified)

    @cached_property
    def means(self) -> Tensor:
        """Each arm's posterior mean, `[..., K]`."""
        return self._as_given(self._fit.means())

    @property
    def noise_scale(self) -> Tensor:
        """The estimated standard deviation of one reward, `[...]`."""
        posterior = self._fit
        log_variance = (posterior.weights * (posterior.squares / posterior.degrees[:, None]).log()).sum(-1)
        return self._outward(posterior.unit * (log_variance / 2).exp())

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The ends of each arm's central credible interval, `[..., K]` each."""
        if positive("level", level, 1) == 1:
            raise ValueError("level must be below 1, such as 0.9")
        runs, num_arms, dim = self._fit.features.shape
        ends = self._fit.rewards.new_empty(2, runs, num_arms)
        steps = torch.arange(_INTERVAL_POINTS, dtype=ends.dtype, device=ends.device) + 0.5
        arms = torch.arange(num_arms, device=ends.device).expand(runs, -1)
        arm_bytes = 8 * _INTERVAL_POINTS * (dim + 1)
        for some_runs in chunks(runs, arm_bytes * (num_arms + dim)):
            posterior = self._fit[some_runs]
            points = posterior.points_at(steps / _INTERVAL_POINTS, (steps * _GOLDEN_RATIO).frac())
            for some_arms in chunks(num_arms, arm_bytes):
                parts = posterior.of_arms(arms[some_runs, some_arms]).gaussians(points)
                scales = parts.noise * (parts.loadings.square().sum(-1) + parts.own).sqrt()
                for end, sign in zip(ends, (1, -1), strict=True):
                    low = _low_quantile(sign * parts.means, scales, posterior.degrees, (1 - level) / 2)
                    end[some_runs, some_arms] = sign * low
        return self._as_given(ends[0]), self._as_given(ends[1])

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Joint draws of all means, `[..., count, K]`."""
        runs, num_arms = self._fit.rewards.shape
        count = whole("count", count)
        require_memory(16 * runs * count * num_arms, f"{count:,} draws", "lower count")
        sample = self._fit.rewards.new_empty(runs, count, num_arms)
        for some_runs, some_draws, values in draw_in_chunks(self._fit, count, generator):
            sample[some_runs, some_draws] = values
        return self._as_given(sample)

    def probability_best(self, generator: torch.Generator, draws: int = DRAWS, mask: Any = None) -> Tensor:
        """Each arm's chance of having the highest mean among those in `mask`, `[..., K]`."""
        draws = whole("draws", draws, 1, MOST_DRAWS)
        return self._outward(best_shares(self._fit, self._allowed(mask), draws, generator))

    def expected_shortfall(self, generator: torch.Generator, draws: int = DRAWS, mask: Any = None) -> Tensor:
        """The expected loss per pull of settling now on the highest posterior mean in `mask`, `[...]`."""
        draws, barred = whole("draws", draws, 1, MOST_DRAWS), ~self._allowed(mask)
        leader = self.means.view(barred.shape).masked_fill(barred, -math.inf).argmax(-1)
        total = torch.zeros_like(self._fit.unit)
        for runs, _, values in draw_in_chunks(self._fit, draws, generator):
            chosen = values.take_along_dim(leader[runs, None, None], -1)[..., 0]
            total[runs] += (values.masked_fill_(barred[runs, None], -math.inf).amax(-1) - chosen).sum(-1)
        return self._outward(self._fit.unit * total / draws)

    def effects(self) -> tuple[Tensor, Tensor]:
        """Posterior mean and standard deviation of the reward per unit of each column, `[..., d]` each."""
        posterior = self._fit
        weights, variances = posterior.grid()
        thetas = (variances * posterior.moments[:, :, None]) @ posterior.eigenvectors.mT
        mean = (weights * thetas).sum((1, 2))
        noise = (posterior.squares / (posterior.degrees[:, None] - 2).clamp_min(1)).view_as(weights)
        within = matvec(posterior.eigenvectors.square(), (weights * noise * variances).sum(-2)).sum(1)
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
        shape = (-1,) + (1,) * (values.ndim - 1)
        return self._outward(self._fit.origin.view(shape) + self._fit.unit.view(shape) * values)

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


def draw_in_chunks(
    posterior: Fit, count: int, generator: torch.Generator
) -> Iterator[tuple[slice, slice, Tensor]]:
    """`count` draws per run in standard units: slices of runs and of draws, with their values."""
    runs, num_arms, dim = posterior.features.shape
    draw_bytes = 8 * (num_arms + dim * dim)
    for some_runs in chunks(runs, count * draw_bytes, _CACHE_BYTES):
        part = posterior[some_runs]
        like = part.rewards
        for some_draws in chunks(count, draw_bytes, max(_CACHE_BYTES, 16 * draw_bytes)):
            shape = (len(like), some_draws.stop - some_draws.start)
            points = part.points_at(
                *torch.rand((2, *shape), generator=generator, dtype=like.dtype, device=like.device)
            )
            degrees = part.degrees[:, None].expand(shape)
            noise = part.noise(points) * (degrees / chi_square(degrees, generator)).sqrt()
            shared = quick_normal((*shape, dim + 1), like, generator)
            separate = quick_normal((*shape, num_arms), like, generator)
            yield some_runs, some_draws, part.draw(points, noise, shared, separate)


def best_shares(posterior: Fit, allowed: Tensor, draws: int, generator: torch.Generator) -> Tensor:
    """The share of `draws` in which each `allowed` arm is the best of them, `[runs, K]`."""
    wins = torch.zeros_like(posterior.rewards)
    for runs, _, values in draw_in_chunks(posterior, draws, generator):
        winners = values.masked_fill_(~allowed[runs, None], -math.inf).argmax(-1)
        wins[runs].scatter_add_(-1, winners, torch.ones_like(values[..., 0]))
    return wins / draws


def quick_normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    """Standard normals like `like`, drawn in float32, which is several times faster."""
    return normal(shape, like.new_empty(0, dtype=torch.float32), generator).to(like.dtype)


def _low_quantile(centres: Tensor, scales: Tensor, degrees: Tensor, chance: float) -> Tensor:
    """The quantile `[runs, C]` at `chance` < 1/2 of an equal mixture of Student's t, `[runs, J, C]`.

    Torch has no t distribution function; Wallace's (1959) map to a normal stands in for it.
    """
    degrees = degrees[:, None, None]
    factor = (8 * degrees + 1) / (8 * degrees + 3) * degrees.sqrt()
    scales = scales * degrees.sqrt()
    score = torch.special.ndtri(degrees.new_tensor(chance))
    each = centres - scales * (score / factor).square().expm1().sqrt()
    low, high = each.amin(1, keepdim=True), each.amax(1, keepdim=True)
    for _ in range(14):
        middle = (low + high) / 2
        t = (middle - centres) / scales
        below = (
            torch.special.ndtr(t.square().log1p_().sqrt_().copysign_(t).mul_(factor)).mean(1, True) < chance
        )
        low, high = middle.where(below, low), high.where(below, middle)
    return ((low + high) / 2)[:, 0]
