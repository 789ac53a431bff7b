"""Fit the hierarchical model on a grid of its two scales, in standard units.

Mean of arm i = intercept + x_i . theta + u_i. In units of the noise, u_i has the standard deviation
tau and x . theta has the standard deviation s. The intercept (flat prior) and the noise (flat in its
logarithm) are integrated out. Each tau is one weighted regression, with weights 1 / (tau^2 + 1 / n_i),
and its eigendecomposition serves every s.
"""

import math
from collections.abc import Iterable
from functools import reduce
from operator import add

import torch
from torch import Tensor

from torchbandit._linalg import gram, in_own_span, is_wide, matvec, take_arms
from torchbandit._memory import require_memory
from torchbandit.models.hierarchical.grid import GRID_POINTS, GridPosterior
from torchbandit.models.standard import snap, standardize
from torchbandit.models.totals import Totals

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


def fit(arms: Tensor, batches: Iterable[Totals]) -> GridPosterior:
    """A `Model`. It knows no time, so it pools the batches."""
    totals = reduce(add, batches)
    runs, num_arms, dim = arms.shape
    width = num_arms if is_wide(num_arms, dim) else dim
    require_memory(
        8 * runs * GRID_POINTS * width * (2 * width + 4 * GRID_POINTS),
        f"the model of {runs:,} x {num_arms:,} arms with {dim:,} features",
        "use fewer runs or features",
    )
    features, slopes = standardize(arms)
    # Once standardised, the prior has no preferred direction, so any orthonormal coordinates will do.
    features, span = in_own_span(features)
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
    return GridPosterior(
        features=features,
        slopes=slopes,
        counts=counts,
        rewards=rewards,
        origin=origin,
        unit=unit,
        degrees=degrees,
        identified=identified,
        weights=weights,
        squares=(scatter + residual).flatten(1),
        mass=mass,
        mean_reward=mean_reward,
        mean_features=mean_features,
        eigenvalues=eigenvalues,
        eigenvectors=eigenvectors,
        moments=moments,
        tau_squared=tau_squared,
        ridges=ridges,
        span=span,
    )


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
    scatter = within * snap(variance.sqrt() / unit).square()
    return snap(centred / unit[:, None]), scatter, origin, unit, varied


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
