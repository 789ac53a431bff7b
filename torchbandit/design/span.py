"""Pose a design with more features than arms in the span of its arms and targets.

The span's basis is held constant under differentiation. That is exact to first order, since a mirror image
in the span changes nothing, so moving an arm out of it has no slope.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchbandit._linalg import is_wide, rotate, span_of
from torchbandit.design.basis import rank_of
from torchbandit.design.problem import Request

# A ridge below this share of the largest squared norm would be lost in the rounding of the rotation.
_LEAST_RIDGE = 1e-20
_ROUNDING = 1e-13


def in_span(request: Request) -> Request:
    """`request` in orthonormal coordinates of the span, or as it is where those would not do."""
    arms, targets, information = request.arms, request.targets, request.information
    count, dim = arms.shape[1] + (0 if targets is None else targets.shape[1]), arms.shape[2]
    # A user's criterion sees the given coordinates.
    if callable(request.criterion) or not is_wide(count, dim):
        return request
    vectors = (arms if targets is None else torch.cat([arms, targets], 1)).detach()
    ridge = request.regularization
    if ((ridge > 0) & (ridge < _LEAST_RIDGE * vectors.norm(dim=-1).amax(-1).square())).any():
        return request

    span = span_of(vectors)
    narrow = replace(
        request, arms=rotate(arms, span), targets=None if targets is None else rotate(targets, span)
    )
    # Columns in very different units can lose a direction when they are mixed.
    rank = rank_of(narrow.arms, request.given, request.mask, rotated=True)
    if not torch.equal(rank, rank_of(arms, request.given, request.mask)):
        return request
    spill = torch.zeros_like(ridge)
    if information is not None:
        narrow.information = inside = span.mT @ information @ span
        with torch.no_grad():
            outside = (information - span @ inside @ span.mT).norm(dim=(1, 2))
            if (outside > _ROUNDING * information.norm(dim=(1, 2))).any():
                return request
        spill = _trace(information) - _trace(inside)
    return replace(narrow, offset=_offset(request, dim - count, spill - spill.detach()))


def _offset(request: Request, left_out: int, spill: Tensor) -> Tensor:
    """What the directions `left_out` add to the value `[n]`. They hold the ridge, and between them `spill`.

    The spill is 0, but carries the gradient to the information outside the span.
    """
    has_ridge = request.regularization > 0
    level = request.regularization.where(has_ridge, 1.0) + spill / left_out
    if request.criterion not in ("D", "A"):
        return torch.zeros_like(level)
    return left_out * has_ridge * (level.log() if request.criterion == "D" else 1 / level)


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1).sum(-1)
