"""Sample a smooth density of a few dozen dimensions, given as a cost that autograd can differentiate."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbandit._linalg import identity
from torchbandit._memory import chunks
from torchbandit._random import normal

# From places `[J, H]`, in units in which the prior is about 1 wide, to their negative log density `[J]`.
Cost = Callable[[Tensor], Tensor]

# The descent: its first guess of the inverse curvature, and the gain in cost that is not worth a step.
MOST_STEPS, LONGEST_STEP, FIRST_GUESS, CLOSE_ENOUGH = 40, 1.5, 0.3, 0.01
# Proposals are this much wider than the Laplace approximation, whose curvature is at least this.
WIDENING, LEAST_CURVATURE = 1.2, 0.4
_DIFFERENCE = 1e-3


def mode_of(cost: Cost, start: Tensor) -> tuple[Tensor, float]:
    """The place `[1, H]` of least cost near `start` `[1, H]`, and that cost; by BFGS with backtracking.

    The optimisers of torch would do, but their first use imports its compiler, which takes two seconds.
    """

    def evaluate(place: Tensor) -> tuple[float, Tensor]:
        value = cost(place.requires_grad_()[None])[0]
        return float(value.detach()), torch.autograd.grad(value, place)[0]

    place = start[0].clone()
    value, slope = evaluate(place.clone())
    inverse, length = identity(place) * FIRST_GUESS, 1.0
    for _ in range(MOST_STEPS):
        direction = -inverse @ slope
        promised = -float(direction @ slope)
        if not promised * length > CLOSE_ENOUGH:
            break
        step = direction * length * min(1.0, LONGEST_STEP / float(direction.abs().amax()))
        new_value, new_slope = evaluate(place + step)
        if not (new_value < value + 1e-4 * float(step @ slope) and new_slope.isfinite().all()):
            length /= 3
            continue
        change = new_slope - slope
        if (curvature := float(step @ change)) > 1e-10:
            moved = inverse @ change / curvature
            inverse += ((1 + change @ moved) / curvature * step - moved).outer(step) - step.outer(moved)
        place, value, slope, length = place + step, new_value, new_slope, 1.0
    return place[None], value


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
