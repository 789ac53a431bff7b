"""What a study's model believes about the candidates, in the user's units."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike

from torchbandit._random import make_generator
from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.oddities import possible
from torchbandit.study.modelling import Fitted

# Draws times candidates, which bounds the time; with very many candidates no chance is large anyway.
_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 10**7, 100, 20_000
# The same for figures that need only one candidate's draws, or those and the control's.
_PAIR_WORK, _MOST_PAIRS = 2 * 10**6, 4_000
# The intervals of effects come from so many draws of about so many candidates.
_EFFECT_DRAWS, _EFFECT_CANDIDATES = 600, 800
# The chance of reporting a shift where the batches are all alike.
_FALSE_SHIFT = 0.02


class Beliefs:
    """The posterior of every candidate's mean reward, withdrawn ones included."""

    def __init__(self, facts: Facts, fitted: Fitted) -> None:
        self._facts, self.fitted, self._posterior = facts, fitted, fitted.posterior
        self._intervals: dict[float, np.ndarray] = {}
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

    def moves(self, batches: np.ndarray | int, candidates: np.ndarray | slice) -> np.ndarray:
        """How much higher the `candidates` read in the `batches` than in the `terms`, element by element."""
        sizes, means = self.shifts()["size"].to_numpy()[batches], self.means[candidates]
        if not self._facts.binary:
            return sizes + 0 * means
        # A rate's shift is one of the log odds, and its size is that at the leader.
        leader = self.means[(self._facts.settings.sign * self.means).argmax()]
        odds = _odds(means) * _odds(leader + sizes) / _odds(leader)
        return odds / (1 + odds) - means

    def interval(self, level: float) -> np.ndarray:
        """Low and high ends, `[2, K]`."""
        if level not in self._intervals:
            self._intervals[level] = np.sort(
                self._as_given(self._posterior.interval(level).transpose(0, 1)), 0
            )
        return self._intervals[level]

    def averaged(self, figures: Callable[[np.ndarray, np.ndarray], ArrayLike], beside: int = 0) -> np.ndarray:
        """`[..., K]`, from the `figures` `[..., C]` of draws `[n, C]` and those of one candidate `[n, 1]`."""
        count = int(np.clip(_PAIR_WORK // len(self.means), _FEWEST_DRAWS, _MOST_PAIRS))
        parts = self._posterior.beside(beside, count, self._generator())
        return np.concatenate(
            [figures(self._as_given(own[None]), self._as_given(other[None])) for _, own, other in parts], -1
        )

    def sample(self, candidates: np.ndarray, count: int, stream: str = "") -> np.ndarray:
        """Joint draws `[count, C]` of distinct `candidates`, in random order, from a random `stream`."""
        generator = self._generator(stream)
        draws = self._posterior.sample(torch.from_numpy(candidates)[None], count, generator)
        return self._as_given(draws[:, torch.randperm(count, generator=generator)])

    def standard(self, reward: float) -> float:
        """A `reward` in the posterior's units, in which more is better."""
        return (self._facts.settings.sign * reward - float(self._posterior.origin)) / float(
            self._posterior.unit
        )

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
        rivals = ~self._facts.candidates.is_reference
        return _least_squares(self._centred[rivals], self.means[rivals])

    def explained(self) -> np.ndarray | None:
        """The part of `means` that is linear in the features `[K]`, if any feature varies."""
        is_reference = self._facts.candidates.is_reference
        lines = self.means[~is_reference].mean() + self._centred @ self._slopes
        return np.where(is_reference, np.nan, lines) if self._centred.any() else None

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
        some = some[~self._facts.candidates.is_reference[some]]
        fits = _least_squares(centred[some] - centred[some].mean(0), self.sample(some, _EFFECT_DRAWS))
        low, high = self._slopes + np.quantile(
            fits - fits.mean(0), [(1 - level) / 2, (1 + level) / 2], axis=0
        )
        explainable = centred.any(0) & (np.array(features.kinds, object) != "text")
        return pd.DataFrame({"estimate": self._slopes, "low": low, "high": high}, features.names)[explainable]

    def _as_given(self, values: torch.Tensor) -> np.ndarray:
        rewards = self._facts.settings.sign * self._posterior.as_given(values)[0].numpy()
        # The model keeps within the bounds, up to its rounding.
        return rewards.clip(*possible(self._facts)) + 0.0

    def _generator(self, stream: str = "") -> torch.Generator:
        return make_generator(self._facts.settings.seed, f"status{stream}", device="cpu")


def _odds(rates: np.ndarray) -> np.ndarray:
    rates = np.clip(rates, 1e-12, 1 - 1e-12)
    return rates / (1 - rates)


def _least_squares(centred: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The shortest coefficients `[..., d]` of `values` `[..., K]` on `centred` `[K, d]`."""
    return values @ centred @ np.linalg.pinv(centred.T @ centred, 1e-10, hermitian=True)
