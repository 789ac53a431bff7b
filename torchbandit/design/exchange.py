"""From weights to whole counts, for one problem: rounding, then moving trials while that helps."""

import torch
from torch import Tensor

from torchbandit._linalg import gram, identity
from torchbandit.design.criteria import LogDet, Variance
from torchbandit.design.problem import Problem
from torchbandit.design.ties import highest, ranking

# Lets the search pass through singular designs.
_RIDGE = 1e-7
# A move is sought from the least useful arms in the design to the most useful ones with room.
_SHORTLIST, _SHORTLIST_WITHOUT_FORMULA = (256, 2048), (16, 32)


def efficient_rounding(weights: Tensor, trials: int) -> Tensor:
    """Counts `[K]` that add up to `trials`, by Pukelsheim and Rieder's (1992) rule."""
    index = _highest(weights, weights > 0, trials)
    held = weights[index] / weights[index].sum()
    counts = ((trials - len(held) / 2) * held - 1e-6).ceil().clamp_min(1)  # Whole but for rounding is whole.
    while excess := int(counts.sum()) - trials:
        if excess > 0:
            counts[highest((counts - 1) / held, 1)] -= 1
        else:
            counts[highest(-counts / held, 1)] += 1
    return torch.zeros_like(weights).scatter_(0, index, counts).long()


def information_of(problem: Problem, weights: Tensor) -> Tensor:
    """The whitened information matrix `[1, r, r]` of `weights` `[K]`."""
    index = weights.nonzero().mT
    return problem.prior + gram(problem.rows(index), weights[index])


def exchange(problem: Problem, counts: Tensor, trials: int, caps: Tensor) -> tuple[Tensor, float]:
    """Bring `counts` `[K]` within `caps` and to a local optimum. Returns them with their merit."""
    counts = counts.minimum(caps)
    while missing := trials - int(counts.sum()):
        counts = counts + _top_up(problem, counts, trials, caps, -(-missing // 10))
    merit = float(problem.criterion.merit(_matrix(problem, counts, trials)))
    # Large moves first, so that the work grows with the logarithm of the trials.
    amount = max(1, int(counts.max()) // 4)
    while amount:
        moved = _best_move(problem, counts, trials, caps, amount)
        new_merit = float(problem.criterion.merit(_matrix(problem, moved, trials)))
        if new_merit > merit + 1e-10:
            counts, merit = moved, new_merit
        else:
            amount //= 2
    return counts, merit


def _matrix(problem: Problem, counts: Tensor, trials: int) -> Tensor:
    return information_of(problem, counts.to(problem.prior.dtype) / trials) + _RIDGE * identity(problem.prior)


def _top_up(problem: Problem, counts: Tensor, trials: int, caps: Tensor, amount: int) -> Tensor:
    """`amount` more trials `[K]`, on the most useful arms with room."""
    gradient = problem.scores(problem.criterion.sensitivity(_matrix(problem, counts, trials)))[0]
    room = caps - counts
    order = _highest(gradient, room > 0, amount)
    order = order[ranking(gradient[order])]
    filled = room[order].cumsum(0).clamp_max(amount)
    return torch.zeros_like(counts).scatter_(0, order, filled.diff(prepend=filled.new_zeros(1)))


def _best_move(problem: Problem, counts: Tensor, trials: int, caps: Tensor, amount: int) -> Tensor:
    """`counts` after the most promising move of `amount` trials from one arm to another."""
    matrix, criterion = _matrix(problem, counts, trials), problem.criterion
    gradient = problem.scores(criterion.sensitivity(matrix))[0]
    most_out, most_in = _SHORTLIST if type(criterion) in (LogDet, Variance) else _SHORTLIST_WITHOUT_FORMULA
    leaving = _highest(-gradient, counts >= amount, most_out)
    entering = _highest(gradient, counts + amount <= caps, most_in)
    if not (len(leaving) and len(entering)):
        return counts
    out, into = (problem.rows(index[None])[0] * (amount / trials) ** 0.5 for index in (leaving, entering))
    gains = criterion.swap_gains(matrix, out, into).nan_to_num(-torch.inf, -torch.inf)
    source, destination = divmod(int(highest(gains.flatten(), 1)), len(entering))
    moved = counts.clone()
    moved[leaving[source]] -= amount
    moved[entering[destination]] += amount
    return moved


def _highest(scores: Tensor, allowed: Tensor, most: int) -> Tensor:
    return highest(scores.masked_fill(~allowed, -torch.inf), min(most, int(allowed.sum())))
