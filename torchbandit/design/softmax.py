"""The autograd solver: preconditioned ascent on the logits of a softmax.

The plain gradient in a logit carries that arm's weight as a factor, so ascent stalls near the
simplex's boundary. The natural gradient, log(gradient in the weight / its mean), has no such factor.
Light arms then get a further boost, since the criterion curves less in their logits, and
Barzilai-Borwein step sizes do the rest.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchbandit.design.criteria import ordinary
from torchbandit.design.problem import Subproblem

# A step may lower the value, but not below all of this many earlier ones.
_MEMORY = 8
# The lightest arms' logits move this many times as fast as the heaviest's.
_MOST_BOOST = 20


def solve_softmax(problem: Subproblem, weights: Tensor, tol: Tensor, steps: Iterable[int]) -> Tensor:
    """Improve `weights` `[n, m]` until each gap is within `tol` `[n, 1]`, or `steps` run out."""
    # On small problems the time goes into calling torch. So values for each arm are `[n, 1, m]`, as
    # the matrix takes them, constants are tensors, and the usual step needs no `where`.
    evaluate, tol = _evaluator(problem), tol.unsqueeze(1)
    least_boost, slip = tol.new_tensor([1 / _MOST_BOOST, 1e-13])
    # A floor on the logits lets a discarded arm return within a few steps.
    floor = (1e-3 / weights.shape[-1] * tol * problem.valid.unsqueeze(1)).log_()
    value, weights, ascent = evaluate(weights.log().unsqueeze(1))
    best, best_gap, goal = weights, ascent.amax(-1, True), tol.log1p()
    history, size = [value] * _MEMORY, torch.ones_like(value)
    for step in steps:
        unsolved = best_gap > goal
        if not unsolved.any():
            break
        heaviest = weights.amax(-1, True)
        boost = heaviest / torch.addcmul(weights, heaviest, least_boost)
        move = _centred(ascent, weights * boost).mul_(boost).mul_(size).clamp_(-6, 3)
        new_value, new_weights, new_ascent = evaluate(move.add_(weights.log()).clamp_min_(floor))
        gap, lowest = new_ascent.amax(-1, True), torch.cat(history, -1).amin(-1, True)
        # The difference of the gap with itself is NaN unless it is finite.
        accepted = new_value + (gap - gap) >= lowest - torch.addcmul(slip, slip, lowest.abs())

        metric = weights.lerp(new_weights, 0.5).mul_(boost)
        new_size = _spectral_size(new_weights - weights, ascent - new_ascent, metric, long=step % 2 == 0)
        if not (accepted & (new_size > 0)).all():
            new_size = torch.where(accepted, new_size.where(new_size > 0, 2 * size), size / 4)
            new_weights, new_ascent = new_weights.where(accepted, weights), new_ascent.where(accepted, ascent)
            new_value, gap = new_value.where(accepted, value), gap.where(accepted, best_gap)
        value, weights, ascent, size = new_value, new_weights, new_ascent, new_size.clamp_max_(1e12)
        history[step % _MEMORY] = value

        better = unsolved.logical_and_(gap < best_gap)
        best, best_gap = torch.where(better, weights, best), torch.where(better, gap, best_gap)
    return best.squeeze(1)


def _evaluator(problem: Subproblem) -> Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]:
    """From logits `[n, 1, m]` to the value `[n, 1, 1]`, the weights, and the natural gradient."""
    with torch.inference_mode(False):
        problem = problem.map(lambda values: ordinary(values).detach())
        rows, columns, prior = problem.rows, problem.rows.mT, problem.prior
    tiny = torch.finfo(rows.dtype).tiny

    def evaluate(logits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            weights = logits.softmax(-1).requires_grad_()
            value = problem.criterion.value(torch.baddbmm(prior, columns * weights, rows))
            (gradient,) = torch.autograd.grad(value if len(rows) == 1 else value.sum(), weights)
        mean = (weights.requires_grad_(False) * gradient).sum(-1, True).clamp_min_(tiny)
        return value.detach().view(-1, 1, 1), weights, (gradient / mean).clamp_min_(1e-3).log_()

    return evaluate


def _spectral_size(moved: Tensor, turned: Tensor, metric: Tensor, *, long: bool) -> Tensor:
    """The long or the short Barzilai-Borwein step `[n, 1, 1]`, from the changes in weights and gradient."""
    curvature = (moved * turned).sum(-1, True)
    if long:
        return moved.mul_(moved).div_(metric).nansum(-1, True).div_(curvature)
    turned = _centred(turned, metric)
    return curvature.div_(turned.mul_(turned).mul_(metric).sum(-1, True))


def _centred(values: Tensor, mass: Tensor) -> Tensor:
    return torch.addcdiv(values, (mass * values).sum(-1, True), mass.sum(-1, True), value=-1)
