"""Sample a smooth density of a few dozen dimensions, given as a cost that autograd can differentiate."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbandit._memory import chunks
from torchbandit._random import normal

# From places `[J, H]`, in units in which the prior is about 1 wide, to their negative log density `[J]`.
Cost = Callable[[Tensor], Tensor]

MOST_STEPS = 30
# Proposals are this much wider than the Laplace approximation, whose curvature is at least this.
WIDENING, LEAST_CURVATURE = 1.2, 0.4
_DIFFERENCE = 1e-3


def mode_of(cost: Cost, start: Tensor) -> tuple[Tensor, float]:
    """The place `[1, H]` of least cost near `start` `[1, H]`, and that cost."""
    places = start.clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [places], max_iter=MOST_STEPS, tolerance_change=3e-3, line_search_fn="strong_wolfe"
    )

    def evaluate() -> Tensor:
        value = cost(places).sum()
        (places.grad,) = torch.autograd.grad(value, places)
        return value.detach()

    optimizer.step(evaluate)
    return places.detach(), float(cost(places.detach()))


def around(
    cost: Cost, mode: Tensor, varied: int, count: int, place_bytes: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Importance sampling: places `[count, H]` that vary in their first entries, and log weights `[count]`.

    The weights add up to the density's mass, times a constant that depends only on `varied`.
    """
    axes = torch.eye(varied, mode.shape[-1], dtype=mode.dtype, device=mode.device)
    nearby = torch.cat([mode, mode + _DIFFERENCE * axes]).requires_grad_()
    (slopes,) = torch.autograd.grad(cost(nearby).sum(), nearby)
    hessian = (slopes[1:] - slopes[0])[:, :varied].nan_to_num(0, 0, 0) / _DIFFERENCE
    curvatures, directions = torch.linalg.eigh((hessian + hessian.mT) / 2)
    widths = WIDENING * curvatures.clamp_min(LEAST_CURVATURE).rsqrt()
    errors = normal((count // 2, varied), mode, generator)
    errors = torch.cat([errors, -errors])
    # The symmetric root, since the signs of eigenvectors are arbitrary.
    places = mode + (errors @ directions * widths) @ directions.mT @ axes
    costs = torch.cat([cost(places[part]) for part in chunks(len(places), place_bytes, 2**20)])
    weights = (
        errors.square().sum(-1) / 2 - costs.nan_to_num(math.inf) + widths.log().sum() - math.log(len(places))
    )
    # Truncated as in Ionides (2008), so that no lucky proposal takes all the weight.
    return places, weights.clamp_max(weights.logsumexp(0) - math.log(len(weights)) / 2)


def resampled(log_weights: Tensor, count: int) -> Tensor:
    """`count` indices, evenly spaced in the running sum of the weights."""
    ladder = (torch.arange(count, dtype=log_weights.dtype, device=log_weights.device) + 0.5) / count
    return torch.searchsorted(log_weights.softmax(0).cumsum(0), ladder)
