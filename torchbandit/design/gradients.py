"""Give a solved design its first derivatives, without unrolling the solver."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbandit._tensors import is_tracked
from torchbandit.design.criteria import Criterion, inverse_root
from torchbandit.design.problem import Problem, Subproblem
from torchbandit.design.stacked import Stacked
from torchbandit.design.support import support_of
from torchbandit.design.transforms import untransformed

# Curvature below this share of its trace is rounding: the optimum is not unique in that direction.
_FLAT = 1e-12


@dataclass(eq=False)
class _Optimum(Stacked):
    support: Subproblem
    matrix: Tensor


def differentiable_design(problem: Problem, solved: Criterion, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The optimal `weights` `[n, K]` and their value `[n]`, in the graph of the problem's inputs.

    `solved` is the criterion as the solver left it. Only the first derivatives are right.
    """
    held, index = support_of(weights)
    support = Subproblem.of(problem, index, held > 0)
    matrix = support.matrix(held)
    if not torch.is_grad_enabled():
        return weights, solved.report(matrix)
    support = replace(support, criterion=problem.criterion.differentiable(solved, matrix.detach()))
    # The envelope theorem: to first order, the optimal value moves as if the weights stood still.
    value = support.criterion.report(matrix)
    if not is_tracked(value):
        return weights, value

    # The implicit function theorem: the weights move so as to keep the gradient level on the support.
    response = untransformed(_response, _Optimum(support, matrix))
    gradient = support.criterion.differentiable_gradient(support.rows, matrix)
    shift = (response @ (gradient - gradient.detach())[..., None])[..., 0]
    return weights.scatter_add(-1, index, shift), value


def _response(at: _Optimum) -> Tensor:
    """d weights / d gradient `[n, m, m]`: the least change that restores optimality."""
    ones = at.support.valid.to(at.matrix.dtype)
    keep_sum = torch.diag_embed(ones) - ones[..., None] * (ones / ones.sum(-1, keepdim=True))[:, None]
    _, _, curvature = at.support.criterion.expansion(at.support.rows.detach(), at.matrix.detach())
    trace = curvature.diagonal(0, -2, -1).sum(-1)
    curvature = keep_sum @ curvature @ keep_sum
    # Filling in the directions that are not allowed makes it definite, wherever the optimum is unique.
    barred = torch.diag_embed(torch.ones_like(ones)) - keep_sum
    root = keep_sum @ inverse_root(curvature + trace[:, None, None] * barred)
    response = root @ root.mT
    if (flat := ~(response.diagonal(0, -2, -1).sum(-1) * trace < 0.01 / _FLAT)).any():
        response[flat] = torch.linalg.pinv(curvature[flat], atol=_FLAT * trace[flat], hermitian=True)
    return response
