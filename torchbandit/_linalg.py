"""Shared linear algebra. Passes over all arms go in chunks, so no temporary is as large as the arms."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchbandit._memory import chunks

# Small enough to stay in the processor's cache, which makes a pass several times faster.
_BLOCK_BYTES = 2 * 2**20
# LU is the quickest to differentiate. But after torch.set_num_threads, MKL hangs on a stack of LU
# problems from size 150 on.
_LARGEST_LU = 128
# Up to this many features, the time goes into calling torch, and a change of coordinates saves none.
_NARROW = 32


def blocks(arms: Tensor) -> Iterator[tuple[slice, slice]]:
    """Slices of runs and of arms that tile `arms` `[runs, K, d]`."""
    runs, num_arms, dim = arms.shape
    budget = _BLOCK_BYTES if arms.device.type == "cpu" else 64 * _BLOCK_BYTES
    for some_runs in chunks(runs, 8 * num_arms * dim, budget):
        for some_arms in chunks(num_arms, 8 * dim, budget):
            yield some_runs, some_arms


def gram(arms: Tensor, weights: Tensor) -> Tensor:
    """sum_i w_i x_i x_i^T `[..., d, d]`, for arms `[..., K, d]` and weights `[..., K]`."""
    if arms.ndim == 2:
        return gram(arms[None], weights[None])[0]
    if arms.nbytes <= _BLOCK_BYTES:
        return (arms * weights.unsqueeze(-1)).mT @ arms
    total = arms.new_zeros(len(arms), arms.shape[-1], arms.shape[-1])
    for runs, rows in blocks(arms):
        block = arms[runs, rows]
        total[runs] += (block * weights[runs, rows, None]).mT @ block
    return total


def squared_norms(arms: Tensor, transform: Tensor) -> Tensor:
    """|x_i^T W|^2 `[..., K]`, for arms `[..., K, d]` and W `[..., d, m]`."""
    if arms.ndim == 2:
        return squared_norms(arms[None], transform[None])[0]
    if arms.nbytes <= _BLOCK_BYTES:
        return (arms @ transform).square_().sum(-1)
    norms = arms.new_empty(arms.shape[:-1])
    for runs, rows in blocks(arms):
        norms[runs, rows] = (arms[runs, rows] @ transform[runs]).square_().sum(-1)
    return norms


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """A v `[..., m]`, for A `[..., m, n]` and v `[..., n]`."""
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def row_hashes(arms: Tensor, mix: Tensor) -> Tensor:
    """x_i . `mix` `[runs, K]`, equal for equal arms. A matrix product would round each row by its place."""
    hashes = arms.new_empty(arms.shape[:-1])
    for runs, rows in blocks(arms):
        hashes[runs, rows] = (arms[runs, rows] * mix[runs, None]).sum(-1)
    return hashes


def log_det(matrix: Tensor) -> Tensor:
    """log det A `[...]`, for positive definite A `[..., d, d]`."""
    if matrix.shape[-1] <= _LARGEST_LU:
        return torch.linalg.slogdet(matrix).logabsdet
    return 2 * cholesky(matrix).diagonal(0, -2, -1).log().sum(-1)


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """A^-1 B `[..., d, m]`, for positive definite A `[..., d, d]` and B `[..., d, m]`."""
    if matrix.shape[-1] <= _LARGEST_LU:
        return torch.linalg.solve_ex(matrix, right).result
    return torch.cholesky_solve(right, cholesky(matrix))


def identity(like: Tensor) -> Tensor:
    """The identity whose size is the last axis of `like`."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def is_wide(count: int, dim: int) -> bool:
    """Whether `count` vectors of `dim` numbers are cheaper to work with in coordinates of their span."""
    return dim > max(count, _NARROW)


def span_of(vectors: Tensor) -> Tensor:
    """Orthonormal columns `[runs, d, K]` that span the `vectors` `[runs, K, d]`, or more than those."""
    if len(vectors) > 1 and vectors.stride(0) == 0:
        return span_of(vectors[:1]).expand(len(vectors), -1, -1)
    return torch.linalg.qr(vectors.mT).Q  # type: ignore[no-any-return]


def rotate(vectors: Tensor, span: Tensor) -> Tensor:
    """`vectors` `[runs, K, d]` in the coordinates `span` `[runs, d, r]`. Equal ones stay exactly equal."""
    rotated, plain = vectors @ span, vectors.detach()
    mix = torch.arange(2, plain.shape[-1] + 2, dtype=plain.dtype, device=plain.device).log()
    hashes = row_hashes(plain, mix.expand(len(plain), -1))
    first = (hashes[:, None] == hashes[..., None]).byte().argmax(-1)
    is_repeat = (take_arms(plain, first) == plain).all(-1, keepdim=True)
    return take_arms(rotated, first).where(is_repeat, rotated).detach() + (rotated - rotated.detach())


def in_own_span(arms: Tensor) -> tuple[Tensor, Tensor | None]:
    """Wide `arms` `[runs, K, d]` as `[runs, K, K]`, with the same inner products; and their `span_of`.

    Other arms are returned as they are, with None. Arms that runs share stay shared.
    """
    if not is_wide(*arms.shape[-2:]):
        return arms, None
    span = span_of(arms)
    distinct = slice(1 if arms.stride(0) == 0 else None)
    return rotate(arms[distinct], span[distinct]).expand(len(arms), -1, -1), span


def take_arms(arms: Tensor, index: Tensor) -> Tensor:
    """The rows `index` `[..., m]` of arms `[..., K, d]`, as `[..., m, d]`."""
    return arms.gather(-2, index.unsqueeze(-1).expand(*index.shape, arms.shape[-1]))


def cholesky(matrix: Tensor, *, upper: bool = False) -> Tensor:
    """NaN where a matrix is not definite, so that one bad trial step does not fail the whole stack."""
    factor, failed = torch.linalg.cholesky_ex(matrix, upper=upper)
    return factor.masked_fill(failed[..., None, None] > 0, torch.nan) if failed.any() else factor
