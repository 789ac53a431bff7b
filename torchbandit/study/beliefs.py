"""What the hierarchical model believes about the candidates, in the user's units."""

from functools import cached_property

import numpy as np
import pandas as pd
import torch

from torchbandit._memory import chunks
from torchbandit._random import make_generator
from torchbandit.models.hierarchical.model import HierarchicalGaussian
from torchbandit.study.ledger.facts import Facts
from torchbandit.study.planning import gains, model_arms

# Draws times candidates, which bounds the time; with very many candidates no chance is large anyway.
_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 2 * 10**7, 200, 10_000


class Beliefs:
    """The posterior of every candidate's mean reward, withdrawn ones included."""

    def __init__(self, facts: Facts) -> None:
        self._facts, self._features = facts, facts.candidates.features()
        self._sign = -1 if facts.settings.minimize else 1
        self._model = HierarchicalGaussian(model_arms(self._features), gains(facts, facts.observed))
        self.identified = bool(self._model.identified)

    @cached_property
    def means(self) -> np.ndarray:
        return self._sign * self._model.means.numpy()

    @property
    def noise(self) -> float:
        return float(self._model.noise_scale)

    def interval(self, level: float) -> np.ndarray:
        """Low and high ends, `[2, K]`."""
        return np.sort(self._sign * torch.stack(self._model.interval(level)).numpy(), 0)

    def contest(self) -> tuple[np.ndarray, float]:
        """Each active candidate's chance of being best `[K]`, and the expected loss of the leader."""
        draws = int(np.clip(_WORK // len(self.means), _FEWEST_DRAWS, _MOST_DRAWS))
        active = torch.from_numpy(self._facts.active)
        chances = self._model.probability_best(self._generator(), draws, active)
        return chances.numpy(), float(self._model.expected_shortfall(self._generator(), draws, active))

    @cached_property
    def _regression(self) -> tuple[np.ndarray, np.ndarray]:
        """Centred features `[K, d]`, each of range 1 or 0, and the pseudo-inverse of their Gram matrix."""
        spans = np.ptp(self._features.values, axis=0)
        centred = (self._features.values - self._features.values.mean(0)) / np.where(spans > 0, spans, np.inf)
        return centred, np.linalg.pinv(centred.T @ centred, 1e-10, hermitian=True)

    def explained(self) -> np.ndarray | None:
        """The part of `means` that the features explain `[K]`, if any feature varies."""
        centred, inverse = self._regression
        return self.means.mean() + centred @ (self.means @ centred @ inverse) if centred.any() else None

    def effects(self, level: float) -> pd.DataFrame:
        """Per feature `estimate`, `low` and `high`: the change in reward over its whole range.

        These are least-squares fits to draws of all means. The model's own coefficients would not do:
        the levels of a category can all shift together, which widens each interval and means nothing.
        """
        centred, inverse = self._regression
        generator = self._generator()
        fits = [
            self._model.sample(part.stop - part.start, generator).numpy() @ centred @ inverse
            for part in chunks(int(np.clip(_WORK // len(centred), _FEWEST_DRAWS, 1000)), 8 * len(centred))
        ]
        low, high = np.quantile(self._sign * np.concatenate(fits), [(1 - level) / 2, (1 + level) / 2], axis=0)
        effects = {"estimate": self.means @ centred @ inverse, "low": low, "high": high}
        explainable = centred.any(0) & (np.array(self._features.kinds, object) != "text")
        return pd.DataFrame(effects, index=self._features.names)[explainable]

    def _generator(self) -> torch.Generator:
        return make_generator(self._facts.settings.seed, "status", device="cpu")
