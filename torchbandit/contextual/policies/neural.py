"""What neural policies share, and NeuralUCB, NeuralTS and NeuralLinear for contexts.

These follow their namesakes in `tb.policies`. Unlike in their papers, the arms share the hidden layers
and have an output each, and the network is trained as `NeuralEnsemble`'s are, on the logistic loss.
"""

from collections.abc import Sequence
from typing import Any

import torch

from torchbandit._memory import require_memory
from torchbandit._options import positive, whole
from torchbandit._random import make_generator
from torchbandit.contextual.inputs import Rows
from torchbandit.contextual.models.base import Model, Parts
from torchbandit.contextual.models.networks import build_members
from torchbandit.contextual.models.single import fit_gradients, fit_last_layer
from torchbandit.contextual.models.training import Trained, train
from torchbandit.contextual.policies.base import Policy
from torchbandit.models.neural.model import LEARNING_RATE, STEPS
from torchbandit.models.neural.networks import Network

# A fit starts afresh once the log has grown by this factor since the last one that did.
_RESTART = 1.5


class NeuralPolicy(Policy):
    """Keeps the log, and fits networks to all of it.

    Args:
        network: a function from `dim` to an `nn.Module`, or a module to copy, from `[n, dim]` to `[n]`,
            `[n, 1]` or `[n, K]`. By default an `MLP` with two hidden layers of 64.
        steps: gradient steps in a fit to 40 rows. They grow as the root of the rows, up to 20 times.
        learning_rate: Adam's largest step size.
    """

    def __init__(
        self,
        num_arms: int,
        dim: int,
        horizon: int,
        batches: int | Sequence[int] | None = 5,
        seed: int = 0,
        *,
        network: Network | None = None,
        steps: int = STEPS,
        learning_rate: float = LEARNING_RATE,
        **common: Any,
    ) -> None:
        super().__init__(num_arms, dim, horizon, batches, seed, **common)
        self._steps = whole("steps", steps, 1, 10**7)
        self._learning_rate = positive("learning_rate", learning_rate, 1)
        self._network, self._fresh_rounds = network, 0
        if network is not None:  # So that a wrong one fails before any round is played.
            build_members(network, 1, self._dim, self._num_arms, seed=0, device=self._device)

    def _remember(self, rows: Rows) -> Parts:
        count = self.rounds + len(rows)
        require_memory(
            32 * count * (self._dim + 4), f"a log of {count:,} rounds", "use fewer, or a linear policy"
        )
        new = {"inputs": rows.inputs, "actions": rows.actions, "rewards": rows.rewards}
        return {name: torch.cat([self._memory.get(name, part[:0]), part]) for name, part in new.items()}

    def _train(self, members: int = 1) -> Trained:
        memory, model = self._memory, self._rule and self._rule._model
        earlier = None
        if model and self.rounds < _RESTART * self._fresh_rounds:
            earlier = model.networks, self._rule_rounds
        trained = train(
            Rows(memory["inputs"], memory["actions"], memory["rewards"], bool(self._per_arm)),
            self._num_arms,
            network=self._network,
            members=members,
            steps=self._steps,
            learning_rate=self._learning_rate,
            seed=self._seed,
            earlier=earlier,
        )
        if earlier is None:
            self._fresh_rounds = self.rounds
        self._stats = {"training_loss": trained.loss}
        return trained


class NeuralUCB(NeuralPolicy):
    """Plays the arm with the highest prediction plus a width from the network's gradient.

    Its chances are 0 or 1 but for ties, so its log can evaluate other rules only with a `floor`.
    """

    _WIDTH = 0.07

    def _fit(self) -> tuple[Model, str, float]:
        return fit_gradients(self._train()), "optimistic", self._WIDTH


class NeuralTS(NeuralPolicy):
    """Plays each arm with its chance, by quadrature, of the highest draw with the widths of `NeuralUCB`."""

    _WIDTH = 0.05

    def _fit(self) -> tuple[Model, str, float]:
        return fit_gradients(self._train()), "thompson", self._WIDTH


class NeuralLinear(NeuralPolicy):
    """`LinTS` on the network's last hidden layer."""

    _WIDTH, _RIDGE = 0.8, 1.0

    def _fit(self) -> tuple[Model, str, float]:
        generator = make_generator(self._seed, "draws", self.rounds, device=self._device)
        model = fit_last_layer(self._train(), self._RIDGE, generator)
        return model, model.sampling, self._WIDTH
