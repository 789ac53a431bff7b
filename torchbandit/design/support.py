"""Make a design sparse."""

import torch
from torch import Tensor

from torchbandit.design.criteria import leverages
from torchbandit.design.problem import Subproblem


def support_of(weights: Tensor) -> tuple[Tensor, Tensor]:
    """The positive `weights` `[n, K]`, heaviest first, and their indices, `[n, m]` each; zeros pad."""
    return weights.topk(int((weights > 0).sum(-1).max()))


def drop_slack_arms(problem: Subproblem, weights: Tensor, tol: Tensor, allowance: Tensor) -> Tensor:
    """Zero the `weights` `[n, m]` that are on their way to zero, which no solver reaches by itself.

    The weights were solved to `tol` `[n, 1]`. The dropped arms hold at most `allowance` `[n, 1]` of the
    information in any direction, so where the optimum is singular, some arms keep a tiny weight.
    If no arm is a candidate, `weights` itself is returned.
    """
    matrix = problem.matrix(weights)
    gradient = problem.criterion.gradient(problem.rows, matrix)
    slack = 1 - gradient / (weights * gradient).sum(-1, keepdim=True)
    # At the optimum each arm has no weight or no slack; small weight beside clear slack marks the first.
    fading = (weights < 6 * slack * weights.amax(-1, keepdim=True)) & (slack > tol) & problem.valid
    if not fading.any():
        return weights
    share = weights * leverages(problem.rows, matrix)
    share, order = share.masked_fill(~fading, torch.inf).sort(-1)
    weights = weights.masked_fill(fading.scatter(-1, order, share.cumsum(-1) <= allowance), 0)
    return weights / weights.sum(-1, keepdim=True)


def most_support(dim: int) -> int:
    """The arms that any information matrix needs at most, by Caratheodory's theorem."""
    return dim * (dim + 1) // 2 + 1


def caratheodory(rows: Tensor, weights: Tensor) -> Tensor:
    """Weights `[n, m]` with the same information matrix, on at most r (r + 1) / 2 + 1 `rows` `[n, m, r]`."""
    dim = rows.shape[-1]
    bound = most_support(dim)
    if not (crowded := (weights > 0).sum(-1) > bound).any():
        return weights
    held, order = support_of(weights[crowded])
    rows = rows[crowded].take_along_dim(order[..., None], 1)
    first, second = torch.triu_indices(dim, dim, device=rows.device)
    moments = torch.cat([rows[..., first] * rows[..., second], torch.ones_like(held)[..., None]], -1)
    # Moving the weights along any of these changes neither the matrix nor their sum.
    moves = torch.linalg.qr(moments, mode="complete").Q[..., bound:].mT.contiguous()
    while moves.shape[1]:
        move = moves[:, 0] / moves[:, 0].abs().amax(-1, keepdim=True)
        distance, emptied = (held / move.abs()).masked_fill(move.abs() < 1e-11, torch.inf).min(-1, True)
        pivot = move.gather(-1, emptied)
        held = (held - distance * pivot.sign() * move).clamp_min_(0).scatter_(-1, emptied, 0.0)
        moves = _without(moves, emptied)
    reduced = torch.zeros_like(weights[crowded]).scatter_(-1, order, held / held.sum(-1, keepdim=True))
    # Rounding must not leave dust on the padding, which may be a masked arm.
    return weights.index_put((crowded,), reduced * (weights[crowded] > 0))


def _without(moves: Tensor, arm: Tensor) -> Tensor:
    """One move fewer `[n, k - 1, m]`, none of which touches `arm` `[n, 1]`: elimination with pivoting."""
    column = moves.gather(-1, arm[:, None].expand(-1, moves.shape[1], 1))
    choice = column.abs().argmax(1, keepdim=True)
    chosen = choice.expand(-1, 1, moves.shape[2])
    pivot = moves.gather(1, chosen)
    moves.addcmul_(column / column.gather(1, choice), pivot, value=-1)
    moves.scatter_(1, chosen, moves[:, :1].clone())
    return moves[:, 1:].scatter_(-1, arm[:, None].expand(-1, moves.shape[1] - 1, 1), 0.0)
