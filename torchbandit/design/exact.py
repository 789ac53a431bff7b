"""`exact_design`: a whole number of trials for each arm."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchbandit._options import whole
from torchbandit._random import make_generator, multinomial_counts
from torchbandit._tensors import as_counts
from torchbandit.design.approximate import MAX_STEPS, SOLVERS, warn_if_unsolved
from torchbandit.design.criteria import LogDet, Variance
from torchbandit.design.exchange import efficient_rounding, exchange, information_of
from torchbandit.design.problem import CriterionOption, Problem, Request
from torchbandit.design.selection import repeats
from torchbandit.design.span import in_span
from torchbandit.design.ties import scramble_for
from torchbandit.design.transforms import refuse_other_modes, untransformed
from torchbandit.design.working_set import Budget, Solver, solve

# Exchange finds a local optimum. Small problems get more starts, until about this much work is done.
_MOST_STARTS, _WORK = 30, 3e7
_TOL = 1e-4
# Far above rounding, and far below _TOL.
_TILT = 1e-6


@dataclass(frozen=True, eq=False)
class ExactDesign:
    """An exact design. `...` is nothing, or `runs`.

    Attributes:
        counts: trials per arm, `[..., K]` int64.
        value: the criterion at the weights `counts / trials`, `[...]`.
        efficiency: the share of the trials with which the approximate optimum, which has no cap,
            would do as well, `[...]`.
    """

    counts: Tensor
    value: Tensor
    efficiency: Tensor


def exact_design(
    arms: Any,
    trials: int,
    regularization: Any = 0.0,
    criterion: CriterionOption = "D",
    *,
    cap: Any = None,
    mask: Any = None,
    information: Any = None,
    targets: Any = None,
) -> ExactDesign:
    """Exactly `trials` trials: the optimal weights, rounded efficiently and improved by exchanges.

    `cap`, a number or `[..., K]`, limits the trials per arm. The other arguments are those of
    `optimal_design`, for the weights `counts / trials`.
    """
    trials = whole("trials", trials, 1, 10**12)
    refuse_other_modes(arms, regularization, cap, mask, information, targets)
    with torch.inference_mode(False), torch.no_grad():
        request = in_span(Request.of(arms, regularization, criterion, mask, information, targets))
        shape, device = request.mask.shape, request.mask.device
        caps = as_counts("cap", trials if cap is None else cap, shape, device, broadcast=True)
        caps = caps.clamp_max(trials) * request.mask
        if (room := int(caps.sum(-1, dtype=request.arms.dtype).min())) < trials:
            raise ValueError(
                f"{trials:,} trials do not fit: the cap leaves room for {room:,}; "
                "raise the cap, add arms or ask for fewer trials"
            )
        parts: list[tuple[Tensor, Tensor, Tensor]] = []
        for problems in request.problems():
            problems, weights, gap = untransformed(_approximate, problems)
            warn_if_unsolved(gap, 10 * _TOL)
            for run in range(len(weights)):
                parts.append(_exact(problems[run : run + 1], weights[run], trials, caps[len(parts)]))
    return ExactDesign(*request.outward(parts))


def _approximate(problems: Problem) -> tuple[Problem, Tensor, Tensor]:
    """As `solve`, on arms that are stretched a little, so that rounding need not choose among optima."""
    mask = problems.mask & ~repeats(problems.arms, problems.mask, problems.basis.whitener)
    tilted = replace(problems, arms=problems.arms * (1 + _TILT * scramble_for(mask))[:, None], mask=mask)
    solved, weights, gap = solve(tilted, _solver_for(problems), _TOL, Budget(MAX_STEPS, math.inf))
    return replace(problems, criterion=solved.criterion), weights, gap


def _solver_for(problems: Problem) -> Solver:
    """Newton's method, which alone does not magnify rounding, as long as it is affordable.

    Its steps cost the cube of the support, which grows as the square of the dimension.
    """
    num_arms, dim = problems.mask.shape[-1], problems.prior.shape[-1]
    has_formula = type(problems.criterion) in (LogDet, Variance)
    is_affordable = dim <= 30 or (has_formula and (dim <= 60 or num_arms <= 2000))
    return SOLVERS["newton" if is_affordable else "autograd"]


def _exact(problem: Problem, weights: Tensor, trials: int, caps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Counts `[1, K]`, value and efficiency `[1]` for one problem with optimal `weights` `[K]`."""
    dim = problem.prior.shape[-1]
    unknowns = dim - int(torch.linalg.matrix_rank(problem.prior, atol=1e-12, hermitian=True))
    if trials < unknowns:
        raise ValueError(
            f"{trials:,} trials cannot estimate {unknowns:,} effects; "
            f"ask for at least {unknowns:,}, use fewer features or add regularization"
        )
    generator = make_generator(0, "exchange", device=weights.device)
    anywhere = weights + (caps > 0) / (caps > 0).sum().to(weights.dtype)
    counts, merit = exchange(problem, efficient_rounding(weights, trials), trials, caps)
    optimum = information_of(problem, weights)
    goal = float(problem.criterion.merit(optimum))
    for _ in range(min(_MOST_STARTS, int(_WORK / (trials**2 * (len(weights) + 1000))))):
        if merit >= goal - 1e-9:
            break
        start = multinomial_counts(caps.new_tensor(trials), anywhere, generator)
        rival, rival_merit = exchange(problem, start, trials, caps)
        if rival_merit > merit + 1e-9:
            counts, merit = rival, rival_merit

    matrix = information_of(problem, counts.to(weights.dtype) / trials)
    if unknowns and torch.linalg.eigvalsh(matrix)[0, 0] < 1e-13:
        raise ValueError("the arms that the cap allows cannot estimate every effect; add regularization")
    return counts[None], problem.criterion.report(matrix), _efficiency(problem, optimum, matrix)


def _efficiency(problem: Problem, optimum: Tensor, matrix: Tensor) -> Tensor:
    """By bisection. Without regularization, this is the usual D-, A-, I-, c- or G-efficiency."""
    low, high, merit = 0.0, 1.0, problem.criterion.merit(matrix)
    for _ in range(40):
        middle = (low + high) / 2
        if problem.criterion.merit(problem.prior.lerp(optimum, middle)) > merit:
            high = middle
        else:
            low = middle
    return matrix.new_full((1,), high)
