"""NeuralTS (Zhang, Zhou, Li and Gu, ICLR 2021), with the diagonal covariance of the authors' code."""

from torch import Tensor

from torchbandit._random import normal
from torchbandit.policies.neural.ucb import NeuralUCB


class NeuralTS(NeuralUCB):
    """Pulls the arm with the highest draw from N(f(x), width(x)^2), with the widths of `NeuralUCB`."""

    _WIDTH = 0.4

    def _scores(self, means: Tensor, widths: Tensor) -> Tensor:
        return means + widths * normal(means.shape, means, self.generator)
