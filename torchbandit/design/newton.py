"""The high-precision solver: a primal-dual interior-point method on the simplex."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchbandit._linalg import cholesky
from torchbandit.design.problem import Subproblem

_HALVINGS = 30


def solve_newton(problem: Subproblem, weights: Tensor, tol: Tensor, steps: Iterable[int]) -> Tensor:
    """Improve `weights` `[n, m]` until each gap is within `tol` `[n, 1]`, or `steps` run out."""
    # On small problems the time goes into calling torch, which is quicker with tensors than with numbers.
    one, ridge, slip, reach = tol.new_tensor([1, 1 + 1e-13, 1e-13, -0.99])
    ones = problem.valid.to(weights.dtype)
    padding, count = one - ones, ones.sum(-1, True)

    def expand(weights: Tensor) -> tuple[Tensor, ...]:
        value, gradient, curvature = problem.criterion.expansion(problem.rows, problem.matrix(weights))
        safe = weights + padding
        return value.unsqueeze(-1), gradient, curvature, safe, safe.log().sum(-1, True)

    def room(positive: Tensor, change: Tensor) -> Tensor:
        """The step size `[n, 1]`, at most 1, that stops just short of 0."""
        return (reach / (change / positive).amin(-1, True).minimum(reach)).nan_to_num_(0)

    value, gradient, curvature, safe, logs = expand(weights)
    level, highest = (weights * gradient).sum(-1, True), gradient.amax(-1, True)
    best, best_gap = weights, (highest / level).sub_(one).nan_to_num_(0)
    # Each weight's dual variable: how far its arm's gradient is to stay below the support's.
    slack = (highest.addcmul(highest, best_gap, value=0.1) - gradient).mul_(ones)
    centring, finest = torch.full_like(tol, 0.1), 0.02 * tol
    for _ in steps:
        unsolved = best_gap > tol
        if not unsolved.any():
            break
        barrier = (weights * slack).sum(-1, True).mul_(centring).maximum(finest * level).div_(count)
        push, stiffness = barrier / safe, slack / safe
        # The relative ridge keeps the system definite where the optimum is not unique.
        curvature.diagonal(0, -2, -1).mul_(ridge).add_(stiffness + padding)
        change = _step_on_simplex(curvature, (gradient - level).add_(push).mul_(ones), ones)
        slack_change = push.addcmul_(stiffness, change, value=-1).sub_(slack).mul_(ones)

        size = room(safe, change).mul_(unsolved)
        merit = value.addcmul(barrier, logs)
        lowest = merit - slip.addcmul(slip, merit.abs())
        for _ in range(_HALVINGS):
            trial = weights.addcmul(size, change)
            value, gradient, curvature, safe, logs = expand(trial)
            accepted = (value.addcmul(barrier, logs) >= lowest) | ~unsolved
            if accepted.all():
                break
            size = size.where(accepted, size / 3)
        slack_size = room(slack + padding, slack_change)
        weights, slack = trial, slack.addcmul_(slack_size, slack_change)
        # After a full step the path can be followed boldly; after a short one, re-centre.
        centring = size.minimum(slack_size).sub_(one).square_().clamp_(0.02, 0.8)

        level = (weights * gradient).sum(-1, True)
        gap = gradient.amax(-1, True).div_(level).sub_(one).nan_to_num_(0)
        better = unsolved.logical_and_(gap < best_gap)
        best, best_gap = torch.where(better, weights, best), torch.where(better, gap, best_gap)
    return best / best.sum(-1, True)


def _step_on_simplex(system: Tensor, force: Tensor, ones: Tensor) -> Tensor:
    """The x `[n, m]` with sum 0 for which system x - force is constant; 0 where the system fails."""
    # It is symmetric, and transposed it lies in memory as LAPACK wants it.
    solved = torch.cholesky_solve(torch.stack([force, ones], 1).mT, cholesky(system.mT))
    (free, along), (free_sum, along_sum) = solved.unbind(-1), solved.sum(1, True).unbind(-1)
    return free.addcmul(along, free_sum / along_sum, value=-1).nan_to_num_(0, 0, 0)
