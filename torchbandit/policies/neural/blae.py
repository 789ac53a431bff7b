"""BLAE on features that a network learns from the rewards.

Batch sizes and designs are BLAE's. Elimination is not: features improve from batch to batch, so a
verdict reached on earlier ones cannot be final. docs/neural.md says which guarantees remain.
"""

from typing import Any

import torch
from torch import Tensor

from torchbandit._linalg import squared_norms, take_arms
from torchbandit.models.features import LearnedFeatures
from torchbandit.models.neural.model import LEARNING_RATE, STEPS, WEIGHT_DECAY
from torchbandit.models.neural.networks import MLP, Network
from torchbandit.models.totals import Totals
from torchbandit.policies.elimination.blae import BLAE
from torchbandit.policies.on_features import OnFeatures
from torchbandit.policies.parts.confidence import pooled_ridge

_OPTIONS = ("delta", "exploration_rate", "noise_scale")


class NeuralBLAE(OnFeatures):
    """Refits `LearnedFeatures` after every batch, and then judges all arms afresh on all rewards.

    Given a runs axis, the constructor returns a plain `Policy`, whose `members[run]` is that run's.

    Args:
        network, components, steps, learning_rate, weight_decay: as in `LearnedFeatures`.
        delta, exploration_rate, noise_scale: as in `BLAE`.
    """

    features: LearnedFeatures
    state_upgrades = (lambda state: state.update(state.pop("options")),)

    def __init__(
        self,
        arms: Any,
        horizon: int,
        *,
        seed: int = 0,
        network: Network = MLP,
        components: int = 12,
        steps: int = STEPS,
        learning_rate: float = LEARNING_RATE,
        weight_decay: float = WEIGHT_DECAY,
        delta: float | None = None,
        exploration_rate: float | None = None,
        noise_scale: float = 1.0,
    ) -> None:
        features = LearnedFeatures(
            network,
            components=components,
            growth=0,
            steps=steps,
            learning_rate=learning_rate,
            weight_decay=weight_decay,
        )
        self.delta, self.exploration_rate, self.noise_scale = delta, exploration_rate, noise_scale
        super().__init__(arms, horizon, policy=self._blae, features=features, seed=seed)
        # As BLAE has checked them: plain values, which a saved state can hold.
        vars(self).update({name: getattr(self.policy, name) for name in _OPTIONS})

    @classmethod
    def _learns(cls, features: Any) -> bool:
        return True

    def _blae(self, mapped: Tensor, horizon: int, seed: int) -> BLAE:
        model, options = self.features.model, {name: getattr(self, name) for name in _OPTIONS}
        bound = model.noise * model.scale
        return _AfreshBLAE(mapped, horizon, seed=seed, theta_bound=bound, solver="newton", **options)


class _AfreshBLAE(BLAE):
    """Keeps each arm, in play or not, that all rewards so far cannot tell from the leader.

    Each arm has its own threshold, beta times its distance from the leader. BLAE's single threshold
    takes the largest distance, which among all arms is set by those long since left unpulled.
    """

    def update(self, batch: Totals) -> None:
        estimate = pooled_ridge(self, self.regularization)
        means = estimate.means()
        highest, self.leader = means.max(-1)
        self.in_play = torch.ones_like(self.in_play)
        differences = self.arms - take_arms(self.arms, self.leader[:, None])
        thresholds = self._beta()[:, None] * squared_norms(differences, estimate.whitener).sqrt()
        self.in_play = highest[:, None] - means <= thresholds
        self.stats["threshold"] = (thresholds * self.in_play).amax(-1)
