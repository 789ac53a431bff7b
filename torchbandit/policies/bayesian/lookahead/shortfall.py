"""The expected shortfall of the best guess after a batch, as a smooth function of the batch's counts.

The shortfall is the best mean less that of the arm with the best posterior mean. Against the leader
alone, a challenger with a gap g of standard deviation s has the shortfall `overtaking(g, s)`. A batch
will move the gap with a standard deviation v < s, and so removes `overtaking(g, v)` of it. Among many
arms, each challenger counts only as far as it would be the best, and 1 - v^2 / s^2 is the share of
variance left in its contests with the arms that it has to beat. For two arms this is exact.
"""

import torch
from torch import Tensor

from torchbandit._linalg import identity, matvec, solve
from torchbandit.models.posterior import Gaussians
from torchbandit.policies.bayesian.lookahead.rivals import contests, density, lead_beyond


def overtaking(gap: Tensor, deviation: Tensor) -> Tensor:
    """E max(0, deviation * z - gap) for a standard normal z and gap >= 0."""
    score = (gap / deviation).clamp_max(12)
    return deviation * lead_beyond(score, score)


def duels(beliefs: Gaussians) -> tuple[Tensor, Tensor]:
    """The size and standard deviation of each gap to the first arm, `[runs, J, C - 1]` each."""
    loadings, own = beliefs.loadings, beliefs.own
    variances = (loadings[..., 1:, :] - loadings[..., :1, :]).square().sum(-1) + own[..., 1:] + own[..., :1]
    return (beliefs.means[..., :1] - beliefs.means[..., 1:]).abs(), beliefs.noise * variances.sqrt()


class Shortfall:
    """The shortfall under each of J `beliefs` about C arms, of which the first is the leader.

    Attributes:
        now: each challenger's part of it before the batch, `[runs, J, C - 1]`.
    """

    def __init__(self, beliefs: Gaussians, generator: torch.Generator) -> None:
        self.beliefs = beliefs
        self._gaps, self._deviations = duels(beliefs)
        self._shares, self._ties = contests(beliefs, generator)
        self._variances = self._contest_variances(torch.zeros_like(beliefs.means[:, :1]))
        self.now = self._shares * overtaking(self._gaps, self._deviations)

    def variance_left(self, pulls: Tensor) -> Tensor:
        """1 - v^2 / s^2 once the results of `pulls` `[runs, C]` are in, `[runs, J, C - 1]`."""
        return (self._contest_variances(pulls[:, None]) / self._variances).clamp(0, 1 - 1e-12)

    def after(self, variance_left: Tensor) -> Tensor:
        """What is expected to be left of `now`."""
        return self.now - self._shares * overtaking(self._gaps, self._deviations * (1 - variance_left).sqrt())

    def tangent(self, variance_left: Tensor) -> Tensor:
        """The tangent of `after` where no variance is left.

        A first look at a long shot seldom changes the best guess, so `after` gives it no credit. This does,
        which is right while later batches can follow the look up.
        """
        return self._shares * self._deviations * density(self._gaps / self._deviations) / 2 * variance_left

    def _contest_variances(self, pulls: Tensor) -> Tensor:
        """The variance of each challenger less a rival, summed by how often they tie. No C x C matrix."""
        loadings, own, ties = self.beliefs.loadings, self.beliefs.own, self._ties
        pulls = pulls if self.beliefs.precisions is None else pulls * self.beliefs.precisions
        pooling = 1 / (1 + pulls * own)
        seen, loadings = loadings, loadings * pooling[..., None]
        if (shift := self.beliefs.shift) is not None:
            # One more unknown, which is in every result but in no arm.
            seen = torch.cat([seen, shift.expand_as(own)[..., None]], -1)
            loadings = torch.cat([loadings, ((pooling - 1) * shift)[..., None]], -1)
        precision = (seen * (pulls * pooling)[..., None]).mT @ seen + identity(seen)
        loadings = loadings - loadings[..., :1, :]
        solved = loadings @ solve(precision, identity(precision).expand_as(precision))
        variances = (solved * loadings).sum(-1) + own * pooling
        rivals = slice(ties.shape[-1])
        covariances = ((ties @ loadings[..., rivals, :]) * solved[..., 1:, :]).sum(-1)
        return ties.sum(-1) * variances[..., 1:] + matvec(ties, variances[..., rivals]) - 2 * covariances
