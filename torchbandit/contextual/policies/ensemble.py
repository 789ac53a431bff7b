"""The default policy for contexts, and inverse-gap weighting on the same model."""

import math
from collections.abc import Sequence
from typing import Any

from torchbandit.contextual.models.base import Model
from torchbandit.contextual.models.ensemble import Ensemble, fit_ensemble
from torchbandit.contextual.policies.neural import NeuralPolicy
from torchbandit.models.neural.model import STEPS
from torchbandit.models.neural.networks import Network

_MEMBERS = 6
# The best of a few arms leads by about this many deviations of their means.
_DOUBT = 1.5
_MOST_PRIOR_SHARE = 0.007


class EnsemblePolicy(NeuralPolicy):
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
        learning_rate: float = 0.02,
        **common: Any,
    ) -> None:
        training: dict[str, Any] = {"network": network, "steps": steps, "learning_rate": learning_rate}
        super().__init__(num_arms, dim, horizon, batches, seed, **training, **common)

    def _ensemble(self) -> Ensemble:
        model = fit_ensemble(self._train(_MEMBERS))
        error, unit = model.parts["error"], self._memory["extremes"].diff()[0]
        self._stats |= {"network_share": float(model.parts["share"]), "typical_error": float(error * unit)}
        return model

    def _prior_rounds(self, model: Model | None) -> float:
        # A round's regret falls as 1 / (rounds + these), so batches that end much sooner are wasted.
        if model is None:
            return 0.0
        doubt = float(_DOUBT * model.parts["error"] / model.parts["lead"].clamp_min(1e-12))
        return min(self.rounds * doubt**2, _MOST_PRIOR_SHARE * self.horizon)


class NeuralEnsemble(EnsemblePolicy):
    """A softmax of an ensemble's predicted rewards, at a temperature that follows their uncertainty.

    The temperature is in proportion to the geometric mean of a prediction's error and the best arm's lead.
    The ensemble is six networks and a Bayesian logistic regression, weighted by rows that they left out.
    While the error is large beside the lead, a number of `batches` makes the early ones longer.
    """

    _WIDTH, _BONUS = 0.3, 3.0

    def _fit(self) -> tuple[Model, str, float]:
        model = self._ensemble()
        error, lead = model.parts["error"], model.parts["lead"]
        # The error alone falls too soon: networks agree, and are wrong, about an arm that never yet paid.
        model.parts["widths"] = (error * lead.maximum(error)).sqrt()[None]
        if not self._per_arm:
            # The standard error of an arm's mean: an arm that the log lacks must not be written off.
            counts = self._memory["actions"].bincount(minlength=self._num_arms).double()
            bonus = self._BONUS * model.parts["spread"] * (counts + 0.25).rsqrt()
            model.parts["widths"] = model.parts["widths"] + bonus - bonus.min()
        return model, "softmax", self._WIDTH


class SquareCB(EnsemblePolicy):
    """Inverse-gap weighting on the predictions of `NeuralEnsemble`'s model.

    An arm that trails by a gap has the chance 1 / (K + gamma gap), and gamma grows as sqrt(K rounds).
    """

    _WIDTH = 0.05

    def _fit(self) -> tuple[Model, str, float]:
        model = self._ensemble()
        model.parts["widths"] = model.parts["spread"][None] / math.sqrt(self._num_arms * self.rounds)
        return model, "inverse_gap", self._WIDTH
