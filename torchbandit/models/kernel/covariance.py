"""The prior: how the means of arms vary together, given a few scales."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbandit.models.standard import snap, standardize

INTERCEPT = 3.0
# Keeps every covariance definite, and lets draws break ties between arms with equal features.
LEAST_OWN = 1e-7
# The own variance of an arm that is like no other.
APART = 25.0
# The places of the scales' logarithms in a vector. Each column's relevance follows.
LINEAR, SMOOTH, OWN, NOISE, SHIFT, ROUGHNESS, FLOOR, CEILING, RELEVANCES = range(9)


@dataclass
class Inputs:
    """Features `[K, d]` whose columns share a variance of 1 equally, and each feature's column `[d]`.

    Each arm's own effect has at least the variance `least_own` `[K]`.
    """

    features: Tensor
    column: Tensor
    columns: int
    least_own: Tensor

    @classmethod
    def of(cls, arms: Tensor, column: Tensor | None, apart: Tensor | None = None) -> "Inputs":
        """From arms `[K, d]`. The features of one `column`, such as its levels, keep their proportions."""
        features, slopes = (part[0] for part in standardize(arms[None]))
        varies = slopes != 0
        column = torch.arange(len(slopes), device=arms.device) if column is None else column
        names, column = column[varies].unique(return_inverse=True)
        spreads, largest = 1 / slopes[varies].abs(), slopes.new_zeros(len(names))
        shares = (spreads / largest.scatter_reduce(0, column, spreads, "amax")[column]).square()
        shares = snap(shares / largest.index_add(0, column, shares)[column])
        least_own = arms.new_full((len(arms),), LEAST_OWN) + (0 if apart is None else APART * apart.to(arms))
        return cls(features[:, varies].mul_((shares / len(names)).sqrt()), column, len(names), least_own)

    def scaled(self, arms: Tensor, logs: Tensor) -> Tensor:
        """The features of `arms` `[C]` times their relevance under each of `logs` `[J, H]`, `[J, C, d]`."""
        return self.features[arms] * logs[:, None, RELEVANCES:].exp()[..., self.column]


def variance(logs: Tensor, scale: int) -> Tensor:
    """The square of one of the scales, `[J, 1]`."""
    return (2 * logs[:, scale, None]).exp()


def smooth_part(left: Tensor, right: Tensor, logs: Tensor, products: Tensor | None = None) -> Tensor:
    """Matern 5/2 covariances `[J, C, M]` of scaled features `[J, C, d]` and `[J, M, d]`."""
    products = left @ right.mT if products is None else products
    squares = (left.square().sum(-1)[..., None] + right.square().sum(-1)[:, None]).sub_(products, alpha=2)
    squares = squares.clamp_min_(1e-14) * (5 * variance(logs, ROUGHNESS)[..., None])
    return _Matern.apply(squares) * variance(logs, SMOOTH)[..., None]


class _Matern(torch.autograd.Function):
    """(1 + r + r^2 / 3) exp(-r) of r^2, in few passes, since most of a fit's time is spent here."""

    @staticmethod
    def forward(context: Any, squares: Tensor) -> Tensor:
        distance = squares.sqrt()
        decay = distance.neg().exp_()
        first = distance.add_(1).mul_(decay)
        context.save_for_backward(first)
        return first.addcmul(decay, squares, value=1 / 3)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return (gradient * context.saved_tensors[0]).div_(-6)


def shared_part(scaled: Tensor, logs: Tensor, smooth: bool) -> Tensor:
    """All of the covariance `[J, C, C]` that is not an arm's own."""
    products = scaled @ scaled.mT
    linear = (variance(logs, LINEAR)[..., None] * products).add_(INTERCEPT**2)
    return linear.add_(smooth_part(scaled, scaled, logs, products)) if smooth and scaled.shape[-1] else linear
