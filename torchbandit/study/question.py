"""What a study asks of its candidates: a high or low reward or a target, limits, and how many winners."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torchbandit.study.beliefs import Beliefs
from torchbandit.study.ledger.facts import FEWEST_RESULTS, Facts
from torchbandit.study.ledger.outcomes import as_study
from torchbandit.study.ledger.requirements import Requirement
from torchbandit.study.modelling import fitted
from torchbandit.study.output.style import LEVEL

# Joint draws are of so many candidates, or of so many for each that is sought; the others have no chance.
_LISTED, _LISTED_EACH = 600, 2
_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 1_200_000, 1_000, 20_000
_DEVIATIONS = 1.645  # From the middle to an end of an interval.


class Limit:
    """A `requirement`, the study of its column, and the `beliefs` about that if its results support any."""

    def __init__(self, facts: Facts, requirement: Requirement) -> None:
        self.requirement, self.facts = requirement, as_study(facts, requirement)
        self.counts = self.facts.per_candidate(self.facts.observed)
        self.of_rates = bool(self.counts.any()) and self.facts.binary
        self.low, self.high = requirement.ends(self.of_rates)
        model = fitted(self.facts) if self.counts.sum() >= FEWEST_RESULTS else None
        self.beliefs = Beliefs(self.facts, model) if model and model.posterior.identified else None

    @cached_property
    def undecided(self) -> np.ndarray:
        """The candidates `[K]` whose results are all such as <5, where the limit is 0.1."""
        return self.facts.left_open(self.low) | self.facts.left_open(self.high)

    @cached_property
    def chances(self) -> np.ndarray:
        """Each candidate's chance `[K]` of being within the limits; 1 while nothing has been measured.

        Of an `undecided` one the model knows only what the others suggest, so a coin has half the say.
        """
        chances = self._modelled_chances()
        return np.where(self.undecided, (chances + 0.5) / 2, chances)

    def _modelled_chances(self) -> np.ndarray:
        if self.beliefs:
            return self.beliefs.averaged(lambda draws, _: self.holds(draws).mean(0))
        rows = self.facts.observed
        if not len(rows):
            return np.ones(len(self.counts))
        if self.of_rates and np.ptp(rows["mean"]) == 0:
            # All trials gave 0, or all gave 1. A flat prior on each rate then has a closed form.
            trials = np.where(self.counts > 0, self.counts, np.median(self.counts[self.counts > 0]))
            ends = abs(rows["mean"][0] - np.clip([[self.low], [self.high]], 0, 1))
            return abs(np.diff((1 - ends) ** (trials + 1), axis=0)[0])
        # A limit such as <0.1 lies just beyond its number.
        held = self.holds(np.nextafter(rows["mean"], rows["mean"] + rows["side"] * (1 + abs(rows["mean"]))))
        held = np.where(self.undecided[rows["candidate"]], 0.5, held)
        overall = (held.sum() + 1) / (len(rows) + 2)
        hits, trials = (np.bincount(rows["candidate"], part, len(self.counts)) for part in (held, None))
        return (hits + overall) / (trials + 1)

    @cached_property
    def log_chances(self) -> np.ndarray:
        """Roughly the logarithm of `chances`, which still tells the hopeless apart."""
        if not self.beliefs:
            return np.log(self.chances.clip(1e-300))
        logs = _log_chance_within(self.beliefs, self.low, self.high)
        return np.where(self.undecided, np.log(self.chances.clip(1e-300)), logs)

    def sample(self, candidates: np.ndarray, count: int) -> np.ndarray:
        """Whether the `candidates` are within the limits, in joint draws `[count, C]`."""
        random = np.random.default_rng([*self.requirement.name.encode()])
        apart = random.random((count, len(candidates))) < self.chances[candidates]
        if not self.beliefs:
            return apart
        draws = self.beliefs.sample(candidates, count, f" of {self.requirement.name}")
        return np.where(self.undecided[candidates], apart, self.holds(draws))

    def holds(self, values: np.ndarray) -> np.ndarray:
        return (self.low <= values) & (values <= self.high)


@dataclass(frozen=True)
class Contest:
    """Each candidate's chances of being the `best` and among the `top`, and the `losses` of picking it `[K]`.

    In joint draws `[n, C]`, the `listed` candidates have `scores`, which are the worst where not `allowed`.
    """

    best: np.ndarray
    top: np.ndarray
    losses: np.ndarray
    listed: np.ndarray
    scores: np.ndarray
    allowed: np.ndarray

    def of_list(self, chosen: np.ndarray) -> tuple[float, float]:
        """The chance that the `chosen` are the best so many, and their mean loss against those."""
        own = self.scores[:, self.listed.searchsorted(chosen)].mean(1)
        losses = np.sort(self.scores, 1)[:, -len(chosen) :].mean(1) - own
        return float((losses <= 1e-12 * abs(own)).mean()), max(0.0, float(losses.mean()))


class Question:
    """The `eligible` candidates `[K]` by their score: the reward, signed so that more is better."""

    def __init__(self, facts: Facts, beliefs: Beliefs, eligible: np.ndarray) -> None:
        self.settings, self.beliefs, self.eligible = facts.settings, beliefs, eligible
        self.limits = [Limit(facts, requirement) for requirement in facts.settings.require]
        self.tried = eligible & (facts.per_candidate(beliefs.fitted.used) > 0)

    @cached_property
    def scores(self) -> np.ndarray:
        """As expected, `[K]`. For a target that favours the candidates that are known well."""
        if self.settings.target is None:
            return self.settings.scores(self.beliefs.means)
        return self.beliefs.averaged(lambda draws, _: self.settings.scores(draws).mean(0))

    @cached_property
    def allowed(self) -> np.ndarray:
        """The chance of meeting every limit, `[K]`. The outcomes' errors are taken to be independent."""
        return np.prod([np.ones(len(self.eligible)), *(limit.chances for limit in self.limits)], 0)

    @cached_property
    def penalty(self) -> float:
        """The score of breaking a limit: so low that any sure candidate beats one that likely breaks it."""
        scores, (low, high) = self.scores[self.eligible], self.beliefs.interval(LEVEL)[:, self.eligible]
        return float(scores.min() - max(np.ptp(scores), np.median(high - low)))

    @cached_property
    def worth(self) -> np.ndarray:
        """What a candidate is expected to be worth above the `penalty`, `[K]`."""
        return self.allowed * (self.scores - self.penalty)

    @cached_property
    def order(self) -> np.ndarray:
        """All candidates by their `worth`; those without any by how near they come to the limits."""
        return np.lexsort((-self.scores, -self._log_allowed, -self.worth))

    @cached_property
    def level(self) -> float:
        """The score to beat: that of the last winner, were the study to end now."""
        leaders = self.order[self.tried[self.order] & (self.allowed[self.order] > 0.5)][: self.settings.top]
        return float(self.scores[leaders].min() if len(leaders) else self.scores[self.eligible].min())

    @cached_property
    def hopes(self) -> np.ndarray:
        """Roughly the logarithm of the chance `[K]` of being allowed and above the `level`."""
        target, sign = self.settings.target, self.settings.sign
        ends = (
            [sign * self.level, sign * math.inf]
            if target is None
            else [target + self.level, target - self.level]
        )
        return self._log_allowed + _log_chance_within(self.beliefs, *sorted(ends))

    def shortlist(self, among: np.ndarray, count: int) -> np.ndarray:
        """The leaders, the best guesses, and those of most hope `among` some `[K]`, in their own order."""
        top, order = self.settings.top, self.order
        hopeful = np.flatnonzero(among)[np.argsort(-self.hopes[among], kind="stable")[:count]]
        leaders = order[self.tried[order]][: top + 32]
        return np.unique(np.concatenate([hopeful, leaders, order[among[order]][: 2 * top + 8]]))

    @cached_property
    def contest(self) -> Contest:
        top = self.settings.top
        listed = self.shortlist(self.eligible, max(_LISTED, _LISTED_EACH * top))
        count = int(np.clip(_WORK // len(listed), _FEWEST_DRAWS, _MOST_DRAWS))
        scores = self.settings.scores(self.beliefs.sample(listed, count))
        allowed = np.logical_and.reduce(
            [np.ones(scores.shape, bool), *(limit.sample(listed, count) for limit in self.limits)]
        )
        # A tie, as at a bound, goes to the better estimate.
        by_order = np.argsort(np.argsort(self.order)[listed])
        ranked = by_order[
            np.argsort(np.where(allowed, -scores, np.inf)[:, by_order], 1, kind="stable")[:, :top]
        ]
        counted = np.take_along_axis(allowed, ranked, 1)
        best, among = (
            np.bincount(listed[ranked[:, :n]].ravel(), counted[:, :n].ravel(), len(self.eligible)) / count
            for n in (1, top)
        )
        worst = np.minimum(self.scores[self.eligible].min(), scores.min(1, keepdims=True))
        scores, losses = np.where(allowed, scores, worst), np.full(len(self.eligible), np.nan)
        losses[listed] = (scores.max(1, keepdims=True) - scores).mean(0)
        return Contest(best=best, top=among, losses=losses, listed=listed, scores=scores, allowed=allowed)

    @cached_property
    def _log_allowed(self) -> np.ndarray:
        return np.sum([np.zeros(len(self.eligible)), *(limit.log_chances for limit in self.limits)], 0)


def _log_chance_within(beliefs: Beliefs, low: float, high: float) -> np.ndarray:
    """By a Gaussian with each candidate's interval, `[K]`."""
    below, above = beliefs.interval(LEVEL)
    middles, spreads = (below + above) / 2, (above - below) / (2 * _DEVIATIONS)
    spreads = np.maximum(spreads, 1e-9 * float(beliefs.fitted.posterior.unit))
    sides = torch.special.log_ndtr(
        torch.from_numpy(np.array([middles - low, high - middles]) / spreads)
    ).numpy()
    # A narrow window holds no more than its width times the density.
    return sides.sum(0) + np.log(((high - low) / spreads).clip(1e-9, 1))
