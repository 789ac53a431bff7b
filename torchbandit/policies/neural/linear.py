"""NeuralLinear (Riquelme, Tucker and Snoek, ICLR 2018): Thompson sampling on the last hidden layer.

The source has one regression per action on a shared context. Here arms have features, so they share one.
"""

import torch
from torch import Tensor

from torchbandit._random import chi_square, normal
from torchbandit.models.ridge import Ridge
from torchbandit.policies.neural.base import NeuralPolicy
from torchbandit.policies.parts.thompson_counts import thompson_counts


class NeuralLinear(NeuralPolicy):
    """Each pull goes to the best arm under a draw from a Bayesian regression on the last hidden layer.

    The noise variance is drawn too, from its inverse-gamma posterior.
    """

    _WIDTH, _RIDGE, _PRIOR_DEGREES = 2.0, 50.0, 12.0

    def allocate(self, size: Tensor) -> Tensor:
        estimate, squares, degrees = self._posterior()

        def draw(count: int) -> Tensor:
            noise = (squares / chi_square(degrees.expand(count, 1), self.generator)).sqrt()
            errors = normal((count, len(estimate.theta)), noise, self.generator) @ estimate.whitener.mT
            theta = estimate.theta + self.width_scale * self._WIDTH * noise * errors
            return torch.cat([theta @ hidden.mT for _, hidden in self.model.hidden()], -1)

        return thompson_counts(size, len(self.arms), draw)

    def recommend(self) -> Tensor:
        if not self.model.fits:
            return super().recommend()
        theta = self._posterior()[0].theta
        return torch.cat([hidden @ theta for _, hidden in self.model.hidden()]).argmax()

    def _posterior(self) -> tuple[Ridge, Tensor, Tensor]:
        """In standard units: the regression; and the noise's sum of squares and degrees of freedom."""
        model, pulled = self.model, self.totals.counts.nonzero()[:, 0]
        totals, hidden = self.totals[pulled], torch.cat([part for _, part in model.hidden(pulled)])
        means = (totals.means - model.offset) / model.scale
        estimate = Ridge(hidden, totals.counts, totals.counts * means, self._RIDGE)
        misfit = (totals.counts * (means - estimate.means()).square()).sum()
        squares = totals.scatter.sum() / model.scale**2 + misfit + self._RIDGE * estimate.theta.square().sum()
        degrees = (totals.degrees + 1).sum().to(means.dtype)
        return estimate, squares + self._PRIOR_DEGREES, degrees + self._PRIOR_DEGREES
