"""The loop around both solvers: solve on a few arms, certify on all, add the worst offenders.

A round costs one pass over the arms, so time and memory are linear in their number.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbandit.design.criteria import Criterion, ordinary
from torchbandit.design.problem import Problem, Subproblem
from torchbandit.design.selection import repeats, select
from torchbandit.design.start import first_working_set, warm_start
from torchbandit.design.support import caratheodory, drop_slack_arms, most_support, support_of


@dataclass(frozen=True)
class Solver:
    """`improve` solves a subproblem, in at most `steps` a round; a round adds `arms_per_dim` * r arms.

    It `gains_from_start` if a closer start saves it many steps, which is not so for an interior-point method.
    """

    improve: Callable[[Subproblem, Tensor, Tensor, Iterable[int]], Tensor]
    steps: int
    arms_per_dim: int
    gains_from_start: bool


@dataclass
class Budget:
    """The steps that are left, and the `time.monotonic()` at which to stop."""

    steps: int
    deadline: float

    @property
    def spent(self) -> bool:
        return self.steps <= 0 or time.monotonic() >= self.deadline

    def take(self, most: int) -> Iterator[int]:
        for step in range(most):
            if self.spent:
                return
            self.steps -= 1
            yield step


@torch.no_grad()
def solve(problem: Problem, solver: Solver, tol: float, budget: Budget) -> tuple[Problem, Tensor, Tensor]:
    """Returns the problem with its final criterion, the best weights `[n, K]`, and their gap `[n]`."""
    with problem.criterion.fast_mode():
        criterion, weights, gap = _rounds(problem, solver, tol, budget)
    return replace(problem, criterion=criterion.map(ordinary)), ordinary(weights), ordinary(gap)


def _rounds(problem: Problem, solver: Solver, tol: float, budget: Budget) -> tuple[Criterion, Tensor, Tensor]:
    extra = max(32, solver.arms_per_dim * problem.prior.shape[-1])
    copies = repeats(problem.arms, problem.mask, problem.basis.whitener)
    distinct = replace(problem, mask=problem.mask & ~copies)
    index, weights, complete = first_working_set(distinct, extra, bold=solver.gains_from_start)
    best, best_gap = weights.new_zeros(problem.mask.shape), weights.new_full((len(weights),), math.inf)
    unsolved = best_gap > tol

    # `aim` is the solver's tolerance. It trails the gap, since precision is wasted while arms are missing
    # or the criterion still changes; an approximate criterion also leaves the solver only part of `tol`.
    approximate = problem.criterion.approximate
    pace, finest = (0.2, 0.2 * tol) if approximate else (0.003, 0.9 * tol)
    aim = torch.full_like(weights[:, :1], finest).masked_fill(~complete | approximate, max(0.05, finest))
    allowance = torch.full_like(aim, 0.3)
    while True:
        support, index, weights = _improve(problem, index, weights, solver, budget, aim, allowance)
        matrix = support.matrix(weights)
        gradient, mean, gap = _certify(problem, index, weights, matrix)
        # Without progress, dropping may be undoing the solver's work; less of it rules out a cycle.
        allowance = allowance.where((gap < 0.9 * best_gap)[:, None], allowance / 3)
        current, better = torch.zeros_like(best).scatter_(-1, index, weights), unsolved & (gap <= best_gap)
        best, best_gap = current.where(better[:, None], best), gap.where(better, best_gap)
        unsolved = best_gap > tol
        if not unsolved.any() or budget.spent:
            return problem.criterion, best, best_gap

        aim = aim.minimum(pace * gap[:, None]).clamp_min(finest).where(unsolved[:, None], math.inf)
        problem = replace(problem, criterion=problem.criterion.refined(matrix, gap, unsolved))
        # Arms that are close to offending would be the next round's offenders.
        threshold = (mean * (1 - 3 * gap.clamp_max(1))).where(unsolved, math.inf)[:, None]
        gradient.masked_fill_(copies, -math.inf)
        index, valid = select(current > 0, gradient, threshold, max(extra, index.shape[-1] // 4))
        weights = warm_start(current.gather(-1, index), valid, gap)


def _improve(
    problem: Problem,
    index: Tensor,
    weights: Tensor,
    solver: Solver,
    budget: Budget,
    aim: Tensor,
    allowance: Tensor,
) -> tuple[Subproblem, Tensor, Tensor]:
    """Solve roughly, drop slack arms, solve to `aim`, and once more if more arms could be dropped."""
    part = Subproblem.of(problem, index, weights > 0)
    unsolved = aim[:, 0] < math.inf
    is_all = bool(unsolved.all())
    for stage, tol in enumerate((3 * aim, aim, aim)):
        steps = budget.take(solver.steps)
        if is_all:
            weights = solver.improve(part, weights, tol, steps)
        else:
            improved = solver.improve(part[unsolved], weights[unsolved], tol[unsolved], steps)
            weights = weights.index_put((unsolved,), improved)
        sparse = weights if stage == 2 else drop_slack_arms(part, weights, tol, allowance)
        if sparse is not weights:
            weights, order = support_of(sparse)
            index = index.gather(-1, order)
            part = Subproblem.of(problem, index, weights > 0)
        elif stage:
            break
    return part, index, weights


def _certify(
    problem: Problem, index: Tensor, weights: Tensor, matrix: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradient over all arms `[n, K]`, its mean under `weights` `[n, m]`, and the gap `[n]`."""
    gradient = problem.scores(problem.criterion.sensitivity(matrix))
    mean = (weights * gradient.gather(-1, index).where(weights > 0, 0)).sum(-1)
    gap = problem.criterion.gap(matrix, gradient.amax(-1), mean)
    return gradient, mean, gap.clamp_min(0).nan_to_num(math.inf, math.inf)


@torch.no_grad()
def bound_support(problem: Problem, weights: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
    """`weights` `[n, K]` on no more arms than Caratheodory's theorem needs, certified afresh."""
    if int(weights.count_nonzero(-1).max()) <= most_support(problem.prior.shape[-1]):
        return weights, gap
    held, index = support_of(weights)
    support = Subproblem.of(problem, index, held > 0)
    reduced = caratheodory(support.rows, held)
    _, _, gap = _certify(problem, index, reduced, support.matrix(reduced))
    return weights.scatter_(-1, index, reduced), gap
