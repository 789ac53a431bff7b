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
    arms: Tensor, mask: Tensor, regularization: Tensor, information: Tensor | None, given: torch.dtype
) -> Basis:
    """The basis of arms `[n, K, d]` in `mask` `[n, K]`, whose rank is judged at the dtype `given`."""
    dim, finest = arms.shape[-1], torch.finfo(arms.dtype).eps
    coarsest = torch.finfo(given).eps if given.is_floating_point else finest
    resolution = min(1e-2, math.sqrt(dim) * max(4 * coarsest, 500 * finest))

    root = gram_root(arms, mask.to(arms.dtype) / mask.sum(-1, keepdim=True))
    scale, sizes, directions = _spectrum(root)
    spanned = sizes > resolution
    rank = spanned.sum(-1)
    if information is not None or regularization.any():
        parts = [root, regularization.sqrt()[:, None, None] * identity(arms)]
        if information is not None:
            parts.append(_matrix_root(information, resolution))
        scale, sizes, directions = _spectrum(torch.cat(parts, -2))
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


def rank_of(arms: Tensor, given: torch.dtype) -> Tensor:
    """The rank `[n]` of arms `[n, K, d]`, as a design judges it at the dtype `given`."""
    everything = torch.ones_like(arms[..., 0], dtype=torch.bool)
    return find_basis(arms, everything, arms.new_zeros(len(arms)), None, given).rank


def gram_root(arms: Tensor, weights: Tensor) -> Tensor:
    """R `[n, d, d]` with R^T R = sum_i w_i x_i x_i^T, accurate even where that is singular."""
    scale, unit = _unit_diagonal(gram(arms, weights))
    if (torch.linalg.eigvalsh(unit)[:, 0] > math.sqrt(torch.finfo(arms.dtype).eps)).all():
        return torch.linalg.cholesky(unit, upper=True) * scale[:, None]
    root = torch.zeros_like(unit)
    for runs, rows in blocks(arms):
        block = arms[runs, rows] * weights[runs, rows, None].sqrt()
        root[runs] = torch.linalg.qr(torch.cat([root[runs], block], -2), mode="r").R
    return root


def _spectrum(root: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Column norms, then singular values and right singular vectors of the normalised columns."""
    scale = root.norm(dim=-2)
    scale = scale.where(scale > 0, 1.0)
    _, sizes, directions = torch.linalg.svd(root / scale[:, None], full_matrices=False)
    return scale, sizes, directions.mT


def _matrix_root(information: Tensor, resolution: float) -> Tensor:
    scale, unit = _unit_diagonal(information)
    values, vectors = torch.linalg.eigh(unit)
    if (unit - unit.mT).abs().max() > 1e-4 or values.min() < -1e-4:
        raise ValueError("information must be symmetric and positive semidefinite, as X^T X is")
    values = values.where(values > max(resolution, -10 * float(values.min())), 0.0)
    return values.sqrt()[..., None] * vectors.mT * scale[:, None]


def _unit_diagonal(matrix: Tensor) -> tuple[Tensor, Tensor]:
    scale = matrix.diagonal(0, -2, -1).abs().sqrt()
    scale = scale.where(scale > 0, 1.0)
    return scale, matrix / scale[:, None] / scale[..., None]
