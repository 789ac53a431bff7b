"""NeuralUCB (Zhou, Li and Gu, ICML 2020), with the diagonal covariance of the authors' code.

Within a batch the network stays fixed, but the widths shrink as pulls are planned.
"""

import torch
from torch import Tensor

from torchbandit.policies.neural.base import NeuralPolicy
from torchbandit.policies.parts.allocation import growing_blocks


class NeuralUCB(NeuralPolicy):
    """Pulls the arm with the highest f(x) + width(x), where f is the network.

    With g the gradient of f in the weights, width(x)^2 is in proportion to sum_k g_k(x)^2 / U_k, and
    U is the ridge plus g^2 summed over the pulls so far.
    """

    _WIDTH, _RIDGE = 1.2, 1.0

    def allocate(self, size: Tensor) -> Tensor:
        model, counts = self.model, torch.zeros_like(self.totals.counts)
        means, radius = model.outputs(), self.width_scale * self._WIDTH * model.noise
        precision = self._precision()
        variances = torch.cat([gradients.square_() @ (1 / precision) for _, gradients in model.gradients()])
        listed = self._shortlist(means + radius * variances.sqrt(), model.num_weights)
        means, squares = means[listed], torch.cat([part.square_() for _, part in model.gradients(listed)])
        for block in growing_blocks(size):
            choice = self._scores(means, radius * (squares @ (1 / precision)).sqrt()).argmax()
            counts[listed[choice]] += block
            precision += block * squares[choice]
        return counts

    def _scores(self, means: Tensor, widths: Tensor) -> Tensor:
        return means + widths

    def _precision(self) -> Tensor:
        """U `[P]`, at the current weights."""
        counts = self.totals.counts.to(self.arms.dtype)
        precision = counts.new_full((self.model.num_weights,), self._RIDGE * self.model.noise**2 + 1e-12)
        for pulled, gradients in self.model.gradients(counts.nonzero()[:, 0]):
            precision += counts[pulled] @ gradients.square_()
        return precision
