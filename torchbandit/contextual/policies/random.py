"""Uniformly random play: the yardstick that learns nothing."""

from typing import Any

from torchbandit.contextual.inputs import Rows
from torchbandit.contextual.models.base import Parts
from torchbandit.contextual.policies.base import Policy


class Random(Policy):
    """Spends the whole horizon in one batch, with equal chances for the available arms."""

    def __init__(
        self, num_arms: int, dim: int, horizon: int, batches: Any = 1, seed: int = 0, **common: Any
    ) -> None:
        super().__init__(num_arms, dim, horizon, batches, seed, **common)

    def _remember(self, rows: Rows) -> Parts:
        return {}

    def _absorb(self, rows: Rows) -> None:
        super()._absorb(rows)
        self._memory["marks"] = self._memory["marks"][:0]  # No row has trained its rule.

    def _fit(self) -> None:
        return None
