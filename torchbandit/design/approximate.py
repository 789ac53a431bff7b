"""`optimal_design`: the best share of the trials for each arm."""

import math
import time
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchbandit._options import choice, positive, whole
from torchbandit._tensors import is_tracked
from torchbandit.design.criteria import Criterion
from torchbandit.design.gradients import differentiable_design
from torchbandit.design.newton import solve_newton
from torchbandit.design.problem import CriterionOption, Problem, Request
from torchbandit.design.softmax import solve_softmax
from torchbandit.design.span import in_span
from torchbandit.design.transforms import first_order, refuse_other_modes, untransformed
from torchbandit.design.working_set import Budget, Solver, bound_support, solve

SOLVERS = {
    "autograd": Solver(solve_softmax, steps=1000, arms_per_dim=12, gains_from_start=True),
    "newton": Solver(solve_newton, steps=60, arms_per_dim=9, gains_from_start=False),
}
MAX_STEPS = 20_000


class ConvergenceWarning(UserWarning):
    """A design stopped at its step or time limit; its `gap` says how far it may be from optimal."""


@dataclass(frozen=True, eq=False)
class Design:
    """An approximate design. `...` is nothing, or `runs`.

    Attributes:
        weights: `[..., K]`, on the simplex and exactly 0 off the support.
        value: the criterion at those weights, `[...]`.
        gap: the certificate over all arms, `[...]`; 0 at the optimum.
        rank: the rank of the arms, `[...]` int64.
    """

    weights: Tensor
    value: Tensor
    gap: Tensor
    rank: Tensor


def optimal_design(
    arms: Any,
    regularization: Any = 0.0,
    criterion: CriterionOption = "D",
    solver: str = "autograd",
    tol: float = 1e-3,
    *,
    mask: Any = None,
    information: Any = None,
    targets: Any = None,
    max_steps: int = MAX_STEPS,
    time_limit: float | None = None,
) -> Design:
    """The weights w that are best for M = regularization * I + information + sum_i w_i x_i x_i^T.

    `value` and `weights` carry first derivatives to any argument that requires them, by autograd or by
    `torch.func` in reverse mode. Second derivatives, forward mode and `vmap` are errors.

    Args:
        arms: `[K, d]` or `[runs, K, d]`. Any other tensor argument may lead with `runs` too.
        regularization: at least 0, `[]`. At 0, rank-deficient arms are solved in their span.
        criterion: "D" maximises log det M. "A" minimises trace M^-1, "c" minimises c^T M^-1 c, and
            "I" and "G" the mean and the largest of t^T M^-1 t over `targets`. A function from
            M `[d, d]` to a number is maximised; it must be concave and increasing.
        solver: "autograd", or "newton" for high precision.
        tol: the gap to reach.
        mask: `[K]` bool, the arms that may be used.
        information: `[d, d]`, what is already in hand; X^T X / n if n trials are to follow the trials X.
        targets: `[m, d]` for "I" and "G", by default the arms in `mask`; the vector `[d]` for "c".
        max_steps, time_limit: at this many steps or seconds, warn and return the best design so far.
    """
    chosen, tol = SOLVERS[choice("solver", solver, SOLVERS)], positive("tol", tol)
    max_steps = whole("max_steps", max_steps)
    deadline = time.monotonic() + (math.inf if time_limit is None else positive("time_limit", time_limit))
    inputs = (arms, regularization, information, targets)
    refuse_other_modes(*inputs, mask)
    # A user's criterion may hold parameters of its own.
    tracking = torch.is_grad_enabled() and (callable(criterion) or any(map(is_tracked, inputs)))

    def solve_and_thin(problem: Problem) -> tuple[Criterion, Tensor, Tensor]:
        problem, weights, gap = solve(problem, chosen, tol, Budget(max_steps, deadline))
        return problem.criterion, *bound_support(problem, weights, gap)

    with torch.inference_mode(False), torch.set_grad_enabled(tracking):
        request = Request.of(arms, regularization, criterion, mask, information, targets)
        ridge = request.regularization
        # Kiefer and Wolfowitz: with nothing added, the D-optimal design is G-optimal.
        plain_g = (
            criterion == "G"
            and information is targets is None
            and not (ridge.any() or is_tracked(regularization))
        )
        request, parts = in_span(replace(request, criterion="D") if plain_g else request), []
        for problem in request.problems():
            solved, weights, gap = untransformed(solve_and_thin, problem)
            weights, value = differentiable_design(problem, solved, weights)
            value = 0 * value + problem.basis.rank * (1 + gap) if plain_g else value
            parts.append((weights, value, gap, problem.basis.rank))
        weights, value, gap, rank = request.outward(parts)
        if tracking:
            weights, value = first_order(weights), first_order(value)
        design = Design(weights, value, gap, rank)
    if not design.value.isfinite().all():
        raise ValueError("the criterion is not finite at this design; rescale the arms or add regularization")
    warn_if_unsolved(design.gap, tol)
    return design


def warn_if_unsolved(gap: Tensor, tol: float) -> None:
    if (gap > tol).any():
        warnings.warn(
            f"the design reached its limit with a gap of {float(gap.max()):.2g}, above tol={tol:g}; "
            'raise tol, max_steps or time_limit, or try the other solver ("autograd" or "newton")',
            ConvergenceWarning,
            stacklevel=3,
        )
