"""What a design maximises: a concave, increasing function of the whitened information matrix M.

Shapes: M is `[n, r, r]`, and `rows` are whitened arms `[n, m, r]`. A criterion needs only `value`
and `report`: the rest follows by autograd, and closed forms override it for speed and precision.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchbandit._linalg import cholesky, identity, log_det, solve
from torchbandit._tensors import is_tracked
from torchbandit.design.basis import Basis
from torchbandit.design.stacked import Stacked


class Criterion(Stacked, ABC):
    # Whether `value` only approximates the aim, so that it has to be `refined` between rounds.
    approximate: ClassVar[bool] = False

    @abstractmethod
    def value(self, matrix: Tensor) -> Tensor:
        """What the solvers maximise, `[n]`."""

    def report(self, matrix: Tensor) -> Tensor:
        """The value that users are shown, `[n]`."""
        return self.value(matrix)

    def merit(self, matrix: Tensor) -> Tensor:
        """Ranks designs as `report` does, higher being better, `[n]`."""
        return self.report(matrix)

    def sensitivity(self, matrix: Tensor) -> Tensor:
        """F `[n, r, k]` such that the derivative of `value` in the weight of arm x is |x^T F|^2."""
        with torch.enable_grad():
            matrix = matrix.detach().requires_grad_()
            (slope,) = torch.autograd.grad(self.value(matrix).sum(), matrix)
        if slope.isfinite().all():
            sizes, directions = torch.linalg.eigh(slope + slope.mT)
            if (sizes[:, 0] >= -1e-4 * sizes[:, -1]).all():
                return directions * (sizes.clamp_min(0) / 2).sqrt()[:, None]
        raise ValueError(
            "criterion is maximised, so it must rise with the information matrix and have a finite "
            "gradient; negate a cost, or add regularization if the matrix is singular"
        )

    def gradient(self, rows: Tensor, matrix: Tensor) -> Tensor:
        """The gradient of `value` in the rows' weights, `[n, m]`."""
        return torch.bmm(self.sensitivity(matrix).mT, rows.mT).square_().sum(-2)

    def expansion(self, rows: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`value`, its gradient in the rows' weights `[n, m]`, and minus its Hessian `[n, m, m]`."""
        with torch.enable_grad():
            change = rows.new_zeros(rows.shape[:-1]).requires_grad_()
            value = self.value(matrix + rows.mT @ (change[..., None] * rows))
            (gradient,) = torch.autograd.grad(value.sum(), change, create_graph=True)
            # The product keeps a linear criterion, whose gradient is constant, in the graph.
            total = (gradient + 0 * change).sum(0)
            (hessian,) = torch.autograd.grad(total, change, identity(change), is_grads_batched=True)
        return value.detach(), gradient.detach(), -hessian.transpose(0, 1)

    def fast_mode(self) -> AbstractContextManager[object]:
        """For solving: closed forms need none of autograd's bookkeeping."""
        return torch.inference_mode()

    def gap(self, matrix: Tensor, highest: Tensor, mean: Tensor) -> Tensor:
        """The certificate `[n]`, from the gradient's maximum over all arms and its weighted mean."""
        return torch.where(highest == 0, 0.0, highest / mean - 1)

    def refined(self, matrix: Tensor, gap: Tensor, unsolved: Tensor) -> Self:
        """The criterion for the next round; it changes only for the `unsolved` `[n]` problems."""
        return self

    def differentiable(self, solved: Self, matrix: Tensor) -> Self:
        """The criterion as it was `solved` at the optimum `matrix`, with this one's inputs in the graph."""
        return self

    def differentiable_gradient(self, rows: Tensor, matrix: Tensor) -> Tensor:
        """`gradient`, in the graph of all that it depends on."""
        slope = torch.func.grad(lambda matrix: self.value(matrix).sum())(matrix)
        return (rows @ slope * rows).sum(-1)

    def swap_gains(self, matrix: Tensor, leaving: Tensor, entering: Tensor) -> Tensor:
        """For one problem, gains `[a, b]` that rank moves from `leaving` `[a, r]` to `entering` `[b, r]`.

        A move that changes nothing gains 0.
        """
        added = matrix + entering[..., None] * entering[:, None]
        return torch.stack([self.merit(added - row.outer(row)) for row in leaving]) - self.merit(matrix)


@dataclass(eq=False)
class LogDet(Criterion):
    """D: log det M."""

    log_volume: Tensor

    def value(self, matrix: Tensor) -> Tensor:
        return log_det(matrix)

    def report(self, matrix: Tensor) -> Tensor:
        return self.value(matrix) + self.log_volume

    def sensitivity(self, matrix: Tensor) -> Tensor:
        return inverse_root(matrix)

    def gradient(self, rows: Tensor, matrix: Tensor) -> Tensor:
        return leverages(rows, matrix)

    def differentiable_gradient(self, rows: Tensor, matrix: Tensor) -> Tensor:
        return (solve(matrix, rows.mT) * rows.mT).sum(-2)

    def expansion(self, rows: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        factor = cholesky(matrix, upper=True)
        scaled = torch.linalg.solve_triangular(factor, rows, upper=True, left=False)
        products, half = torch.bmm(scaled, scaled.mT), factor.diagonal(0, -2, -1).log().sum(-1)
        return half + half, products.diagonal(0, -2, -1).clone(), products.mul_(products)

    def swap_gains(self, matrix: Tensor, leaving: Tensor, entering: Tensor) -> Tensor:
        out, cross, into = _products(leaving, entering, inverse_root(matrix)[0])
        return (1 - out) * into - out + cross.square()


@dataclass(eq=False)
class Variance(Criterion):
    """A, I and c: the sum of t^T M^-1 t over `points` `[n, k, r]`; its negative log is maximised.

    `targets` `[n, T, d]` and their `shares` `[n, T]` are what the points summarise, if anything.
    """

    points: Tensor
    basis: Basis
    targets: Tensor | None
    shares: Tensor | None

    def variances(self, matrix: Tensor) -> Tensor:
        """t^T M^-1 t for each point, `[n, k]`, kept above 0 for the logarithm."""
        solved = solve(matrix, self.points.mT)
        return (self.points.mT * solved).sum(-2).clamp_min(torch.finfo(matrix.dtype).tiny ** 0.5)

    def value(self, matrix: Tensor) -> Tensor:
        return -self.variances(matrix).sum(-1).log()

    def report(self, matrix: Tensor) -> Tensor:
        return self.variances(matrix).sum(-1)

    def merit(self, matrix: Tensor) -> Tensor:
        return -self.report(matrix).log()

    def sensitivity(self, matrix: Tensor) -> Tensor:
        root = inverse_root(matrix)
        return root @ (self.points @ root).mT * self._slopes(matrix).sqrt()[:, None]

    def expansion(self, rows: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        scaled, pulls = rows @ inverse_root(matrix), rows @ self.sensitivity(matrix)
        gradient = pulls.square().sum(-1)
        curvature = 2 * (scaled @ scaled.mT) * (pulls @ pulls.mT) - gradient[..., None] * gradient[:, None]
        return self.value(matrix), gradient, curvature

    def differentiable_gradient(self, rows: Tensor, matrix: Tensor) -> Tensor:
        return ((rows @ solve(matrix, self.points.mT)).square() * self._slopes(matrix)[:, None]).sum(-1)

    def differentiable(self, solved: Self, matrix: Tensor) -> Self:
        if self.targets is None or self.shares is None or not is_tracked(self.targets):
            return self
        return replace(self, points=self.basis.vectors(self.targets) * self.shares.sqrt()[..., None])

    def swap_gains(self, matrix: Tensor, leaving: Tensor, entering: Tensor) -> Tensor:
        # Woodbury's identity, for one arm added and one removed.
        out, cross, into = _products(leaving, entering, inverse_root(matrix)[0])
        loss, mixed, gain = _products(leaving, entering, self.sensitivity(matrix)[0])
        determinant = (1 - out) * (1 + into) + cross.square()
        return ((1 - out) * gain + 2 * cross * mixed - (1 + into) * loss) / determinant

    def _slopes(self, matrix: Tensor) -> Tensor:
        """How fast `value` falls with each point's variance, `[n, k]` or `[n, 1]`."""
        return 1 / self.variances(matrix).sum(-1, keepdim=True)


@dataclass(eq=False)
class Custom(Criterion):
    """A user's function, which sees one information matrix `[d, d]` in the given coordinates."""

    function: Callable[[Tensor], Tensor]
    inverse: Tensor

    def value(self, matrix: Tensor) -> Tensor:
        given = self.inverse @ matrix @ self.inverse.mT
        values = [self.function(one) for one in given]
        first = values[0]
        if not isinstance(first, Tensor) or first.numel() != 1 or first.requires_grad < given.requires_grad:
            raise ValueError("criterion must turn a [d, d] tensor into one number, by torch operations")
        return torch.stack(values).reshape(-1)

    def fast_mode(self) -> AbstractContextManager[object]:
        return nullcontext()


def ordinary(values: Tensor) -> Tensor:
    """`values` in a form that autograd takes, even if made in a `fast_mode`. Call it outside one."""
    return values.clone() if values.is_inference() else values


def inverse_root(matrix: Tensor) -> Tensor:
    """Upper triangular W with W W^T = M^-1; NaN for a problem whose M is not positive definite."""
    return torch.linalg.solve_triangular(cholesky(matrix, upper=True), identity(matrix), upper=True)


def leverages(rows: Tensor, matrix: Tensor) -> Tensor:
    """x^T M^-1 x for each of the `rows`, `[n, m]`."""
    scaled = torch.linalg.solve_triangular(cholesky(matrix, upper=True), rows, upper=True, left=False)
    return scaled.mul_(scaled).sum(-1)  # type: ignore[no-any-return]


def _products(leaving: Tensor, entering: Tensor, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """After `factor`: squared norms `[a, 1]`, inner products `[a, b]` and squared norms `[b]`."""
    leaving, entering = leaving @ factor, entering @ factor
    return leaving.square().sum(-1, keepdim=True), leaving @ entering.mT, entering.square().sum(-1)
