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
# With momentum m, the update oscillates for log det from the power 2 (1 + m) on.
_BOLD_STEPS, _BOLD_POWER, _MOMENTUM = 24, 2.5, 0.75
_SMALL_POOL = 2**16


def first_working_set(problem: Problem, size: int, *, bold: bool) -> tuple[Tensor, Tensor, Tensor]:
    """About `size` arms `[n, m]`, their weights, and whether all arms were screened, `[n, 1]` bool.

    `bold` allows longer screening, with momentum, where it is cheaper than the solver's steps that it saves.
    """
    index, valid = _spanning_arms(problem, _POOL_FACTOR * size)
    count = valid.sum(-1, keepdim=True)
    complete = count == problem.mask.sum(-1, keepdim=True)
    pool, weights = Subproblem.of(problem, index, valid), valid.to(problem.prior.dtype) / count
    is_crowded, is_log_det = weights.shape[-1] > size, isinstance(problem.criterion, LogDet)
    # A step on one small problem costs calls of torch. Elsewhere it costs arithmetic, and the pool has more.
    is_small = len(weights) == 1 and pool.rows.numel() <= _SMALL_POOL
    bold = bold and is_crowded and is_log_det and is_small
    # Without momentum, the largest powers that do not oscillate are 2 for log det, and 1 for variances.
    plain = (_SCREENING_STEPS, 1.5 if is_log_det else 0.5, 0.0)
    weights = _screen(pool, weights, *((_BOLD_STEPS, _BOLD_POWER, _MOMENTUM) if bold else plain))
    if is_crowded:
        heaviest = torch.zeros_like(valid).scatter_(-1, weights.topk(size).indices, True)
        valid = valid & (heaviest | _misses_a_direction(pool.matrix(heaviest.to(weights.dtype))))
        weights, order = support_of(weights * valid)
        index = index.gather(-1, order)
    gap = weights.new_full((len(weights),), 0.001 if bold else 0.02)
    return index, warm_start(weights, weights > 0, gap), complete


def _screen(pool: Subproblem, weights: Tensor, steps: int, power: float, momentum: float) -> Tensor:
    """Multiply each of the `weights` `[n, m]` by a `power` of its gradient over the mean, `steps` times."""
    move = torch.zeros_like(weights)
    for _ in range(steps):
        gradient = pool.gradient(weights)
        ratio = gradient.div_((weights * gradient).sum(-1, True)).nan_to_num_(1).clamp_(0.3, 10)
        move = ratio.log_().mul_(power).add_(move, alpha=momentum)
        weights = move.exp().mul_(weights)
        weights.div_(weights.sum(-1, True))
    return weights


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
