"""The hierarchical model's posterior, on a grid of its two scales."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchbandit._linalg import matvec, take_arms
from torchbandit._memory import chunks
from torchbandit._random import chi_square, quick_normal
from torchbandit.models.posterior import Gaussians, Posterior

GRID_POINTS = 28
# Tuned with Lookahead: the least chance of small arm effects, the share of large ones among the rest, how
# much wider than a Gaussian's those are taken to be, and the quantile of the linear part's scale.
LEAST_SMALL, LARGE, OUTLIERS, SIGNAL_QUANTILE = 0.35, 0.2, 1.8, 0.75
# Intervals mix this many points of the grid, on a lattice that covers both scales evenly.
_INTERVAL_POINTS, _GOLDEN_RATIO = 34, (1 + math.sqrt(5)) / 2
_CACHE_BYTES = 2**20


@dataclass
class GridPosterior(Posterior):
    """The posterior of each run. G is the number of grid points of one scale.

    Attributes:
        features: standardised, `[runs, K, d]`; `slopes` `[runs, d]` is their change per unit as given.
        counts, rewards: pulls and mean reward per arm, `[runs, K]`.
        degrees: degrees of freedom of the noise, `[runs]`.
        weights, squares: per (tau, s), its probability and its residual sum of squares, `[runs, G * G]`.
        mass, mean_reward, mean_features: per tau, the regression's total weight and centre, `[runs, G, ...]`.
        eigenvalues, eigenvectors, moments: per tau, the centred Gram matrix, and the products of
            rewards and features in its basis, `[runs, G, ...]`.
        tau_squared, ridges: the grids, of tau^2 and of the prior precision of theta, `[runs, G]`.
        span: if features outnumber arms, orthonormal columns `[runs, d, K]` that span them. Then all but
            `slopes` are in its coordinates, with K for d.
    """

    features: Tensor
    slopes: Tensor
    counts: Tensor
    rewards: Tensor
    origin: Tensor
    unit: Tensor
    degrees: Tensor
    identified: Tensor
    weights: Tensor
    squares: Tensor
    mass: Tensor
    mean_reward: Tensor
    mean_features: Tensor
    eigenvalues: Tensor
    eigenvectors: Tensor
    moments: Tensor
    tau_squared: Tensor
    ridges: Tensor
    span: Tensor | None

    def __getitem__(self, runs: slice | Tensor) -> "GridPosterior":
        count = len(self.unit[runs])

        def some(name: str) -> Any:
            values = getattr(self, name)
            if values is not None and name in ("features", "span") and values.stride(0) == 0:
                return values[:1].expand(count, -1, -1)  # Arms that runs share are not copied.
            return values if values is None else values[runs]

        return GridPosterior(**{field.name: some(field.name) for field in fields(self)})

    def of_arms(self, arms: Tensor) -> "GridPosterior":
        """The same posterior, about the `arms` `[runs, C]` only."""
        counts, rewards = self.counts.gather(-1, arms), self.rewards.gather(-1, arms)
        return replace(self, features=take_arms(self.features, arms), counts=counts, rewards=rewards)

    def grid(self) -> tuple[Tensor, Tensor]:
        """The weights `[runs, G, G, 1]`, and the variances of theta in each eigenbasis `[runs, G, G, d]`."""
        variances = 1 / (self.eigenvalues[:, :, None] + self.ridges[:, None, :, None])
        return self.weights.view(*variances.shape[:-1], 1), variances

    def means(self) -> Tensor:
        weights, variances = self.grid()
        chances = weights.sum((-2, -1))
        thetas = matvec(self.eigenvectors, (weights * variances).sum(-2) * self.moments)
        intercepts = chances * self.mean_reward - (self.mean_features * thetas).sum(-1)
        means = self.rewards.clone()
        for level in range(GRID_POINTS):
            linear = matvec(self.features, thetas[:, level]) + intercepts[:, level, None]
            pull = linear - chances[:, level, None] * self.rewards
            means += pull / (1 + self.counts * self.tau_squared[:, level, None])
        return means

    def noise_scale(self) -> Tensor:
        return ((self.weights * (self.squares / self.degrees[:, None]).log()).sum(-1) / 2).exp()

    def interval(self, level: float) -> Tensor:
        runs, num_arms, dim = self.features.shape
        ends = self.rewards.new_empty(2, runs, num_arms)
        steps = torch.arange(_INTERVAL_POINTS, dtype=ends.dtype, device=ends.device) + 0.5
        arms = torch.arange(num_arms, device=ends.device).expand(runs, -1)
        arm_bytes = 8 * _INTERVAL_POINTS * (dim + 1)
        for some_runs in chunks(runs, arm_bytes * (num_arms + dim)):
            posterior = self[some_runs]
            points = posterior.points_at(steps / _INTERVAL_POINTS, (steps * _GOLDEN_RATIO).frac())
            for some_arms in chunks(num_arms, arm_bytes):
                parts = posterior.of_arms(arms[some_runs, some_arms]).gaussians(points)
                scales = parts.noise * (parts.loadings.square().sum(-1) + parts.own).sqrt()
                for end, sign in zip(ends, (1, -1), strict=True):
                    low = _low_quantile(sign * parts.means, scales, posterior.degrees, (1 - level) / 2)
                    end[some_runs, some_arms] = sign * low
        return ends

    def draws(
        self, count: int, generator: torch.Generator, width: Tensor | None = None
    ) -> Iterator[tuple[slice, Tensor]]:
        posterior = self if width is None else replace(self, squares=self.squares * width[:, None].square())
        (runs, num_arms), dim = self.rewards.shape, self.slopes.shape[-1]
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
                if part.span is not None:  # The draws are then those of the given coordinates.
                    shared = torch.cat([shared[..., :-1] @ part.span, shared[..., -1:]], -1)
                separate = quick_normal((*shape, num_arms), like, generator)
                yield some_runs, part.draw(points, noise, shared, separate)

    def chances(self) -> Tensor:
        """Of no or small arm effects, of likely ones and of large ones."""
        small = self.weights[:, :GRID_POINTS].sum(-1, keepdim=True).clamp(LEAST_SMALL, 1 - 1e-6)
        return torch.cat([small, (1 - LARGE) * (1 - small), LARGE * (1 - small)], -1)

    def scenarios(self, arms: Tensor) -> Gaussians:
        part, chances = self.of_arms(arms), self.chances()
        middles = chances.cumsum(-1) - chances / 2
        beliefs = part.gaussians(self.points_at(middles, torch.full_like(chances, SIGNAL_QUANTILE)))
        beliefs.noise = beliefs.noise * (1 + 3 / self.degrees)[:, None, None]  # To stand in for Student's t.
        established = 1 - self.weights[:, :GRID_POINTS].sum(-1, keepdim=True)
        widening, own = OUTLIERS ** (2 * established**4), beliefs.own[:, -1]
        beliefs.own[:, -1] = widening * own / (1 + (widening - 1) * part.counts * own)
        return beliefs

    def points_at(self, of_tau: Tensor, of_s: Tensor) -> Tensor:
        """The grid points `[runs, J]` at these quantiles of tau, and of s given tau, `[J]` or `[runs, J]`."""
        running = self.weights.unflatten(-1, (GRID_POINTS, GRID_POINTS)).cumsum(-1)
        level = (running[:, None, :-1, -1].cumsum(-1) <= of_tau[..., None]).sum(-1)
        given = running.take_along_dim(level[..., None], 1)
        return level * GRID_POINTS + (given[..., :-1] <= of_s[..., None] * given[..., -1:]).sum(-1)

    def noise(self, points: Tensor) -> Tensor:
        """The estimate of the noise scale at grid `points`, `[runs, J]`."""
        return (self.squares.gather(-1, points) / self.degrees[:, None]).sqrt()

    def gaussians(self, points: Tensor) -> Gaussians:
        """The posterior of the arms at each of the grid `points` `[runs, J]`."""
        at, basis, variances = self._at(points)
        centred = self.features[:, None] - self.mean_features[at][:, :, None]
        rotated = centred @ basis
        linear = matvec(rotated, variances * self.moments[at]) + self.mean_reward[at][..., None]
        intercept = self.mass[at].rsqrt()[..., None, None].expand(*linear.shape, 1)
        loadings = torch.cat([rotated * variances.sqrt()[:, :, None], intercept], -1)
        means, pooling, own = self._shrink(linear, at)
        return Gaussians(means, loadings * pooling[..., None], own, noise=self.noise(points)[..., None])

    def draw(self, points: Tensor, noise: Tensor, shared: Tensor, separate: Tensor) -> Tensor:
        """Draws `[runs, J, K]` at `points` and `noise` `[runs, J]`, from standard normals.

        `shared` is `[runs, J, d + 1]` and `separate` is `[runs, J, K]`.
        """
        at, basis, variances = self._at(points)
        shared = shared * noise[..., None]
        # The symmetric root, since the signs of eigenvectors are arbitrary.
        deviation = variances.sqrt() * (shared[..., :-1, None] * basis).sum(-2)
        theta = (basis * (variances * self.moments[at] + deviation)[..., None, :]).sum(-1)
        intercept = self.mean_reward[at] + shared[..., -1] * self.mass[at].rsqrt()
        intercept = intercept - (self.mean_features[at] * theta).sum(-1)
        means, _, own = self._shrink(torch.baddbmm(intercept[..., None], theta, self.features.mT), at)
        return means.addcmul_(own.sqrt_().mul_(noise[..., None]), separate)

    def _at(self, points: Tensor) -> tuple[tuple[Tensor, Tensor], Tensor, Tensor]:
        """The index of each point's tau, its eigenbasis, and the variances of theta in that basis."""
        runs = torch.arange(len(points), device=points.device)[:, None]
        at = (runs, points // GRID_POINTS)
        ridges = self.ridges[runs, points % GRID_POINTS]
        return at, self.eigenvectors[at], 1 / (self.eigenvalues[at] + ridges[..., None])

    def _shrink(self, linear: Tensor, at: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Given the linear part: each arm's mean, the weight of that part in it, and its variance."""
        tau_squared = self.tau_squared[at][..., None]
        pooling = (self.counts[:, None] * tau_squared).add_(1).reciprocal_()
        return self.rewards[:, None].lerp(linear, pooling), pooling, pooling * tau_squared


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
