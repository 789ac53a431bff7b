"""Bayesian logistic regression: an effect that all heads share, and each head's own.

The priors' precisions maximise the evidence, by MacKay's updates under the Laplace approximation. So the
model shrinks as much as the noise calls for, from labels without noise to rare clicks.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit._linalg import identity, matvec
from torchbandit.contextual.models.base import Parts, base_logit, by_head, evenly

_NEWTON_STEPS, _LONGEST_STEP = 8, 2.0
# Wider inputs are reduced to this many principal components.
_MOST_FEATURES = 128


class Fit(NamedTuple):
    """`parts` for `logits`; each training row's logit had it been left out `[n]`; covariances `[H, m, m]`."""

    parts: Parts
    left_out: Tensor
    covariance: Tensor


def fit_logistic(inputs: Tensor, heads: Tensor, rewards: Tensor, num_heads: int) -> Fit:
    """For scaled `inputs` `[n, dim]`, `heads` `[n]`, and `rewards` `[n]` in [0, 1]."""
    basis = identity(inputs)
    if inputs.shape[1] > _MOST_FEATURES:
        sample = evenly(inputs, 4096)
        basis = torch.linalg.eigh(sample.mT @ sample).eigenvectors[:, -_MOST_FEATURES:]
    design, base = _design(inputs, basis), base_logit(rewards)
    weights, left_out, covariance = _regress(design, torch.zeros_like(heads), rewards, base.expand_as(rewards), 1)
    if num_heads > 1:
        own, left_out, covariance = _regress(design, heads, rewards, left_out, num_heads)
        weights = weights + own
    slopes = weights[:, 1:] @ basis.mT
    return Fit({"intercepts": base + weights[:, 0], "slopes": slopes, "basis": basis}, left_out, covariance)


def logits(inputs: Tensor, parts: Parts) -> Tensor:
    """`[..., H]`, for scaled `inputs` `[..., dim]`."""
    return inputs @ parts["slopes"].mT + parts["intercepts"]


def logit_variances(inputs: Tensor, fit: Fit) -> Tensor:
    """The posterior variance of each logit, `[n, H]`."""
    design = _design(inputs, fit.parts["basis"])
    return torch.stack([((design @ one) * design).sum(-1) for one in fit.covariance], -1)


def _design(inputs: Tensor, basis: Tensor) -> Tensor:
    return pad(inputs if len(basis) <= _MOST_FEATURES else inputs @ basis, (1, 0), value=1.0)


def _regress(
    design: Tensor, heads: Tensor, rewards: Tensor, offsets: Tensor, num_heads: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Weights `[H, m]` on top of `offsets` `[n]`, the left-out logits `[n]`, and covariances `[H, m, m]`."""
    size, groups = design.shape[1], by_head(heads, num_heads)
    blocks = [(design[rows], rewards[rows], offsets[rows]) for rows in groups]
    weights, precision = design.new_zeros(num_heads, size), design.new_full((size,), size / 4)
    precision[0] = 1.0
    for step in range(_NEWTON_STEPS):
        gradients, curvatures = [], []
        for (x, y, offset), own in zip(blocks, weights, strict=True):
            mean = (offset + x @ own).sigmoid()
            gradients.append((y - mean) @ x)
            curvatures.append((x * (mean * (1 - mean))[:, None]).mT @ x)
        covariance = torch.cholesky_inverse(torch.linalg.cholesky(torch.stack(curvatures) + precision.diag()))
        move = matvec(covariance, torch.stack(gradients) - precision * weights)
        weights = weights + move / (move.norm(dim=-1, keepdim=True) / _LONGEST_STEP).clamp_min(1)
        if step < _NEWTON_STEPS - 1:
            precision = _precision(weights, 1 - precision * covariance.diagonal(0, -2, -1))
    left_out = torch.empty_like(rewards)
    for rows, (x, y, offset), own, spread in zip(groups, blocks, weights, covariance, strict=True):
        logit, variance = offset + x @ own, ((x @ spread) * x).sum(-1)
        mean = logit.sigmoid()
        # One Newton step back from the fit with the row.
        left_out[rows] = logit - variance * (y - mean) / (1 - variance * mean * (1 - mean)).clamp_min(0.05)
    return weights, left_out, covariance


def _precision(weights: Tensor, determined: Tensor) -> Tensor:
    """One for intercepts and one for slopes, `[m]`, each with two imagined weights of an ordinary size."""
    size, squares = weights.shape[1], weights.square()
    precision = ((determined[:, 1:].sum() + 2) / (squares[:, 1:].sum() + 0.5 / size)).repeat(size)
    precision[0] = (determined[:, 0].sum() + 2) / (squares[:, 0].sum() + 0.5)
    return precision
