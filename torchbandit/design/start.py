"""The first working set: a pool of high-leverage arms, screened by a few multiplicative updates."""

import math

import torch
from torch import Tensor

from torchbandit._linalg import identity
from torchbandit.design.criteria import LogDet, inverse_root
from torchbandit.design.problem import Problem, Subproblem
from torchbandit.design.selection import select
from torchbandit.design.support import support_of

_POOL_FACTOR, _SCREENING_STEPS = 5, 12


def first_working_set(problem: Problem, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """About `size` arms `[n, m]`, their weights, and whether all arms were screened, `[n, 1]` bool."""
    index, valid = _spanning_arms(problem, _POOL_FACTOR * size)
    count = valid.sum(-1, keepdim=True)
    complete = count == problem.mask.sum(-1, keepdim=True)
    pool, weights = Subproblem.of(problem, index, valid), valid.to(problem.prior.dtype) / count
    # The largest powers at which the update does not oscillate are 2 for log det, and 1 for variances.
    # These are 3/2 and 1/2.
    is_bold = isinstance(problem.criterion, LogDet)
    with problem.criterion.fast_mode():
        for _ in range(_SCREENING_STEPS):
            gradient = pool.gradient(weights)
            ratio = gradient.div_((weights * gradient).sum(-1, True)).nan_to_num_(1).clamp_(0.3, 10)
            weights = (weights * ratio if is_bold else weights) * ratio.sqrt_()
            weights.div_(weights.sum(-1, True))
    if weights.shape[-1] > size:
        heaviest = torch.zeros_like(valid).scatter_(-1, weights.topk(size).indices, True)
        valid = valid & (heaviest | _misses_a_direction(pool.matrix(heaviest.to(weights.dtype))))
        weights, order = support_of(weights * valid)
        index = index.gather(-1, order)
    return index, warm_start(weights, weights > 0, weights.new_full((len(weights),), 0.02)), complete


def warm_start(weights: Tensor, valid: Tensor, gap: Tensor) -> Tensor:
    """Give the `valid` arms `[n, m]` that have next to no weight a start in proportion to `gap` `[n]`."""
    weights = weights.maximum(gap[:, None].clamp(1e-12, 0.5) / valid.sum(-1, keepdim=True)) * valid
    return weights / weights.sum(-1, keepdim=True)


def _spanning_arms(problem: Problem, size: int) -> tuple[Tensor, Tensor]:
    """The arms of highest leverage, and as many more as make the information matrix invertible."""
    held, factor = torch.zeros_like(problem.mask), identity(problem.prior).expand_as(problem.prior)
    threshold = torch.full_like(problem.prior[:, :1, 0], -1e-30)
    for _ in range(problem.prior.shape[-1] + 1):
        index, valid = select(held, problem.scores(factor), threshold, size)
        if size >= held.shape[-1]:  # These are all the arms.
            break
        matrix = Subproblem.of(problem, index, valid).matrix(valid.to(factor.dtype))
        if not (lacking := _misses_a_direction(matrix)).any():
            break
        held, threshold = held.scatter(-1, index, valid), threshold.where(lacking, math.inf)
        factor = inverse_root(matrix + 1e-4 * identity(matrix))
    return index, valid


def _misses_a_direction(matrix: Tensor) -> Tensor:
    """`[n, 1]` bool. Whitened, the mean over all arms is the identity, so small means small."""
    return torch.linalg.cholesky_ex(matrix.sub(identity(matrix), alpha=1e-3)).info.bool().unsqueeze(-1)
