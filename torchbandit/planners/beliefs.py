"""Gaussian beliefs about the arms' means, in units of the noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbandit._linalg import identity, matvec


@dataclass(eq=False)
class Beliefs:
    """The means are `means` `[runs, K]` plus `loadings` `[runs, K, r]` times r standard normals."""

    means: Tensor
    loadings: Tensor

    def narrowing(self, pulls: Tensor) -> Tensor:
        """W `[runs, r, r]` such that the loadings are `loadings @ W` after `pulls` `[runs, K]`."""
        return narrowing(self.loadings.mT @ (pulls[..., None] * self.loadings))

    def given(self, counts: Tensor, sums: Tensor) -> "Beliefs":
        loadings = self.loadings @ self.narrowing(counts)
        return Beliefs(
            self.means + matvec(loadings, matvec(loadings.mT, sums - counts * self.means)), loadings
        )

    def __getitem__(self, arms: slice) -> "Beliefs":
        return Beliefs(self.means[:, arms], self.loadings[:, arms])

    def detach(self) -> "Beliefs":
        return Beliefs(self.means.detach(), self.loadings.detach())


def narrowing(information: Tensor) -> Tensor:
    """W with W W^T = (I + `information`)^-1, `[runs, r, r]` each."""
    # Beside huge counts, rounding would take the identity.
    floor = 1 + 1e-14 * information.diagonal(0, -2, -1).sum(-1)[:, None, None]
    factor = torch.linalg.cholesky(information + floor * identity(information), upper=True)
    return torch.linalg.solve_triangular(factor, identity(factor), upper=True)


def squares(vectors: Tensor) -> Tensor:
    """Squared norms along the last axis."""
    return torch.linalg.vecdot(vectors, vectors)


def total(values: Tensor) -> Tensor:
    """The sum over the arms, `[runs, 1]`."""
    return values.sum(-1, keepdim=True)
