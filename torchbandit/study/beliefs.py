"""What a study's model believes about the candidates, in the user's units."""

from functools import cached_property

import numpy as np
import pandas as pd
import torch

from torchbandit._random import make_generator
from torchbandit.models.hierarchical.fit import fit
from torchbandit.models.posterior import Model
from torchbandit.study.ledger.facts import Facts
from torchbandit.study.planning import gains, model_arms

# Draws times candidates, which bounds the time; with very many candidates no chance is large anyway.
_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 2 * 10**7, 200, 10_000


class Beliefs:
    """The posterior of every candidate's mean reward, withdrawn ones included."""

    def __init__(self, facts: Facts, model: Model = fit) -> None:
        self._facts, self._features = facts, facts.candidates.features()
        self._sign = -1 if facts.settings.minimize else 1
        self._posterior = model(model_arms(self._features)[None], [gains(facts, facts.observed)[None]])
        self.identified = bool(self._posterior.identified)

    @cached_property
    def means(self) -> np.ndarray:
        return self._as_given(self._posterior.means())

    @property
    def noise(self) -> float:
        return float(self._posterior.unit * self._posterior.noise_scale())

    def interval(self, level: float) -> np.ndarray:
        """Low and high ends, `[2, K]`."""
        return np.sort(self._as_given(self._posterior.interval(level).transpose(0, 1)), 0)

    def contest(self) -> tuple[np.ndarray, np.ndarray]:
        """Each active candidate's chance of being best, and the expected loss of picking it, `[K]` each."""
        draws = int(np.clip(_WORK // len(self.means), _FEWEST_DRAWS, _MOST_DRAWS))
        chances, losses = self._posterior.contest(
            torch.from_numpy(self._facts.active)[None], draws, self._generator()
        )
        return chances[0].numpy(), (self._posterior.unit * losses[0]).numpy()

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
        draws = self._posterior.draws(
            int(np.clip(_WORK // len(centred), _FEWEST_DRAWS, 1000)), self._generator()
        )
        fits = np.concatenate([self._as_given(values) @ centred @ inverse for _, values in draws])
        low, high = np.quantile(fits, [(1 - level) / 2, (1 + level) / 2], axis=0)
        effects = {"estimate": self.means @ centred @ inverse, "low": low, "high": high}
        explainable = centred.any(0) & (np.array(self._features.kinds, object) != "text")
        return pd.DataFrame(effects, index=self._features.names)[explainable]

    def _as_given(self, values: torch.Tensor) -> np.ndarray:
        return self._sign * self._posterior.as_given(values)[0].numpy()

    def _generator(self) -> torch.Generator:
        return make_generator(self._facts.settings.seed, "status", device="cpu")
