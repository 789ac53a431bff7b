"""Coordinates in which the uniform design has the identity as its information matrix.

Solving there makes the weights independent of the columns' units, and leaves out the directions
that no arm reaches. Shapes: `n` problems, `d` given coordinates, `r` whitened ones.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbandit._linalg import blocks, gram, identity
from torchbandit._tensors import is_tracked
from torchbandit.design.stacked import Stacked

# With a unit diagonal and no eigenvalue below this, a Gram matrix keeps half its digits.
_WELL_CONDITIONED = 2.0**-26


@dataclass(eq=False)
class Basis(Stacked):
    """A change of coordinates. A problem that spans fewer than `r` directions has zero columns.

    Attributes:
        whitener: `[n, d, r]`; an arm x becomes x^T whitener.
        inverse: `[n, d, r]`; takes a whitened arm back.
        projected: the whitener with its columns moved into the span, `[n, d, r]`.
        spanned: which whitened coordinates are in use, `[n, r]` bool.
        scale: the size of each given column, `[n, d]`.
        log_volume: what log det loses by whitening, `[n]`.
        rank: of the arms alone, `[n]` int64.
        resolution: relative differences below this are rounding.
    """

    whitener: Tensor
    inverse: Tensor
    projected: Tensor
    spanned: Tensor
    scale: Tensor
    log_volume: Tensor
    rank: Tensor
    resolution: float

    def vectors(self, vectors: Tensor) -> Tensor:
        """Whiten `[n, m, d]` to `[n, m, r]`."""
        if not (torch.is_grad_enabled() and is_tracked(vectors)):
            return vectors @ self.whitener
        # A change may leave the span, and only its orthogonal projection counts to first order.
        return vectors.detach() @ self.whitener + (vectors - vectors.detach()) @ self.projected

    def matrix(self, matrix: Tensor) -> Tensor:
        """Whiten `[n, d, d]` to `[n, r, r]`, with ones for unused coordinates to keep it invertible."""
        return self.vectors(self.vectors(matrix).mT) + torch.diag_embed(~self.spanned)

    def misses(self, vectors: Tensor) -> Tensor:
        """Which of `vectors` `[n, m, d]` lie outside the span, `[n, m]` bool."""
        residual = vectors - vectors @ self.whitener @ self.inverse.mT
        outside, whole = ((part / self.scale[:, None]).norm(dim=-1) for part in (residual, vectors))
        return outside > math.sqrt(self.resolution) * whole


@torch.no_grad()
def find_basis(
    arms: Tensor,
    mask: Tensor,
    regularization: Tensor,
    information: Tensor | None,
    given: torch.dtype,
    *,
    rotated: bool = False,
) -> Basis:
    """The basis of arms `[n, K, d]` in `mask` `[n, K]`, whose rank is judged at the dtype `given`.

    The columns of `rotated` arms share one unit, so a column that holds only rounding is not magnified.
    """
    dim, finest = arms.shape[-1], torch.finfo(arms.dtype).eps
    resolution, shares = _resolution(arms, given, rotated), _shares(arms, mask)
    matrix, has_ridge = gram(arms, shares), bool(regularization.any())
    if information is None:
        whole = matrix + regularization[:, None, None] * identity(arms) if has_ridge else matrix
        if clear := _clear_root(whole, resolution, rotated):
            scale, factor, whitener = clear
            rank = torch.full_like(mask[:, 0], dim, dtype=torch.int64)
            if has_ridge and not _clear_root(matrix, resolution, rotated):
                rank = rank_of(arms, given, mask, rotated=rotated)
            log_volume = 2 * factor.diagonal(0, -2, -1).log().sum(-1)
            spanned = torch.ones_like(scale, dtype=torch.bool)
            return Basis(whitener, factor.mT, whitener, spanned, scale, log_volume, rank, resolution)

    root = gram_root(arms, shares, matrix)
    scale, sizes, directions = _spectrum(root, rotated)
    spanned = sizes > resolution
    rank = spanned.sum(-1)
    if information is not None or has_ridge:
        parts = [root, regularization.sqrt()[:, None, None] * identity(arms)]
        if information is not None:
            parts.append(_matrix_root(information, resolution, rotated))
        scale, sizes, directions = _spectrum(torch.cat(parts, -2), rotated)
        spanned = sizes > torch.where(regularization[:, None] > 0, 10 * finest, resolution)

    used = slice(max(1, int(spanned.sum(-1).max())))
    spanned, sizes = spanned[:, used], sizes[:, used].where(spanned[:, used], 1.0)
    directions = directions[..., used] * spanned[:, None]
    whitener = projected = directions / sizes[:, None] / scale[..., None]
    inverse = directions * sizes[:, None] * scale[..., None]
    log_volume = 2 * (scale.log().sum(-1) + sizes.log().sum(-1))
    if (deficient := spanned.sum(-1) < dim).any():
        q, r = torch.linalg.qr(torch.cat([inverse, torch.diag_embed(~spanned)], -2))
        in_span = torch.linalg.solve_triangular(r, q[:, :dim].mT, upper=True).mT
        projected = torch.where(deficient[:, None, None], in_span, whitener)
        log_volume = torch.where(deficient, 2 * r.diagonal(0, -2, -1).abs().log().sum(-1), log_volume)
    return Basis(whitener, inverse, projected, spanned, scale, log_volume, rank, resolution)


@torch.no_grad()
def rank_of(arms: Tensor, given: torch.dtype, mask: Tensor | None = None, *, rotated: bool = False) -> Tensor:
    """The rank `[n]` of arms `[n, K, d]` in `mask` `[n, K]`, as a design judges it at the dtype `given`."""
    mask = torch.ones_like(arms[..., 0], dtype=torch.bool) if mask is None else mask
    resolution, shares = _resolution(arms, given, rotated), _shares(arms, mask)
    has_few = arms.shape[-2] <= arms.shape[-1]
    root = arms * shares.sqrt()[..., None] if has_few else gram_root(arms, shares)
    root = root / _scale(root.square().sum(-2), rotated)[:, None]
    if has_few:
        products = root @ root.mT
        products.diagonal(0, -2, -1).add_(~mask)
        if _is_above(products, _clear_level(resolution)):
            return mask.sum(-1)
        root = torch.linalg.qr(root.mT, mode="r").R
    return (torch.linalg.svdvals(root) > resolution).sum(-1)


def gram_root(arms: Tensor, weights: Tensor, matrix: Tensor | None = None) -> Tensor:
    """R `[n, d, d]` with R^T R = sum_i w_i x_i x_i^T, or `matrix`; accurate even where that is singular."""
    scale, unit = _unit_diagonal(gram(arms, weights) if matrix is None else matrix)
    if _is_above(unit, _WELL_CONDITIONED):
        return torch.linalg.cholesky(unit, upper=True) * scale[:, None]
    root = torch.zeros_like(unit)
    for runs, rows in blocks(arms):
        block = arms[runs, rows] * weights[runs, rows, None].sqrt()
        root[runs] = torch.linalg.qr(torch.cat([root[runs], block], -2), mode="r").R
    return root


def _resolution(arms: Tensor, given: torch.dtype, rotated: bool) -> float:
    finest = torch.finfo(arms.dtype).eps
    coarsest = torch.finfo(given).eps if given.is_floating_point else finest
    resolution = min(1e-2, math.sqrt(arms.shape[-1]) * max(4 * coarsest, 500 * finest))
    # Rotating adds rounding of the largest column's size, so fainter directions would be inaccurate.
    return max(resolution, _WELL_CONDITIONED) if rotated else resolution


def _shares(arms: Tensor, mask: Tensor) -> Tensor:
    return mask.to(arms.dtype) / mask.sum(-1, keepdim=True)


def _clear_root(matrix: Tensor, resolution: float, rotated: bool) -> tuple[Tensor, Tensor, Tensor] | None:
    """The columns' scale, R with R^T R = `matrix`, and R^-1; None unless all are far from singular."""
    scale, unit = _unit_diagonal(matrix, rotated)
    if not _is_above(unit, _clear_level(resolution)):
        return None
    factor = torch.linalg.cholesky_ex(unit, upper=True).L * scale[:, None]
    return scale, factor, torch.linalg.solve_triangular(factor, identity(factor), upper=True)


def _clear_level(resolution: float) -> float:
    return max(_WELL_CONDITIONED, 4 * resolution**2)


def _is_above(matrix: Tensor, level: float) -> bool:
    """Whether all eigenvalues exceed `level`."""
    return not torch.linalg.cholesky_ex(matrix.sub(identity(matrix), alpha=level)).info.any()


def _spectrum(root: Tensor, rotated: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Column norms, then singular values and right singular vectors of the normalised columns."""
    scale = _scale(root.square().sum(-2), rotated)
    _, sizes, directions = torch.linalg.svd(root / scale[:, None], full_matrices=False)
    return scale, sizes, directions.mT


def _matrix_root(information: Tensor, resolution: float, rotated: bool) -> Tensor:
    scale, unit = _unit_diagonal(information, rotated)
    values, vectors = torch.linalg.eigh(unit)
    if (unit - unit.mT).abs().max() > 1e-4 or values.min() < -1e-4:
        raise ValueError("information must be symmetric and positive semidefinite, as X^T X is")
    rounding = 1e-13 if rotated else resolution
    values = values.where(values > max(rounding, -10 * float(values.min())), 0.0)
    return values.sqrt()[..., None] * vectors.mT * scale[:, None]


def _unit_diagonal(matrix: Tensor, rotated: bool = False) -> tuple[Tensor, Tensor]:
    scale = _scale(matrix.diagonal(0, -2, -1).abs(), rotated)
    return scale, matrix / scale[:, None] / scale[..., None]


def _scale(squares: Tensor, rotated: bool) -> Tensor:
    """Each column's unit `[n, d]`, from its sum of `squares`."""
    scale = (squares.amax(-1, keepdim=True).expand_as(squares) if rotated else squares).sqrt()
    return scale.masked_fill_(scale == 0, 1.0)
