"""The ridge estimate that every linear policy shares."""

import torch
from torch import Tensor

from torchbandit._linalg import gram, identity, matvec, squared_norms


class Ridge:
    """Regularised least squares from per-arm totals: V = lambda I + sum_i n_i x_i x_i^T.

    Args:
        arms: `[..., K, d]`, float64.
        counts, sums: `[..., K]`.
        regularization: lambda, above 0: a number, or `[...]`.

    Attributes:
        theta: V^-1 sum_i s_i x_i, `[..., d]`.
        whitener: W `[..., d, d]` with W W^T = V^-1, so |x^T W| is the width of x, and W z is a
            draw from N(0, V^-1) for standard normal z.
        log_det: log det V, `[...]`.
    """

    def __init__(
        self, arms: Tensor, counts: Tensor, sums: Tensor, regularization: float | Tensor = 1.0
    ) -> None:
        self.arms = arms
        factor = _factor(arms, counts.to(arms.dtype), regularization)
        self.whitener = torch.linalg.solve_triangular(factor, identity(factor), upper=True)
        self.log_det = 2 * factor.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
        self.theta = matvec(self.whitener, matvec(self.whitener.mT, matvec(arms.mT, sums)))

    def means(self) -> Tensor:
        """x_i . theta, `[..., K]`."""
        return matvec(self.arms, self.theta)

    def widths(self) -> Tensor:
        """|x_i| in the norm of V^-1, `[..., K]`."""
        return squared_norms(self.arms, self.whitener).sqrt_()


def _factor(arms: Tensor, counts: Tensor, regularization: float | Tensor) -> Tensor:
    """Upper triangular R with R^T R = V."""
    prior = regularization[..., None, None] if isinstance(regularization, Tensor) else regularization
    ridge = prior * identity(arms)
    matrix = gram(arms, counts) + ridge
    factor, failed = torch.linalg.cholesky_ex(matrix, upper=True)
    pivots = factor.diagonal(dim1=-2, dim2=-1).square() / matrix.diagonal(dim1=-2, dim2=-1)
    if not failed.any() and (pivots > 1e4 * torch.finfo(arms.dtype).eps).all():
        return factor
    # The ridge was lost in rounding beside huge counts. QR works on square roots and keeps it.
    roots = [counts.sqrt().unsqueeze(-1) * arms, ridge.sqrt().expand_as(matrix)]
    return torch.linalg.qr(torch.cat(roots, -2), mode="r").R
