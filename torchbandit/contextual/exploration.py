"""From a model's `means` and `widths`, `[n, K]` each, to probabilities `[n, K]`.

The mean of an arm that is not available is minus infinity.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_CELLS, _REACH = 20, 3.5
# Scores closer than this are tied. Rewards are in standard units here.
_TIED = 1e-12


def greedy(means: Tensor, _: Tensor | None = None) -> Tensor:
    """Equal shares for the arms with the highest mean."""
    best = (means >= means.amax(-1, keepdim=True) - _TIED).to(means.dtype)
    return best / best.sum(-1, keepdim=True)


def optimistic(means: Tensor, widths: Tensor) -> Tensor:
    return greedy(means + widths)


def softmax(means: Tensor, widths: Tensor) -> Tensor:
    """At a temperature of the least width. What an arm's width has beyond that is a bonus."""
    return ((means + widths) / widths.amin(-1, keepdim=True).clamp_min(_TIED)).softmax(-1)


def inverse_gap(means: Tensor, widths: Tensor) -> Tensor:
    """1 / (A + gap / width) for each of A available arms, and what is left for the best."""
    gaps = means.amax(-1, keepdim=True) - means
    shares = 1 / (means.isfinite().sum(-1, keepdim=True) + gaps / widths.clamp_min(_TIED))
    return shares + (1 - shares.sum(-1, keepdim=True)).clamp_min(0) * greedy(means)


def thompson(means: Tensor, widths: Tensor) -> Tensor:
    """The chance that each of independent Gaussians is the largest, by quadrature.

    The maximum's range is cut into cells. The chance that it lies in a cell is exact, and is divided
    among the arms as their log distribution functions rise there.
    """
    widths = widths.clamp_min(_TIED)
    low = (means - _REACH * widths).amax(-1, keepdim=True)
    high = (means + _REACH * widths).amax(-1, keepdim=True)
    available = means.isfinite()
    chances, below, reached = torch.zeros_like(means), None, 0.0
    for cell in range(_CELLS + 1):
        # Finer at the low end, where a narrow leader has all of its mass.
        edge = low + (high - low) * (cell / _CELLS) ** 2
        above = torch.special.ndtr((edge - means) / widths).clamp_min(1e-300).log()
        if below is not None:
            rise, total = (above - below).clamp_min(0) + 1e-300 * available.double(), above.sum(-1).exp()
            chances += (total - reached).clamp_min(0)[:, None] * rise / rise.sum(-1, keepdim=True)
            reached = total  # type: ignore[assignment]
        below = above
    return chances / chances.sum(-1, keepdim=True)


def draws(means: Tensor, errors: Tensor) -> Tensor:
    """The share of the draws `errors` `[n, K, S]` under which each arm is the best."""
    return greedy((means[..., None] + errors).mT).mean(-2)


def restricted(means: Tensor, available: Tensor) -> Tensor:
    return means.masked_fill(~available, -math.inf)


# Saved rules record these names.
WAYS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    way.__name__: way for way in (greedy, optimistic, softmax, inverse_gap, thompson, draws)
}
