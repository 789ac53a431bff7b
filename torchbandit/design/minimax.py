"""G: the largest variance over a set of targets, by the exponential method of multipliers.

Each round maximises the smooth -(1/b) log sum_j mu_j v_j^b over a working set of targets, then
moves the multipliers mu to the shares that the targets hold in that sum, and sharpens b.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchbandit._linalg import squared_norms, take_arms
from torchbandit.design.basis import Basis
from torchbandit.design.criteria import Criterion, Variance, inverse_root
from torchbandit.design.selection import repeats, select

# The smooth problem's derivatives differ from the minimax problem's by about 1 / sharpness, and their
# rounding error grows as its square.
_SHARPNESS_FOR_DERIVATIVES = 1e5


@dataclass(eq=False)
class Minimax(Variance):
    """`points` are the targets `index` `[n, k]`; a target whose share is 0 is masked out."""

    approximate: ClassVar[bool] = True

    targets: Tensor
    shares: Tensor
    index: Tensor
    log_multipliers: Tensor
    sharpness: Tensor

    @classmethod
    def over(cls, targets: Tensor, shares: Tensor, basis: Basis) -> "Minimax":
        shares = shares.masked_fill(repeats(targets, shares > 0, basis.whitener), 0)
        variances = squared_norms(targets.detach(), basis.whitener).masked_fill_(shares == 0, -math.inf)
        index, valid = select(torch.zeros_like(shares).bool(), variances, -1e-300, _extra_targets(basis))
        points = basis.vectors(take_arms(targets.detach(), index))
        log_multipliers = valid.to(points.dtype).log()
        return cls(
            points, basis, targets, shares, index, log_multipliers, points.new_full((len(index), 1), 4)
        )

    def value(self, matrix: Tensor) -> Tensor:
        return -self._terms(matrix).logsumexp(-1) / self.sharpness[:, 0]

    def report(self, matrix: Tensor) -> Tensor:
        # At the optimum the multipliers average the tied targets' derivatives, as the envelope needs.
        smooth = self.value(matrix)
        return self._all_variances(matrix.detach()).amax(-1) * (smooth.detach() - smooth).exp()

    def expansion(self, rows: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, gradient, curvature = super().expansion(rows, matrix)
        root = inverse_root(matrix)
        per_target = (rows @ root @ (self.points @ root).mT).square() / self.variances(matrix)[:, None]
        spread = (per_target - gradient[..., None]) * self._terms(matrix).softmax(-1).sqrt()[:, None]
        return value, gradient, curvature + (self.sharpness[..., None] - 1) * (spread @ spread.mT)

    def gap(self, matrix: Tensor, highest: Tensor, mean: Tensor) -> Tensor:
        # No design beats the optimum of a weighted mean of variances, whose reciprocal is concave.
        lower_bound = 1 / self._slopes(matrix).sum(-1) / (1 + highest - mean)
        largest = self._all_variances(matrix).amax(-1)
        return torch.where(largest == 0, 0.0, largest / lower_bound - 1)

    def refined(self, matrix: Tensor, gap: Tensor, unsolved: Tensor) -> Self:
        gap, unsolved = gap[:, None].clamp(1e-12, 1), unsolved[:, None]
        variances, level = self._all_variances(matrix), 1 / self._slopes(matrix).sum(-1, keepdim=True)
        moved = torch.where(unsolved, self._terms(matrix), self.log_multipliers).softmax(-1)
        multipliers = torch.zeros_like(variances).scatter_(-1, self.index, moved)
        level = level.where(unsolved, math.inf)
        index, valid = select(multipliers > 1e-8 * gap, variances, level, _extra_targets(self.basis))
        # A target that sticks out gets enough of a multiplier to be felt.
        least = (variances.gather(-1, index) > level) * gap / valid.sum(-1, keepdim=True)
        sharper = (0.25 / gap).clamp(self.sharpness, 3 * self.sharpness).clamp_max(1e4)
        return replace(
            self,
            points=self.basis.vectors(take_arms(self.targets, index)),
            index=index,
            log_multipliers=(multipliers.gather(-1, index).maximum(least) * valid).log(),
            sharpness=torch.where(unsolved, sharper, self.sharpness),
        )

    def differentiable(self, solved: Self, matrix: Tensor) -> Self:
        with torch.no_grad():
            sharpness = torch.full_like(solved.sharpness, _SHARPNESS_FOR_DERIVATIVES)
            # Multipliers that leave each target's share as it is at this optimum.
            log_multipliers = solved._terms(matrix) - sharpness * solved.variances(matrix).log()
        points = self.basis.vectors(take_arms(self.targets, solved.index))
        return replace(solved, points=points, log_multipliers=log_multipliers, sharpness=sharpness)

    def swap_gains(self, matrix: Tensor, leaving: Tensor, entering: Tensor) -> Tensor:
        return Criterion.swap_gains(self, matrix, leaving, entering)

    def _terms(self, matrix: Tensor) -> Tensor:
        return self.log_multipliers + self.sharpness * self.variances(matrix).log()

    def _slopes(self, matrix: Tensor) -> Tensor:
        return self._terms(matrix).softmax(-1) / self.variances(matrix)

    def _all_variances(self, matrix: Tensor) -> Tensor:
        factor = self.basis.whitener @ inverse_root(matrix)
        variances = squared_norms(self.targets.detach().expand(len(factor), -1, -1), factor)
        return variances.masked_fill_(self.shares == 0, -math.inf)


def _extra_targets(basis: Basis) -> int:
    return max(64, 16 * basis.whitener.shape[-1])
