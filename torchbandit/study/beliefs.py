"""What a study's model believes about the candidates, in the user's units."""

from functools import cached_property

import numpy as np
import pandas as pd
import torch

from torchbandit._random import make_generator
from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.oddities import possible
from torchbandit.study.modelling import Fitted

# Draws times candidates, which bounds the time; with very many candidates no chance is large anyway.
_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 10**7, 100, 20_000
# The intervals of effects come from so many draws of about so many candidates.
_EFFECT_DRAWS, _EFFECT_CANDIDATES = 600, 800
# The chance of reporting a shift where the batches are all alike.
_FALSE_SHIFT = 0.02


class Beliefs:
    """The posterior of every candidate's mean reward, withdrawn ones included."""

    def __init__(self, facts: Facts, fitted: Fitted) -> None:
        self._facts, self.fitted, self._posterior = facts, fitted, fitted.posterior
        self._shifts = self._posterior.shifts()

    @cached_property
    def means(self) -> np.ndarray:
        return self._as_given(self._posterior.means())

    @property
    def noise(self) -> float:
        return float(self._posterior.unit * self._posterior.noise_scale())

    @property
    def terms(self) -> str | None:
        """The batch in whose terms the estimates are, if there are several."""
        names = self.fitted.blocks.names
        return None if self._shifts is None or len(names) < 2 else names[self._shifts.reference]

    def shifts(self) -> pd.DataFrame:
        """By the name of each batch: its `size` above that of the `terms`, and whether that is `evident`."""
        names = self.fitted.blocks.names
        if self._shifts is None:
            return pd.DataFrame({"size": 0.0, "evident": False}, names)
        sizes = self._facts.settings.sign * (self._posterior.unit * self._shifts.sizes[0]).numpy()
        rises = self._shifts.rises[0].numpy()
        evident = 2 * np.minimum(rises, 1 - rises) * max(1, len(names) - 1) < _FALSE_SHIFT
        return pd.DataFrame({"size": sizes, "evident": evident}, names)

    def interval(self, level: float) -> np.ndarray:
        """Low and high ends, `[2, K]`."""
        return np.sort(self._as_given(self._posterior.interval(level).transpose(0, 1)), 0)

    def contest(self, eligible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each `eligible` candidate's chance of being best, and each one's expected loss, `[K]` each."""
        draws = int(np.clip(_WORK // len(self.means), _FEWEST_DRAWS, _MOST_DRAWS))
        chances, losses = self._posterior.contest(torch.from_numpy(eligible)[None], draws, self._generator())
        return chances[0].numpy(), (self._posterior.unit * losses[0]).numpy()

    @cached_property
    def _centred(self) -> np.ndarray:
        """Centred features `[K, d]`, each of range 1 or 0."""
        values = self.fitted.features.values
        spans = np.ptp(values, axis=0)
        return (values - values.mean(0)) / np.where(spans > 0, spans, np.inf)

    @cached_property
    def _slopes(self) -> np.ndarray:
        return _least_squares(self._centred, self.means)

    def explained(self) -> np.ndarray | None:
        """The part of `means` that is linear in the features `[K]`, if any feature varies."""
        return self.means.mean() + self._centred @ self._slopes if self._centred.any() else None

    def effects(self, level: float) -> pd.DataFrame:
        """Per feature `estimate`, `low` and `high`: the change in reward over its whole range, on average.

        These are least-squares fits to draws of the means. The model's own coefficients would not do:
        the levels of a category can all shift together, and the kernel takes a part of each effect.
        """
        centred, features = self._centred, self.fitted.features
        # A rare level must be among the candidates drawn.
        some = np.union1d(
            np.random.default_rng(0).permutation(len(centred))[:_EFFECT_CANDIDATES], centred.argmax(0)
        )
        draws = self._posterior.sample(torch.from_numpy(some)[None], _EFFECT_DRAWS, self._generator())
        fits = _least_squares(centred[some] - centred[some].mean(0), self._as_given(draws))
        low, high = self._slopes + np.quantile(
            fits - fits.mean(0), [(1 - level) / 2, (1 + level) / 2], axis=0
        )
        explainable = centred.any(0) & (np.array(features.kinds, object) != "text")
        return pd.DataFrame({"estimate": self._slopes, "low": low, "high": high}, features.names)[explainable]

    def _as_given(self, values: torch.Tensor) -> np.ndarray:
        rewards = self._facts.settings.sign * self._posterior.as_given(values)[0].numpy()
        # The model keeps within the bounds, up to its rounding.
        return rewards.clip(*possible(self._facts)) + 0.0

    def _generator(self) -> torch.Generator:
        return make_generator(self._facts.settings.seed, "status", device="cpu")


def _least_squares(centred: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The shortest coefficients `[..., d]` of `values` `[..., K]` on `centred` `[K, d]`."""
    return values @ centred @ np.linalg.pinv(centred.T @ centred, 1e-10, hermitian=True)
