"""Gaussian readings of cells, reduced to a row for each arm.

A cell reads its arm's value plus its batch's offset. The differences between one arm's cells speak only of
the offsets, and are independent of the arm's weighted mean. So the cost of a fit grows with the arms tried,
and not with the batches or the results.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbandit.models.kernel.cells import Cells


@dataclass
class Evidence:
    """Of n arms and B batches. Precisions are relative to the noise scale, which is learned.

    Attributes:
        arms, means, precisions: `[n]`.
        contrasts: each batch's offset less the reference's, `[B, B]`. Offsets are kept in the basis in which
            the differences tell of each apart.
        shares: how much of each offset is in each arm's mean, beyond the reference batch's, `[n, B]`.
        offsets, offset_precisions: what the differences say, `[B]`.
        variance, degrees: the noise variance that is left within arms, and its degrees of freedom.
    """

    arms: Tensor
    means: Tensor
    precisions: Tensor
    contrasts: Tensor
    shares: Tensor
    offsets: Tensor
    offset_precisions: Tensor
    variance: Tensor
    degrees: float

    def of(self, rows: Tensor) -> "Evidence":
        """With the means of some `rows` only."""
        parts = {name: getattr(self, name)[rows] for name in ("arms", "means", "precisions", "shares")}
        return replace(self, **parts)


def reduced(
    cells: Cells, values: Tensor, precisions: Tensor, scatter: Tensor | float, degrees: float
) -> Evidence:
    """From each cell's reading and its precision `[N]`, and the `scatter` within cells on the same scale."""
    total = cells.per_arm(precisions)
    means = cells.per_arm(precisions * values) / total
    shares = values.new_zeros(len(total), cells.batches)
    shares.index_put_((cells.arm, cells.batch), precisions / total[cells.arm], accumulate=True)
    differences = values - means[cells.arm]
    together = (shares * total[:, None]).mT @ shares
    together.fill_diagonal_(0)
    strengths, basis = torch.linalg.eigh(together.sum(-1).diag() - together)
    measured = strengths > 1e-11 * strengths.amax()
    strengths = strengths * measured
    moments = values.new_zeros(cells.batches).index_add_(0, cells.batch, precisions * differences) @ basis
    offsets = moments / strengths.where(measured, math.inf)
    by_batch = basis @ offsets
    left = differences - by_batch[cells.batch] + (shares @ by_batch)[cells.arm]
    degrees += len(values) - len(total) - int(measured.sum())
    return Evidence(
        arms=cells.tried,
        means=means,
        precisions=total,
        contrasts=basis - basis[cells.reference],
        shares=shares @ basis - basis[cells.reference],
        offsets=offsets,
        offset_precisions=strengths,
        variance=(scatter + precisions @ left.square()) / max(degrees, 1),
        degrees=degrees,
    )
