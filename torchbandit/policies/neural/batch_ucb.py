"""BatchNeuralUCB (Gu, Karbasi, Khosravi, Mirrokni and Zhou, 2024); not checked against the paper.

The paper freezes the covariance for a batch, which on fixed arms would give every pull to one arm.
Here the widths shrink as pulls are planned.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchbandit._linalg import gram, identity
from torchbandit._random import make_generator
from torchbandit.policies.neural.base import NeuralPolicy
from torchbandit.policies.parts.allocation import growing_blocks

# Longer gradients are hashed to this length, so that the covariance fits whatever the network.
SKETCH_LENGTH = 512


class BatchNeuralUCB(NeuralPolicy):
    """Pulls the arm with the highest f(x) + width(x), where f is the network.

    With g the gradient of f in the weights, width(x)^2 is in proportion to g^T Z^-1 g, and the full
    matrix Z is the ridge plus g g^T summed over the pulls so far.
    """

    _WIDTH, _RIDGE = 2.0, 100.0

    def allocate(self, size: Tensor) -> Tensor:
        counts = torch.zeros_like(self.totals.counts)
        means, radius = self.model.outputs(), self.width_scale * self._WIDTH * self.model.noise
        whitener = self._whitener()
        widths = torch.cat([(part @ whitener).norm(dim=-1) for _, part in self._sketches()])
        listed = self._shortlist(means + radius * widths, len(whitener))
        means, whitened = means[listed], torch.cat([part @ whitener for _, part in self._sketches(listed)])
        for block in growing_blocks(size):
            choice = (means + radius * whitened.norm(dim=-1)).argmax()
            counts[listed[choice]] += block
            whitened = _add_pulls(whitened, choice, block)
        return counts

    def _whitener(self) -> Tensor:
        """W with W W^T = Z^-1, at the current weights."""
        counts = self.totals.counts.to(self.arms.dtype)
        length = min(self.model.num_weights, SKETCH_LENGTH)
        matrix = counts.new_zeros(length, length)
        for pulled, sketches in self._sketches(counts.nonzero()[:, 0]):
            matrix += gram(sketches, counts[pulled])
        # Beside huge counts, a smaller ridge would be lost in rounding.
        ridge = self._RIDGE * self.model.noise**2 + 100 * torch.finfo(matrix.dtype).eps * (1 + matrix.trace())
        factor = torch.linalg.cholesky(matrix + ridge * identity(matrix), upper=True)
        return torch.linalg.solve_triangular(factor, identity(factor), upper=True)

    def _sketches(self, index: Tensor | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        """`NeuralModel.gradients`, with random signs and folded, which keeps inner products on average."""
        length, device = self.model.num_weights, self.arms.device
        generator = make_generator(self.model.seed, "sketch", device=device)
        signs = 2 * torch.randint(2, (length,), generator=generator, device=device) - 1
        slots = torch.randperm(length, generator=generator, device=device) % SKETCH_LENGTH
        for some, gradients in self.model.gradients(index):
            sketches = gradients.new_zeros(len(some), min(length, SKETCH_LENGTH))
            yield some, sketches.index_add_(1, slots, gradients.mul_(signs))


def _add_pulls(whitened: Tensor, arm: Tensor, pulls: Tensor) -> Tensor:
    """The arms' whitened gradients `[m, P]` once Z includes `pulls` of `arm`."""
    added = pulls.to(whitened.dtype).sqrt() * whitened[arm]
    shrink = (1 + added @ added).sqrt()
    return whitened.addr_(whitened @ added, -added / (shrink * (1 + shrink)))
