"""Totals often scatter more than their single rewards explain, as when days differ for each variant."""

import math

import torch
from torch import Tensor

from torchbandit.models.kernel.cells import Cells
from torchbandit.models.kernel.evidence import reduced

# The excess must be this many of its standard errors.
EVIDENT = 2.0


def dispersion(arms: Tensor, batches: Tensor, values: Tensor, variances: Tensor) -> float:
    """Pearson's statistic per degree of freedom, after effects of arms and batches; 1 unless it is evident.

    All are `[N]`, for N totals. Several may be of one arm and batch.
    """
    if len(values) < 2:
        return 1.0
    tried, arm = arms.unique(return_inverse=True)
    zeros = torch.zeros_like(values)
    rows = Cells(
        tried,
        int(batches.max()) + 1,
        arm,
        batches,
        counts=zeros + 1,
        means=values,
        scatter=zeros,
        degrees=zeros,
    )
    left = reduced(rows, values, 1 / variances, 0.0, 0.0)
    is_evident = left.degrees and left.variance > 1 + EVIDENT * math.sqrt(2 / left.degrees)
    return float(left.variance) if is_evident else 1.0
