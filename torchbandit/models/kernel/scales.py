"""The model's scales: the most probable by autograd, then a sample around them.

A few results leave the scales open, and the most probable ones alone would be far too sure.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbandit._memory import chunks
from torchbandit._random import make_generator, normal
from torchbandit.models.kernel.covariance import (
    LEAST_OWN,
    NOISE,
    OWN,
    RELEVANCES,
    SHIFT,
    Inputs,
    shared_part,
    variance,
)
from torchbandit.models.kernel.evidence import Evidence

# The centre and width of each scale's logarithm, in standard units. The tails are Student's.
PRIOR = {"linear": (-1.2, 1.0), "smooth": (-0.2, 0.8), "own": (-1.8, 1.0), "noise": (-1.3, 1.0), "shift": (-2.8, 1.0), "roughness": (-0.4, 0.5)}
RELEVANCE_WIDTH = 0.6
WITHOUT_FEATURES = {"own": (0.2, 1.0), "noise": (-0.2, 1.0)}
LARGEST_SHIFT = 1.0
TAILS = 6
# Scales are fitted on at most this many arms, in at most this many steps.
MOST_ARMS, STEPS = 400, 30
# Covariances computed for the sample, which bounds its time; and the fewest and most proposals.
SAMPLE_WORK, FEWEST_PROPOSALS, MOST_PROPOSALS = 2 * 10**6, 40, 1024
MOST_VARIED = 24


@dataclass
class Noise:
    """What is known of the noise scale beforehand: that it is `fixed` at 1, or at `least` so large."""

    fixed: bool = False
    least: float = 0.0

    def variance(self, logs: Tensor) -> Tensor:
        """`[J, 1]`."""
        return torch.ones_like(logs[:, :1]) if self.fixed else variance(logs, NOISE) + self.least**2


def prior(inputs: Inputs, evidence: Evidence, typical_count: float) -> tuple[Tensor, Tensor]:
    """The centres and widths `[H]`."""
    scales = PRIOR | ({} if inputs.columns else WITHOUT_FEATURES)
    if typical_count > 1 and evidence.degrees < len(evidence.arms):
        # Totals without a spread may well be noise alone.
        scales["noise"] = (0.0, scales["noise"][1])
    # A well of a plate has one result and a week of traffic thousands, which is how the two are told apart.
    centre, width = scales["shift"]
    scales["shift"] = (min(centre + math.log(typical_count) / 2, LARGEST_SHIFT), width)
    # Many columns would explain anything, if each were free.
    width = RELEVANCE_WIDTH * min(1.0, math.sqrt(MOST_VARIED / max(1, inputs.columns)))
    return tuple(evidence.means.new_tensor([*scales.values(), *[(0.0, width)] * inputs.columns]).unbind(-1))  # type: ignore[return-value]


def offsets_given(evidence: Evidence, noise: Tensor, logs: Tensor) -> tuple[Tensor, Tensor]:
    """The offsets' means and variances `[J, B]` from the differences within arms, at `noise` `[J, 1]`."""
    precisions = evidence.offset_precisions / noise
    variances = 1 / (precisions + 1 / variance(logs, SHIFT))
    return variances * precisions * evidence.offsets, variances


def surprise(inputs: Inputs, evidence: Evidence, noise: Noise, logs: Tensor) -> Tensor:
    """The negative log likelihood `[J]` of scales `[J, H]`, up to a constant; infinite where it is lost."""
    noise_variance, shift = noise.variance(logs), variance(logs, SHIFT)
    offsets, variances = offsets_given(evidence, noise_variance, logs)
    own = variance(logs, OWN) + LEAST_OWN + noise_variance / evidence.precisions
    covariance = shared_part(inputs.scaled(evidence.arms, logs), logs) + own.diag_embed()
    covariance = covariance + (evidence.shares * variances[:, None]) @ evidence.shares.mT
    total = _GaussianSurprise.apply(covariance, evidence.means - offsets @ evidence.shares.mT)

    measured = evidence.offset_precisions > 0
    spreads = noise_variance / evidence.offset_precisions[measured] + shift
    total = total + (spreads.log() + evidence.offsets[measured].square() / spreads).sum(-1) / 2
    if noise.fixed or not evidence.degrees:
        return total
    # Measured from the variance that was seen, so that billions of degrees of freedom cancel exactly.
    excess = (noise_variance[:, 0] / max(evidence.variance, noise.least**2)).log()
    return total + evidence.degrees * (excess + (-excess).expm1()) / 2


class _GaussianSurprise(torch.autograd.Function):
    """(y^T C^-1 y + log det C) / 2. Its gradient is closed, and a third the cost of Cholesky's own."""

    @staticmethod
    def forward(context, covariance: Tensor, values: Tensor) -> Tensor:  # type: ignore[no-untyped-def]  # noqa: ANN001
        factor, failed = torch.linalg.cholesky_ex(covariance)
        if failed.any():
            factor[failed > 0] = torch.ones_like(values[0]).diag()
        solved = torch.cholesky_solve(values[..., None], factor)
        context.save_for_backward(factor, solved)
        total = (values * solved[..., 0]).sum(-1) / 2 + factor.diagonal(0, -2, -1).log().sum(-1)
        return total.masked_fill(failed > 0, 1e30)

    @staticmethod
    def backward(context, gradient: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[no-untyped-def]  # noqa: ANN001
        factor, solved = context.saved_tensors
        slopes = torch.cholesky_inverse(factor) - solved * solved.mT
        return slopes * (gradient / 2)[:, None, None], solved[..., 0] * gradient[:, None]


def sample(inputs: Inputs, evidence: Evidence, noise: Noise, typical_count: float, count: int) -> Tensor:
    """At most `count` equally likely scales `[J, H]`; only the most probable, where many arms are tried."""
    generator = make_generator(0, "scales", device=evidence.means.device)
    centres, widths = prior(inputs, evidence, typical_count)
    if not len(evidence.arms):
        return centres[None]
    if len(evidence.arms) > MOST_ARMS:
        order = torch.randperm(len(evidence.arms), generator=generator, device=centres.device)
        evidence = evidence.of(order[:MOST_ARMS])
    start, steps = centres.clone(), widths.clone()
    if evidence.degrees > 2 and not noise.fixed:
        start[NOISE] = math.log(max(evidence.variance - noise.least**2, noise.least**2 / evidence.degrees)) / 2
        steps[NOISE] = min(1.0, 3 / math.sqrt(evidence.degrees))

    def at(places: Tensor) -> Tensor:
        return start + steps * places

    def cost(places: Tensor) -> Tensor:
        logs = at(places)
        unlikely = (TAILS + 1) / 2 * (((logs - centres) / widths).square() / TAILS).log1p().sum(-1)
        return unlikely + surprise(inputs, evidence, noise, _within_reach(logs))

    proposals = min(SAMPLE_WORK // len(evidence.arms) ** 2, MOST_PROPOSALS)
    with torch.inference_mode(False), torch.enable_grad():
        places = _lowest(cost, torch.zeros_like(start))
        if count > 1 and proposals >= FEWEST_PROPOSALS:
            varied = len(start) if len(start) <= MOST_VARIED else RELEVANCES
            places = _around(cost, places, varied, proposals, count, generator, 8 * len(evidence.arms) * (len(evidence.arms) + inputs.features.shape[-1]))
    return _within_reach(at(places))


def _within_reach(logs: Tensor) -> Tensor:
    """A line search can leap to scales that overflow, and only the noise has a reason to be extreme."""
    limits = torch.full_like(logs[0], 4.0)
    limits[NOISE] = 40.0
    return logs.clamp(-4 * limits, limits)


def _lowest(cost: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """`[1, H]`."""
    places = start[None].clone().requires_grad_()
    optimizer = torch.optim.LBFGS([places], max_iter=STEPS, tolerance_change=1e-3, line_search_fn="strong_wolfe")

    def evaluate() -> Tensor:
        value = cost(places).sum()
        (places.grad,) = torch.autograd.grad(value, places)
        return value.detach()

    optimizer.step(evaluate)
    return places.detach()


def _around(
    cost: Callable[[Tensor], Tensor], mode: Tensor, varied: int, proposals: int, count: int, generator: torch.Generator, size: int
) -> Tensor:
    """Importance sampling of the first `varied` entries, from a widened Laplace approximation at `mode`."""
    axes = torch.eye(varied, mode.shape[-1], dtype=mode.dtype, device=mode.device)
    nearby = torch.cat([mode, mode + 1e-3 * axes]).requires_grad_()
    (slopes,) = torch.autograd.grad(cost(nearby).sum(), nearby)
    hessian = (slopes[1:] - slopes[0])[:, :varied] / 1e-3
    curvatures, directions = torch.linalg.eigh((hessian + hessian.mT) / 2)
    errors = normal((proposals // 2, varied), mode, generator)
    errors = torch.cat([errors, -errors])
    places = mode + (WIDEN * errors / curvatures.clamp_min(0.4).sqrt()) @ directions.mT @ axes
    with torch.no_grad():
        costs = torch.cat([cost(places[part]) for part in chunks(len(places), size, 2**20)])
    weights = (errors.square().sum(-1) / 2 - costs).softmax(0)
    # Truncated as in Ionides (2008), so that no lucky proposal takes all the weight.
    weights = weights.clamp_max(1 / math.sqrt(len(weights)))
    order = places[:, OWN].argsort()
    ladder = (torch.arange(count, device=mode.device) + 0.5) / count * weights.sum()
    return places[order[torch.searchsorted(weights[order].cumsum(0), ladder.to(weights))]]


WIDEN = 1.2
