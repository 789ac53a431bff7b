"""Coefficients that are near 0 in many instances and large in the others, which no Gaussian expresses."""

import torch
from torch import Tensor

from torchbandit.planners.beliefs import Beliefs, squares

# A coefficient is idle within this part of its root mean square: in 16% of instances, if it is Gaussian.
_IDLE, _LEAST_SHARE = 0.2, 0.3
_LEAST_VARIANCE = 1e-4  # Of the mean square.
_SWEEPS, _DAMPING = 6, 0.5
# A Gaussian understates the chance that an idle-looking coefficient is large, and a planner that is sure of
# it never looks again. So sparsity may add at most this many times the precision that is there.
_MOST_GAIN = 3.0


def idleness(mean_squares: Tensor) -> tuple[Tensor, Tensor]:
    """How often each coefficient is idle, and its mean square then as a part of the usual, `[p]` each.

    `mean_squares` is `[instances, p]`. The share is 0 where a Gaussian would do.
    """
    sizes = mean_squares / mean_squares.mean(0)
    is_idle = sizes < _IDLE**2
    shares = is_idle.to(sizes.dtype).mean(0)
    variances = sizes.where(is_idle, 0.0).sum(0) / is_idle.sum(0).clamp_min(1)
    return shares * (shares > _LEAST_SHARE + len(sizes) ** -0.5), variances


def sparse_evidence(
    coefficients: Beliefs, centre: Tensor, shares: Tensor, idle_variances: Tensor
) -> tuple[Tensor, Tensor]:
    """Counts and sums `[runs, p]` of made-up pulls of each coefficient, which stand for a sparse prior.

    `coefficients` is the posterior under a Gaussian prior with means `centre` `[p]` and mean squares of 1.
    Expectation propagation (Minka, 2001) replaces each of that prior's marginals by a mixture with the same
    mean: an idle part around 0, and the rest. Counts stay at least 0, so that beliefs never widen.
    """
    rest_mean = centre / (1 - shares)
    # As wide as its mean square: a narrow part would let a few pulls settle which coefficients are idle.
    rest_variance = (1 - shares * idle_variances) / (1 - shares)
    log_weights = torch.stack([shares, 1 - shares])[:, None].log()
    means = torch.stack([torch.zeros_like(centre), rest_mean])[:, None]
    variances = torch.stack([idle_variances, rest_variance])[:, None].clamp_min(_LEAST_VARIANCE)
    prior_precision = 1 / (1 - centre.square())

    counts, sums = torch.zeros_like(coefficients.means), torch.zeros_like(coefficients.means)
    for _ in range(_SWEEPS):
        # What all else says about each coefficient, without its own prior.
        now = coefficients.given(counts, sums)
        precision = 1 / squares(now.loadings)
        told = (precision - counts - prior_precision).clamp_min(0)
        lean = now.means * precision - sums - centre * prior_precision

        part_variances = 1 / (told + 1 / variances)
        part_means = part_variances * (lean + means / variances)
        fits = part_means.square() / part_variances - means.square() / variances
        chances = (log_weights + ((part_variances / variances).log() + fits) / 2).softmax(0)
        mean = (chances * part_means).sum(0)
        variance = (chances * (part_variances + (part_means - mean).square())).sum(0)

        gaussian = told + prior_precision
        wanted = (1 / variance - gaussian).clamp_min(0).minimum(_MOST_GAIN * gaussian)
        wanted_sums = mean * (wanted + gaussian) - lean - centre * prior_precision
        counts, sums = counts.lerp(wanted, _DAMPING), sums.lerp(wanted_sums, _DAMPING)
    return counts, sums
