"""LinUCB and linear Thompson sampling, on standardised contexts and rewards.

Shared contexts get a regression for each arm, and arms with their own features share one. Both keep
running sums, so an update costs the same after any number of rounds.
"""

from collections.abc import Sequence
from typing import Any

from torchbandit._options import positive
from torchbandit._random import make_generator
from torchbandit.contextual.inputs import Rows
from torchbandit.contextual.models.base import Model, Parts
from torchbandit.contextual.models.ridge import Linear, add_moments, fit_ridge
from torchbandit.contextual.policies.base import Policy


class LinearPolicy(Policy):
    """`regularization` multiplies the ridge, which is in proportion to the number of features."""

    _RIDGE = 0.25

    def __init__(
        self,
        num_arms: int,
        dim: int,
        horizon: int,
        batches: int | Sequence[int] | None = None,
        seed: int = 0,
        *,
        regularization: float = 1.0,
        **common: Any,
    ) -> None:
        super().__init__(num_arms, dim, horizon, batches, seed, **common)
        self._regularization = positive("regularization", regularization, 1e30)

    def _remember(self, rows: Rows) -> Parts:
        sums = self._memory if self.rounds else {}
        return add_moments(sums, rows.inputs, rows.heads, rows.rewards, 1 if rows.per_arm else self._num_arms)

    @property
    def _ridge(self) -> float:
        return self._RIDGE * self._dim * self._regularization


class LinUCB(LinearPolicy):
    """Plays the arm with the highest ridge estimate plus a multiple of its standard deviation.

    Its chances are 0 or 1 but for ties, so its log can evaluate other rules only with a `floor`.
    """

    _WIDTH = 0.5

    def _fit(self) -> tuple[Model, str, float]:
        return Linear(fit_ridge(self._memory, self._ridge)), "optimistic", self._WIDTH


class LinTS(LinearPolicy):
    """Plays each arm with an estimate of the chance that it is best under a Gaussian linear posterior.

    The estimate is by quadrature for shared contexts, and otherwise from 128 frozen draws. The rule
    plays that estimate, so the chances that it reports are exact.
    """

    _WIDTH = 0.5

    def _fit(self) -> tuple[Model, str, float]:
        generator = make_generator(self._seed, "draws", self.rounds, device=self._device)
        model = Linear(fit_ridge(self._memory, self._ridge, generator))
        return model, model.sampling, self._WIDTH
