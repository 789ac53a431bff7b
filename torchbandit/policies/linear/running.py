"""Ridge estimates that take one pull at a time, for policies that update every round.

Each starts from an exact `Ridge`, and works in its whitened coordinates, where V starts as the identity.
It lasts only while V stays well conditioned there, so rounding cannot build up.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchbandit.models.ridge import Ridge

# An estimate takes at most so many pulls, and no more than could grow V by this factor in any direction.
MOST_PULLS, MOST_GROWTH = 1000, 1e4


class Running(ABC):
    """Arms are indices `[runs, 1, 1]`, rewards have that shape too, and values of all arms `[runs, 1, K]`.

    Attributes:
        pulls_left: until it has to be made afresh; at least 1 at first.
    """

    def __init__(self, start: Ridge) -> None:
        self._columns = start.whitener.mT @ start.arms.mT
        self.means, self.variances = start.means()[:, None], self._columns.square().sum(1, True)
        self.pulls_left = int((MOST_GROWTH / self.variances.max()).clamp(1, MOST_PULLS))
        runs, dim, _ = self._columns.shape
        self._column_shape = (runs, dim, 1)
        self._identity = torch.eye(dim, dtype=self.means.dtype, device=self.means.device).repeat(runs, 1, 1)

    def add(self, arm: Tensor, reward: Tensor) -> None:
        self.pulls_left -= 1
        point = self._columns.gather(2, arm.expand(self._column_shape))
        self._add(arm, point, reward - self.means.gather(2, arm))

    @abstractmethod
    def _add(self, arm: Tensor, point: Tensor, surprise: Tensor) -> None:
        """`point` `[runs, d, 1]` is the whitened arm, and `surprise` its reward less its entry in `means`."""


class RunningBounds(Running):
    """Keeps `means`, `variances` and `log_det` `[runs, 1, 1]` up to date, by Sherman-Morrison."""

    def __init__(self, start: Ridge) -> None:
        super().__init__(start)
        self.log_det, self._inverse = start.log_det[:, None, None].clone(), self._identity
        self._one = self.means.new_ones(())

    def _add(self, arm: Tensor, point: Tensor, surprise: Tensor) -> None:
        reach = torch.bmm(point.mT, self._inverse)
        covariances = torch.bmm(reach, self._columns)
        spread = covariances.gather(2, arm).add_(self._one)
        gains = covariances / spread
        self.means.addcmul_(gains, surprise)
        self.variances.addcmul_(gains, covariances, value=-1)
        self._inverse.addcmul_(reach.mT, reach / spread, value=-1)
        self.log_det.add_(spread.log_())


class RunningDraws(Running):
    """Draws from the posterior. `means` stay those of the start, and the rewards since correct them."""

    def __init__(self, start: Ridge) -> None:
        super().__init__(start)
        self._gram, self._moments = self._identity, self.means.new_zeros(self._column_shape)

    def draw(self, normals: Tensor, scale: float) -> Tensor:
        """The means under theta + `scale` W z, for `Ridge`'s whitener W and `normals` z `[runs, d, 1]`."""
        factor = torch.linalg.cholesky_ex(self._gram).L
        half = torch.linalg.solve_triangular(factor, self._moments, upper=False).add_(normals, alpha=scale)
        change = torch.linalg.solve_triangular(factor.mT, half, upper=True)
        return torch.baddbmm(self.means, change.mT, self._columns)

    def _add(self, arm: Tensor, point: Tensor, surprise: Tensor) -> None:
        self._gram.addcmul_(point, point.mT)
        self._moments.addcmul_(point, surprise)
