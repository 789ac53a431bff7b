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


def take_arms(arms: Tensor, index: Tensor) -> Tensor:
    """The rows `index` `[..., m]` of arms `[..., K, d]`, as `[..., m, d]`."""
    return arms.gather(-2, index.unsqueeze(-1).expand(*index.shape, arms.shape[-1]))


def cholesky(matrix: Tensor, *, upper: bool = False) -> Tensor:
    """NaN where a matrix is not definite, so that one bad trial step does not fail the whole stack."""
    factor, failed = torch.linalg.cholesky_ex(matrix, upper=upper)
    return factor.masked_fill(failed[..., None, None] > 0, torch.nan) if failed.any() else factor
