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
    weights, left_out, covariance = _regress(design, heads, rewards, base, num_heads)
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
    design: Tensor, heads: Tensor, rewards: Tensor, base: Tensor, num_heads: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Weights `[H, m]` on top of the logit `base`, the left-out logits `[n]`, and covariances `[H, m, m]`."""
    size, groups = design.shape[1], by_head(heads, num_heads)
    blocks = [(design[rows], rewards[rows]) for rows in groups]
    weights, first = design.new_zeros(num_heads, size), design.new_full((size,), size / 4)
    first[0] = 1.0
    precisions = first, first
    # Each weight that the rows determine hides one row's noise from the residuals.
    fitted, inner = weights.new_zeros(()), (rewards * (1 - rewards)).sum()
    for _ in range(_NEWTON_STEPS):
        gradients, curvatures, squares = [], [], (fitted + 1) * rewards.var(correction=0) + 1e-12
        for (x, y), own in zip(blocks, weights, strict=True):
            mean = (base + x @ own).sigmoid()
            gradients.append((y - mean) @ x)
            curvatures.append((x * (mean * (1 - mean))[:, None]).mT @ x)
            squares = squares + (y - mean).square().sum()
        # The noise's variance over that of a coin with the same mean. It is 1 for rewards of 0 or 1.
        dispersion = squares / (squares + inner)
        curvature = torch.stack(curvatures) / dispersion
        evidence = torch.stack(gradients) / dispersion + matvec(curvature, weights)
        mode, covariance, precisions = _posterior(curvature, evidence, *precisions)
        fitted = (covariance * curvature).sum()
        move = mode - weights
        weights = weights + move / (move.norm(dim=-1, keepdim=True) / _LONGEST_STEP).clamp_min(1)
    left_out = torch.empty_like(rewards)
    for rows, (x, y), own, spread in zip(groups, blocks, weights, covariance, strict=True):
        logit, variance = base + x @ own, ((x @ spread) * x).sum(-1) / dispersion
        mean = logit.sigmoid()
        # One Newton step back from the fit with the row.
        left_out[rows] = logit - variance * (y - mean) / (1 - variance * mean * (1 - mean)).clamp_min(0.05)
    return weights, left_out, covariance


def _posterior(
    curvature: Tensor, evidence: Tensor, of_shared: Tensor, of_own: Tensor
) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
    """Each head's mean `[H, m]` and covariance `[H, m, m]`, and the next priors' precisions, `[m]` each.

    Head h has the log likelihood w . evidence[h] - w . curvature[h] w / 2, where w = shared + own[h]. Both
    parts are fitted at once: fitted first, the shared one would take a policy's good choices for an effect.
    """
    given_shared = _inverse(curvature + of_own.diag())
    kept = given_shared * of_own  # How much of a change in the shared part reaches a head.
    spread = _inverse(of_shared.diag() + (kept.mT @ curvature).sum(0))
    shared = spread @ matvec(kept.mT, evidence).sum(0)
    own = matvec(given_shared, evidence - curvature @ shared)
    undone = given_shared @ curvature
    own_variance = (given_shared + undone @ spread @ undone.mT).diagonal(0, -2, -1)
    precisions = (
        _precision(shared[None], 1 - of_shared * spread.diagonal()[None]),
        _precision(own, 1 - of_own * own_variance),
    )
    return shared + own, given_shared + kept @ spread @ kept.mT, precisions


def _inverse(matrix: Tensor) -> Tensor:
    return torch.cholesky_inverse(torch.linalg.cholesky(matrix))


def _precision(weights: Tensor, determined: Tensor) -> Tensor:
    """One for intercepts and one for slopes, `[m]`, each with two imagined weights of an ordinary size."""
    size, squares = weights.shape[1], weights.square()
    precision = ((determined[:, 1:].sum() + 2) / (squares[:, 1:].sum() + 0.5 / size)).repeat(size)
    precision[0] = (determined[:, 0].sum() + 2) / (squares[:, 0].sum() + 0.5)
    return precision
