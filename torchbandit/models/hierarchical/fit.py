"""The posterior of the hierarchical model on a grid of its two scales, in standard units.

Mean of arm i = intercept + x_i . theta + u_i. In units of the noise, u_i has the standard deviation
tau and x . theta has the standard deviation s. The intercept (flat prior) and the noise (flat in its
logarithm) are integrated out. Each tau is one weighted regression, with weights 1 / (tau^2 + 1 / n_i),
and its eigendecomposition serves every s.
"""

import math
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchbandit._linalg import gram, matvec, take_arms
from torchbandit._memory import require_memory
from torchbandit.models.totals import Totals

GRID_POINTS = 28
LARGEST_SCALE = 600.0
# Stands for no arm effect. Above 0, so that draws break ties between arms with equal features.
NEGLIGIBLE_SCALE = 2.0**-16
# Noise-free rewards count as having this much noise, relative to the spread of the means.
NOISE_FLOOR = 1 / 400
# The prior: the chance of no arm effect, then a centre and a width for the logarithms of the whole
# signal over the noise, and of the arm effect over the linear effect.
LINEAR_CHANCE = 0.3
SIGNAL_PRIOR = (0.0, 1.2)
RATIO_PRIOR = (-0.5, 1.0)


@dataclass
class Gaussians:
    """J Gaussian beliefs about C arms: `means + noise * (loadings @ z + sqrt(own) * e)`, z and e standard.

    Shapes: `means`, `own` `[runs, J, C]`; `loadings` `[runs, J, C, d + 1]`; `noise` `[runs, J, 1]`.
    """

    means: Tensor
    loadings: Tensor
    own: Tensor
    noise: Tensor


@dataclass
class Fit:
    """The posterior of each run. G is the number of grid points of one scale.

    Attributes:
        features: standardised, `[runs, K, d]`; `slopes` `[runs, d]` is their change per unit as given.
        counts, rewards: pulls and mean reward per arm, `[runs, K]`. A reward as given is
            `origin + unit * reward`.
        degrees, identified: degrees of freedom of the noise, and whether they give a scale, `[runs]`.
        weights, squares: per (tau, s), its probability and its residual sum of squares, `[runs, G * G]`.
        mass, mean_reward, mean_features: per tau, the regression's total weight and centre, `[runs, G, ...]`.
        eigenvalues, eigenvectors, moments: per tau, the centred Gram matrix, and the products of
            rewards and features in its basis, `[runs, G, ...]`.
        tau_squared, ridges: the grids, of tau^2 and of the prior precision of theta, `[runs, G]`.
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

    def __getitem__(self, runs: slice | Tensor) -> "Fit":
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        if shared := self.features.stride(0) == 0:  # Arms that runs share are not copied.
            parts["features"] = self.unit
        part = Fit(**{name: values[runs] for name, values in parts.items()})
        return replace(part, features=self.features[:1].expand(len(part.unit), -1, -1)) if shared else part

    def of_arms(self, arms: Tensor) -> "Fit":
        """The same posterior, about the `arms` `[runs, C]` only."""
        counts, rewards = self.counts.gather(-1, arms), self.rewards.gather(-1, arms)
        return replace(self, features=take_arms(self.features, arms), counts=counts, rewards=rewards)

    def grid(self) -> tuple[Tensor, Tensor]:
        """The weights `[runs, G, G, 1]`, and the variances of theta in each eigenbasis `[runs, G, G, d]`."""
        variances = 1 / (self.eigenvalues[:, :, None] + self.ridges[:, None, :, None])
        return self.weights.view(*variances.shape[:-1], 1), variances

    def means(self) -> Tensor:
        """Posterior means, `[runs, K]`."""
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
        return Gaussians(means, loadings * pooling[..., None], own, self.noise(points)[..., None])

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


def fit(arms: Tensor, totals: Totals) -> Fit:
    """The posterior for float64 arms `[runs, K, d]` and totals `[runs, K]`."""
    runs, num_arms, dim = arms.shape
    require_memory(
        8 * runs * GRID_POINTS * dim * (2 * dim + 4 * GRID_POINTS),
        f"the model of {runs:,} x {num_arms:,} arms with {dim:,} features",
        "use fewer runs or features",
    )
    features, slopes = standardize(arms)
    counts = totals.counts.to(arms.dtype)
    rewards, scatter, origin, unit, varied = _standard_rewards(totals)
    pulled = (counts > 0).sum(-1)
    within = totals.degrees.to(arms.dtype).sum(-1)
    degrees = within + pulled - 1
    identified = varied & (degrees >= 2)
    # Without a scale, stand-in results of unit spread keep every figure finite.
    degrees = degrees.clamp_min(2)
    scatter = torch.where(identified, scatter.clamp_min(1e-12), degrees)

    scales, cells = _scale_grid(arms)
    # Means that come without any spread say nothing of single pulls: judge signal against their own noise.
    typical = (counts.clamp_min(1).log().sum(-1) / pulled.clamp_min(1)).exp()
    tau_squared = scales.square() / torch.where(within > 0, 1.0, typical)[:, None]
    varying = (slopes != 0).sum(-1)
    ridges = varying.clamp_min(1)[:, None] / tau_squared

    seen = counts.topk(max(1, int(pulled.max()))).indices
    data = take_arms(features, seen), counts.gather(-1, seen), rewards.gather(-1, seen)
    regressions = [_regress(*data, tau_squared[:, level, None]) for level in range(GRID_POINTS)]
    mass, mean_reward, mean_features, grams, products, total_squares, log_det = (
        torch.stack(part, 1) for part in zip(*regressions, strict=True)
    )
    eigenvalues, eigenvectors = torch.linalg.eigh(grams)
    eigenvalues = eigenvalues.clamp_min(0)
    moments = matvec(eigenvectors.mT, products)

    precisions = eigenvalues[:, :, None] + ridges[:, None, :, None]
    residual = (total_squares[..., None] - (moments.square()[:, :, None] / precisions).sum(-1)).clamp_min(0)
    log_det = log_det[..., None] + (precisions / ridges[:, None, :, None]).log().sum(-1)
    scatter = scatter[:, None, None]
    evidence = -(log_det + degrees[:, None, None] * (residual / scatter).log1p()) / 2
    weights = (evidence + _log_prior(scales, cells, varying > 0)).flatten(1).softmax(-1)
    return Fit(
        *(features, slopes, counts, rewards, origin, unit, degrees, identified),
        *(weights, (scatter + residual).flatten(1), mass, mean_reward, mean_features),
        *(eigenvalues, eigenvectors, moments, tau_squared, ridges),
    )


def standardize(arms: Tensor) -> tuple[Tensor, Tensor]:
    """Columns of mean 0 and variance 1 `[runs, K, d]`, and their factors `[runs, d]`; 0 if constant."""
    if len(arms) > 1 and arms.stride(0) == 0:
        features, slopes = standardize(arms[:1])
        return features.expand_as(arms), slopes.expand(len(arms), -1)
    size = arms.abs().amax(-2, keepdim=True).clamp_min(torch.finfo(arms.dtype).tiny)
    centred = arms / size
    centred -= centred.mean(-2, keepdim=True)
    spread = centred.square().mean(-2, keepdim=True).sqrt()
    factor = torch.where(spread > 64 * torch.finfo(arms.dtype).eps, 1 / spread, 0.0)
    # The first arm well away from the mean fixes the sign, so that a reversed column changes nothing.
    first = (centred.abs() > 0.371 * spread).byte().argmax(-2, keepdim=True)
    factor = factor * centred.gather(-2, first).sign()
    return _snap(centred.mul_(factor)), (factor / size)[:, 0]


def _snap(values: Tensor) -> Tensor:
    """Drop the last digits, through which the units as given would otherwise decide ties."""
    return (values * 2.0**32).round_().div_(2.0**32)


def _standard_rewards(totals: Totals) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Mean rewards `[runs, K]`; then the pooled scatter, origin, unit and whether anything varies."""
    pulled, means = totals.counts > 0, totals.means
    number = pulled.sum(-1).clamp_min(1)
    origin = means.sum(-1) / number
    centred = (means - origin[:, None]) * pulled
    between = centred.square().sum(-1) / number
    within = totals.degrees.to(means.dtype).sum(-1)
    # Two values only, as in 0 0 0 against 1 1 1, are more often luck than an absence of noise.
    middle = (centred.amax(-1, keepdim=True) + centred.amin(-1, keepdim=True)) / 2
    distance = (centred - middle).abs() * pulled
    two_valued = ((distance >= (1 - 1e-6) * distance.amax(-1, keepdim=True)) | ~pulled).all(-1)
    scatter = totals.scatter.sum(-1)
    scatter = torch.where(two_valued & (scatter <= 1e-12 * between), 2 * between, scatter)
    variance = (scatter / within.clamp_min(1)).maximum(NOISE_FLOOR**2 * between)
    unit = (between + variance).sqrt()
    varied = unit > 64 * torch.finfo(means.dtype).eps * origin.abs()
    unit = torch.where(varied, unit, 1.0)
    scatter = within * _snap(variance.sqrt() / unit).square()
    return _snap(centred / unit[:, None]), scatter, origin, unit, varied


def _regress(features: Tensor, counts: Tensor, rewards: Tensor, tau_squared: Tensor) -> tuple[Tensor, ...]:
    """The centred sums of one weighted regression, and its part of the evidence's log determinant."""
    inflation = 1 + counts * tau_squared
    weights = counts / inflation
    mass = weights.sum(-1)
    mass = torch.where(mass > 0, mass, 1.0)
    mean_reward = (weights * rewards).sum(-1) / mass
    mean_features = matvec(features.mT, weights) / mass[:, None]
    features, rewards = features - mean_features[:, None], rewards - mean_reward[:, None]
    return (
        *(mass, mean_reward, mean_features),
        gram(features, weights),
        matvec(features.mT, weights * rewards),
        (weights * rewards.square()).sum(-1),
        inflation.log().sum(-1) + mass.log(),
    )


def _scale_grid(like: Tensor) -> tuple[Tensor, Tensor]:
    """Scales `[G]`, closest together near 1, and the log of the share of the log axis of each `[G - 1]`."""
    steps = torch.linspace(-2, 2, GRID_POINTS - 1, dtype=like.dtype, device=like.device)
    scales = (steps.sinh() * (math.log(LARGEST_SCALE) / math.sinh(2))).exp()
    return torch.cat([scales.new_full((1,), NEGLIGIBLE_SCALE), scales]), steps.cosh().log()


def _log_prior(scales: Tensor, cells: Tensor, has_features: Tensor) -> Tensor:
    """The log prior `[runs, G, G]` of (tau, s). Without features, all signal is arm effect."""

    def log_density(scale: Tensor, centre: float, width: float) -> Tensor:
        # Student's t with 7 degrees of freedom, so that data can overrule it.
        return -4 * (((scale.log() - centre) / width).square() / 7).log1p()

    tau, linear = scales[1:, None], scales[1:]
    alone = (log_density(linear, *SIGNAL_PRIOR) + cells).log_softmax(-1)
    both = log_density(tau.hypot(linear), *SIGNAL_PRIOR) + log_density(tau / linear, *RATIO_PRIOR)
    both = both + cells + cells[:, None]
    prior = scales.new_full((2, GRID_POINTS, GRID_POINTS), -math.inf)
    prior[0, 1:, 0] = alone
    prior[1, 0, 1:] = alone + math.log(LINEAR_CHANCE)
    prior[1, 1:, 1:] = both - both.logsumexp((0, 1)) + math.log(1 - LINEAR_CHANCE)
    return prior[has_features.long()]
