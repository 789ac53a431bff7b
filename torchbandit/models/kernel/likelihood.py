"""How likely the results are under given scales, whose logarithms are `logs` `[J, H]`."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbandit.models.kernel.covariance import (
    CEILING,
    FLOOR,
    NOISE,
    OWN,
    SHIFT,
    Inputs,
    shared_part,
    variance,
)
from torchbandit.models.kernel.evidence import Evidence
from torchbandit.models.kernel.links import Link, Warp

# Noise of this size, in standard units, halves a warp: results much noisier cannot be read through one.
BLURRING_NOISE = 0.3


@dataclass
class Readings:
    """The arms' means as values, less the offsets expected, `[J, n]`; and what makes them uncertain.

    Attributes:
        variances: of their noise, `[J, n]`.
        steepness: the change in value for a change in reward, `[J, n]`.
        offsets, offset_scales: from the differences within arms, `[J, B]`.
    """

    values: Tensor
    variances: Tensor
    steepness: Tensor
    offsets: Tensor
    offset_scales: Tensor


@dataclass
class Likelihood:
    """The noise scale is `fixed` at 1, or `least` so large.

    Rewards may level off towards their `ends`, and may have a `smooth` part. An arm's results may have
    a further variance, `vagueness` `[K]`, that repeats do not lessen.
    """

    inputs: Inputs
    evidence: Evidence
    fixed: bool = False
    least: float = 0.0
    ends: tuple[float, float] | None = None
    smooth: bool = True
    vagueness: Tensor | None = None

    def noise(self, logs: Tensor) -> Tensor:
        """Its variance, `[J, 1]`."""
        return torch.ones_like(logs[:, :1]) if self.fixed else variance(logs, NOISE) + self.least**2

    def link(self, logs: Tensor) -> Link:
        if self.ends is None:
            return Link()
        # Where the arms that were repeated are the steady ones, most are noisier than the noise scale.
        typical = self.evidence.precisions.detach().median().reciprocal().clamp_min(1)
        blur = ((typical * self.noise(logs) + variance(logs, SHIFT)) / BLURRING_NOISE**2).square()
        floor, ceiling = (1 / (blur + (-logs[:, end, None]).exp()) for end in (FLOOR, CEILING))
        return Warp(*self.ends, floor=floor, ceiling=ceiling)

    def readings(self, logs: Tensor) -> Readings:
        """Noise adds to rewards, and is carried over to values along the link's tangent.

        Offsets that differences measure are taken off the rewards. What is left of them adds to the values:
        along the tangent, it could move a batch's best and worst alone, and feign a shift to fit those.
        """
        evidence, noise, link = self.evidence, self.noise(logs), self.link(logs)
        precisions = evidence.offset_precisions / noise
        variances = 1 / (precisions + 1 / variance(logs, SHIFT))
        offsets = variances * precisions * evidence.offsets
        rewards = evidence.means - offsets @ evidence.shares.mT
        steepness = link.steepness(rewards)
        vagueness = 0 if self.vagueness is None else self.vagueness[evidence.arms]
        return Readings(
            values=link.values(rewards),
            variances=steepness.square() * (noise / evidence.precisions + vagueness),
            steepness=steepness,
            offsets=offsets,
            offset_scales=variances.sqrt(),
        )

    def surprise(self, logs: Tensor) -> Tensor:
        """The negative log likelihood `[J]`, up to a constant; huge where rounding has lost it."""
        evidence, noise, read = self.evidence, self.noise(logs), self.readings(logs)
        shifts = evidence.shares * read.offset_scales[:, None]
        shared = shared_part(self.inputs.scaled(evidence.arms, logs), logs, self.smooth)
        covariance = shared.baddbmm(shifts, shifts.mT)
        covariance.diagonal(0, -2, -1).add_(
            variance(logs, OWN) + self.inputs.least_own[evidence.arms] + read.variances
        )
        total = _GaussianSurprise.apply(covariance, read.values) - read.steepness.log().sum(-1)

        measured = evidence.offset_precisions > 0
        spreads = noise / evidence.offset_precisions[measured] + variance(logs, SHIFT)
        total = total + (spreads.log() + evidence.offsets[measured].square() / spreads).sum(-1) / 2
        if self.fixed or not evidence.degrees:
            return total
        # Measured from the variance that was seen, so that billions of degrees of freedom cancel exactly.
        excess = (noise[:, 0] / evidence.variance.clamp_min(self.least**2)).log()
        return total + evidence.degrees * (excess + (-excess).expm1()) / 2


class _GaussianSurprise(torch.autograd.Function):
    """(y^T C^-1 y + log det C) / 2. Its gradient is closed, and a third the cost of Cholesky's own."""

    @staticmethod
    def forward(context: Any, covariance: Tensor, values: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(covariance)
        if failed.any():
            factor[failed > 0] = torch.ones_like(values[0]).diag()
        solved = torch.cholesky_solve(values[..., None], factor)
        context.save_for_backward(factor, solved)
        total = (values * solved[..., 0]).sum(-1) / 2 + factor.diagonal(0, -2, -1).log().sum(-1)
        return total.masked_fill(failed > 0, 1e30)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        factor, solved = context.saved_tensors
        slopes = torch.cholesky_inverse(factor) - solved * solved.mT
        return slopes * (gradient / 2)[:, None, None], solved[..., 0] * gradient[:, None]
