"""One run's beliefs, on the scale on which effects add: a Gaussian for each of J sets of scales.

Each is a regression on an intercept, the features, the smooth part as seen from some anchors, and the
offsets. While all tried arms are anchors, that is exact. Beyond, what the anchors miss of a tried arm counts
as its own effect (the FITC approximation), so time and memory are linear in the arms.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit._linalg import identity, matvec
from torchbandit._memory import chunks
from torchbandit._random import make_generator
from torchbandit.models.kernel.covariance import (
    INTERCEPT,
    LINEAR,
    OWN,
    SMOOTH,
    smooth_part,
    variance,
)
from torchbandit.models.kernel.evidence import Evidence
from torchbandit.models.kernel.likelihood import Likelihood

# There are fewer anchors, down to half, where anchors times arms would exceed this work.
MOST_ANCHORS, ANCHOR_WORK = 400, 2 * 10**7
_CACHE_BYTES = 2**20


@dataclass
class Rows:
    """C arms under J sets of scales: `means + loadings @ z`, plus the rest, whose variance is `rest`.

    Part of the rest is smooth: `pooling` times what the anchors miss, who see `seen` of it.
    """

    means: Tensor
    loadings: Tensor
    rest: Tensor
    pooling: Tensor
    scaled: Tensor
    seen: Tensor

    @property
    def variances(self) -> Tensor:
        return torch.linalg.vector_norm(self.loadings, dim=-1).square() + self.rest


class Mixture:
    """The posterior of the arms' values under each of `logs` `[J, H]`."""

    def __init__(self, likelihood: Likelihood, logs: Tensor) -> None:
        self.likelihood, self.logs, self.inputs = likelihood, logs, likelihood.inputs
        inputs, evidence, read = self.inputs, likelihood.evidence, likelihood.readings(logs)
        self._anchors = inputs.scaled(
            _anchors(evidence, len(inputs.features)) if inputs.columns else evidence.arms[:0], logs
        )
        among = smooth_part(self._anchors, self._anchors, logs)
        self._whitener = _inverse_root(among + 1e-8 * variance(logs, SMOOTH)[..., None] * identity(among))
        self._row = evidence.arms.new_full((len(inputs.features),), len(evidence.arms))
        self._row[evidence.arms] = torch.arange(len(evidence.arms), device=logs.device)

        self._offsets, self._offset_scales = read.offsets, read.offset_scales
        # With a last entry of zeros for the untried.
        self._values, self._precisions = (pad(part, (0, 1)) for part in (read.values, 1 / read.variances))
        self._shares = pad(evidence.shares, (0, 0, 0, 1))
        self.rank = 1 + inputs.features.shape[-1] + among.shape[-1] + read.offsets.shape[-1]
        precision = logs.new_ones(len(logs), self.rank).diag_embed()
        moments = logs.new_zeros(len(logs), self.rank)
        for part in self.parts(len(evidence.arms)):
            basis, own, _, _ = self._basis(evidence.arms[part])
            design = torch.cat([basis, self._shifts(part)], -1)
            weighted = design.mT / (own + read.variances[:, part])[:, None]
            precision.baddbmm_(weighted, design)
            moments += matvec(weighted, read.values[:, part])
        self._root = _inverse_root(precision)
        self._weights = matvec(self._root, matvec(self._root.mT, moments))

    def parts(self, count: int) -> list[slice]:
        """Slices of `count` arms that are small enough for `rows`."""
        row_bytes = 8 * len(self.logs) * self.rank
        return [*chunks(count, row_bytes, max(_CACHE_BYTES, 128 * row_bytes))]

    def rows(self, arms: Tensor) -> Rows:
        basis, own, scaled, seen = self._basis(arms)
        row = self._row[arms]
        pooling = 1 / (1 + own * self._precisions[:, row])
        design = torch.cat([basis.mul_(pooling[..., None]), (pooling - 1)[..., None] * self._shifts(row)], -1)
        means = matvec(design, self._weights) + (1 - pooling) * self._values[:, row]
        return Rows(means, design @ self._root, rest=pooling * own, pooling=pooling, scaled=scaled, seen=seen)

    def between(self, left: Rows, right: Rows) -> Tensor:
        """Covariances `[J, C, M]`. That of an arm with itself lacks its own effect: see `Rows.variances`."""
        shared = left.loadings @ right.loadings.mT
        if self.inputs.columns:
            missed = smooth_part(left.scaled, right.scaled, self.logs) - left.seen @ right.seen.mT
            shared += missed * left.pooling[..., None] * right.pooling[:, None]
        return shared

    def covariance(self, rows: Rows) -> Tensor:
        """`[J, C, C]`, for distinct arms."""
        matrix = self.between(rows, rows)
        matrix.diagonal(0, -2, -1).copy_(rows.variances * (1 + 1e-9))
        return matrix

    @cached_property
    def marginals(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of every arm, `[J, K]` each."""
        arms = torch.arange(len(self._row), device=self._row.device)
        means, variances = self.logs.new_empty(2, len(self.logs), len(arms))
        for part in self.parts(len(arms)):
            rows = self.rows(arms[part])
            means[:, part], variances[:, part] = rows.means, rows.variances
        return means, variances.sqrt()

    def offsets(self) -> tuple[Tensor, Tensor]:
        """Each batch's offset less the reference's: means and standard deviations, `[J, B]` each."""
        contrasts = self.likelihood.evidence.contrasts
        last = slice(self.rank - len(contrasts), None)
        means = (self._offsets + self._offset_scales * self._weights[:, last]) @ contrasts.mT
        return means, ((contrasts * self._offset_scales[:, None]) @ self._root[:, last]).norm(dim=-1)

    def _shifts(self, rows: Tensor | slice) -> Tensor:
        """The offsets' regressors `[J, C, B]`, for some `rows` of the evidence."""
        return self._shares[rows] * self._offset_scales[:, None]

    def _basis(self, arms: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Regressors whose weights are standard normal beforehand, and the variance that they leave."""
        logs, scaled = self.logs, self.inputs.scaled(arms, self.logs)
        seen = smooth_part(scaled, self._anchors, logs) @ self._whitener
        missed = (variance(logs, SMOOTH) - seen.square().sum(-1)).clamp_min(0) * bool(self.inputs.columns)
        linear = pad(scaled * logs[:, LINEAR, None, None].exp(), (1, 0), value=INTERCEPT)
        return (
            torch.cat([linear, seen], -1),
            variance(logs, OWN) + self.inputs.least_own[arms] + missed,
            scaled,
            seen,
        )


def _anchors(evidence: Evidence, num_arms: int) -> Tensor:
    """All tried arms; or the best quarter of the most allowed, and others at random."""
    most = min(MOST_ANCHORS, max(MOST_ANCHORS // 2, ANCHOR_WORK // num_arms))
    if len(evidence.arms) <= most:
        return evidence.arms
    generator = make_generator(0, "anchors", device=evidence.arms.device)
    keys = torch.empty_like(evidence.means).uniform_(generator=generator)
    keys[evidence.means.topk(most // 4).indices] = 2
    return evidence.arms[keys.topk(most).indices]


def _inverse_root(matrix: Tensor) -> Tensor:
    """W with W W^T = A^-1, for positive definite A `[J, m, m]`."""
    return torch.linalg.solve_triangular(root(matrix).mT, identity(matrix), upper=True)


def root(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor, with as much added to the diagonal as rounding makes necessary."""
    for jitter in (0, 1e-12, 1e-9, 1e-6, 1e-3):
        factor, failed = torch.linalg.cholesky_ex(
            matrix + jitter * matrix.diagonal(0, -2, -1).diag_embed() if jitter else matrix
        )
        if not failed.any():
            return factor
    raise ValueError(
        "the model could not be fitted to these results; look for values on very different scales"
    )
