"""Check what users pass, and pose it as whitened problems."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbandit._linalg import identity, squared_norms, take_arms
from torchbandit._memory import chunks, require_memory
from torchbandit._options import choice
from torchbandit._tensors import as_arms, as_real, as_values, in_working_dtype, reject
from torchbandit.design.basis import Basis, find_basis, gram_root
from torchbandit.design.criteria import Criterion, Custom, LogDet, Variance
from torchbandit.design.minimax import Minimax
from torchbandit.design.stacked import Stacked

CRITERIA = ("D", "A", "I", "c", "G")
CriterionOption = str | Callable[[Tensor], Tensor]


@dataclass(eq=False)
class Problem(Stacked):
    """`n` problems: arms `[n, K, d]` as given, `mask` `[n, K]`, and whitened `prior` `[n, r, r]`."""

    arms: Tensor
    mask: Tensor
    basis: Basis
    prior: Tensor
    criterion: Criterion

    def rows(self, index: Tensor) -> Tensor:
        """The arms `index` `[n, m]`, whitened, `[n, m, r]`."""
        return self.basis.vectors(take_arms(self.arms, index))

    def scores(self, factor: Tensor) -> Tensor:
        """|x^T F|^2 for every whitened arm x, `[n, K]`; -inf outside the mask."""
        return squared_norms(self.arms, self.basis.whitener @ factor).masked_fill_(~self.mask, -torch.inf)


@dataclass(eq=False)
class Subproblem(Stacked):
    """What a solver sees: whitened `rows` `[n, m, r]`, zero where `valid` `[n, m]` is not set."""

    rows: Tensor
    valid: Tensor
    prior: Tensor
    criterion: Criterion

    @classmethod
    def of(cls, problem: Problem, index: Tensor, valid: Tensor) -> "Subproblem":
        # Stored by columns, so that weighting them runs along memory.
        columns = problem.rows(index).mT.contiguous() * valid.unsqueeze(1)
        return cls(columns.mT, valid, problem.prior, problem.criterion)

    def matrix(self, weights: Tensor) -> Tensor:
        """The information matrix `[n, r, r]` of `weights` `[n, m]`."""
        return torch.baddbmm(self.prior, self.rows.mT * weights.unsqueeze(1), self.rows)

    def gradient(self, weights: Tensor) -> Tensor:
        """The criterion's gradient at `weights`, `[n, m]` each."""
        return self.criterion.gradient(self.rows, self.matrix(weights))


@dataclass(eq=False)
class Request:
    """Checked arguments, each with a problems' axis. `leading` is the shape that the user gave it.

    Arms that were rotated into their span have an `offset` `[n]`: what the other directions add to the value.
    """

    leading: tuple[int, ...]
    given: torch.dtype
    arms: Tensor
    mask: Tensor
    regularization: Tensor
    information: Tensor | None
    criterion: CriterionOption
    targets: Tensor | None
    offset: Tensor | None = None

    @classmethod
    def of(
        cls, arms: Any, regularization: Any, criterion: Any, mask: Any, information: Any, targets: Any
    ) -> "Request":
        given = as_arms(arms)
        arms, device, (num_arms, dim) = in_working_dtype(given), given.device, given.shape[-2:]
        if not callable(criterion):
            choice("criterion", criterion, CRITERIA)
        if criterion not in ("I", "c", "G") and targets is not None:
            raise ValueError("targets are for the criteria I, c and G; choose one of those, or drop targets")
        if criterion == "c" and targets is None:
            raise ValueError("criterion c needs the vector c; pass it as targets")

        regularization = as_real("regularization", regularization, device)
        mask = torch.ones(num_arms, dtype=torch.bool, device=device) if mask is None else mask
        mask = as_real("mask", mask, device)
        information = None if information is None else as_real("information", information, device)
        if targets is not None:
            targets = as_real("targets", targets, device)
            targets = targets.unsqueeze(-2) if criterion == "c" and targets.ndim else targets
            if targets.ndim < 2 or not targets.numel():
                raise ValueError(f"targets must have shape [m, {dim}] or [runs, m, {dim}], or [{dim}] for c")
        # Any argument may bring the problems' axis; the others are then shared.
        ranks = ((arms, 2), (regularization, 0), (mask, 1), (information, 2), (targets, 2))
        leading = next(((len(item),) for item, own in ranks if item is not None and item.ndim > own), ())

        def stacked(name: str, values: Tensor, *shape: int) -> Tensor:
            values = as_values(name, values, (*leading, *shape), device, broadcast=True)
            return values if leading else values[None]

        reject("regularization", regularization, regularization < 0, "must be at least 0")
        if mask.dtype != torch.bool:
            reject("mask", mask, (mask != 0) & (mask != 1), "must be true or false")
        if mask.shape not in ((num_arms,), (*leading, num_arms)):
            raise ValueError(f"mask must have shape {[*leading, num_arms]}, not {[*mask.shape]}")
        if not mask.any(-1).all():
            raise ValueError("mask leaves a problem without arms; allow at least one arm in each")
        count = leading[0] if leading else 1
        return cls(
            leading,
            given.dtype,
            arms.expand(count, -1, -1),
            mask.bool().expand(count, -1),
            stacked("regularization", regularization),
            None if information is None else stacked("information", information, dim, dim),
            criterion,
            None if targets is None else stacked("targets", targets, targets.shape[-2], dim),
        )

    def problems(self) -> Iterator[Problem]:
        """The problems in chunks, so that working memory does not grow with their number."""
        count, num_arms, dim = self.arms.shape
        require_memory(160 * dim**2, f"a design on {dim:,} features", "use fewer features")
        working_set = min(num_arms, dim * (dim + 1) + 32)
        width = num_arms + (0 if self.targets is None else self.targets.shape[1])
        for part in chunks(count, 8 * (width * (dim + 4) + working_set**2 + 8 * dim**2)):
            arms, mask, ridge = self.arms[part], self.mask[part], self.regularization[part]
            information = None if self.information is None else self.information[part]
            basis = find_basis(arms, mask, ridge, information, self.given, rotated=self.offset is not None)
            prior = ridge[:, None, None] * identity(arms) + (0 if information is None else information)
            yield Problem(arms, mask, basis, basis.matrix(prior), self._criterion(part, basis))

    def outward(self, parts: Sequence[tuple[Tensor, ...]]) -> list[Tensor]:
        """Join the chunks' results, of which the second is the value, with the user's leading shape."""
        joined = [one[0] if len(one) == 1 else torch.cat(one) for one in zip(*parts, strict=True)]
        if self.offset is not None:
            joined[1] = joined[1] + self.offset
        return joined if self.leading else [one[0] for one in joined]

    def _criterion(self, part: slice, basis: Basis) -> Criterion:
        if callable(self.criterion):
            return Custom(self.criterion, basis.inverse)
        if self.criterion == "D":
            return LogDet(basis.log_volume)
        if self.criterion == "A":
            return Variance(basis.projected, basis, None, None)
        if self.targets is None:
            targets, shares = self.arms[part], self.mask[part].to(self.arms.dtype)
        else:
            targets, shares = self.targets[part], torch.ones_like(self.targets[part, :, 0])
            if (missed := basis.misses(targets.detach())).any():
                raise ValueError(
                    f"target {int(missed.nonzero()[0, 1])} lies outside the span of the arms, so no design "
                    "estimates it; add arms or regularization"
                )
        shares = shares / shares.sum(-1, keepdim=True)
        if self.criterion == "G":
            return Minimax.over(targets, shares, basis)
        few = targets.shape[1] <= targets.shape[2]
        summary = targets.detach() * shares.sqrt()[..., None] if few else gram_root(targets.detach(), shares)
        return Variance(basis.vectors(summary), basis, targets, shares)
