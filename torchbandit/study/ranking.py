"""The candidates in the order of a study's question, with their figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchbandit.study.ledger.facts import FEWEST_RESULTS, Facts
from torchbandit.study.ledger.oddities import always_failing, possible, tamed, wild
from torchbandit.study.lifts import against_control
from torchbandit.study.output.style import LEVEL

if TYPE_CHECKING:
    from torchbandit.study.beliefs import Beliefs
    from torchbandit.study.question import Limit, Question

# A candidate with less of a chance to meet the limits is not named.
FAIR_CHANCE = 0.2


@dataclass(frozen=True)
class Ranking:
    """`table` is indexed by candidate. If it `has_leader`, that is its first row, whose `loss` may be known.

    `beliefs` need a few results, and `question` is only for one that is not plain.
    """

    table: pd.DataFrame
    has_leader: bool
    loss: float | None
    beliefs: "Beliefs | None"
    question: "Question | None"
    limits: "Sequence[Limit]"
    failing: np.ndarray
    is_wild: np.ndarray


def ranked(facts: Facts) -> Ranking:
    beliefs, failing, is_wild = _beliefs(facts), always_failing(facts), wild(facts)
    eligible = facts.competing & ~failing
    question, limits = _question(facts, beliefs, eligible)
    figures, losses = _figures(facts, beliefs, question, limits, eligible)
    scores = facts.settings.scores(figures["estimate"].to_numpy())
    allowed = np.prod([np.ones(len(scores)), *(limit.chances for limit in limits)], 0)
    order = np.lexsort((-scores, allowed < 0.5)) if question is None else question.order
    if question and facts.settings.top > 1:
        order = order[np.argsort(-question.contest.top[order].round(2), kind="stable")]
    # References and those that always fail come last.
    order = order[np.lexsort((failing[order], ~eligible[order]))]
    order = order[facts.active[order]]
    # The best of those tried comes first: a prediction is no winner.
    tried = facts.competing & (facts.per_candidate(tamed(facts, is_wild)) > 0) & (allowed >= FAIR_CHANCE)
    has_leader = bool(tried.any() and (beliefs or tried.sum() == 1 or np.ptp(scores[tried]) > 0))
    if has_leader:
        by_worth = order if question is None else question.order
        place = int((order == by_worth[tried[by_worth].argmax()]).argmax())
        order[: place + 1] = np.roll(order[: place + 1], 1)
    loss = float(losses[order[0]]) if beliefs and has_leader else None
    return Ranking(
        figures.iloc[order], has_leader, loss, beliefs, question, limits, failing=failing, is_wild=is_wild
    )


def _beliefs(facts: Facts) -> "Beliefs | None":
    if facts.observed["count"].sum() < FEWEST_RESULTS:
        return None
    from torchbandit.study.beliefs import Beliefs
    from torchbandit.study.modelling import fitted

    model = fitted(facts)
    return Beliefs(facts, model) if model.posterior.identified else None


def _question(
    facts: Facts, beliefs: "Beliefs | None", eligible: np.ndarray
) -> tuple["Question | None", "list[Limit]"]:
    if facts.settings.is_plain:
        return None, []
    from torchbandit.study.question import Limit, Question

    if beliefs is None:
        return None, [Limit(facts, requirement) for requirement in facts.settings.require]
    question = Question(facts, beliefs, eligible)
    return question, question.limits


def _figures(
    facts: Facts,
    beliefs: "Beliefs | None",
    question: "Question | None",
    limits: "Sequence[Limit]",
    eligible: np.ndarray,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The ranking's columns for every candidate, and the expected loss of picking each `[K]`."""
    counts, observed = _observed(facts)
    chances = losses = among = np.full(len(counts), np.nan)
    if question:
        chances, losses, among = question.contest.best, question.contest.losses, question.contest.top
    elif beliefs:
        chances, losses = beliefs.contest(eligible)
    columns = {
        "id": pd.Series(facts.candidates.ids, dtype=object),
        **_estimates(facts, beliefs),
        "probability_best": chances,
        "observed": observed,
        "observations": counts,
        "pending": facts.pending,
    }
    if facts.settings.top > 1:
        columns["probability_top"] = among
    if limits:
        columns["probability_allowed"] = np.prod(
            [one.chances if one.counts.any() else among * np.nan for one in limits], 0
        )
    for limit in limits:
        parts = _estimates(limit.facts, limit.beliefs)
        columns |= {f"{limit.requirement.name} {part}": values for part, values in parts.items()}
    if len(facts.controls):
        columns |= against_control(facts, beliefs)
    figures = pd.DataFrame(columns)
    # Nothing else speaks of a reference.
    unknown = facts.candidates.is_reference & (counts == 0)
    figures.loc[unknown, figures.select_dtypes(float).columns.drop("probability_best")] = np.nan
    for limit in limits:
        own = [f"{limit.requirement.name} {part}" for part in ("estimate", "low", "high")]
        figures.loc[facts.candidates.is_reference & (limit.counts == 0), [*own, "probability_allowed"]] = (
            np.nan
        )
    return figures, losses


def _observed(facts: Facts) -> tuple[np.ndarray, np.ndarray]:
    counts, means, _, _ = facts.totals(facts.observed)
    return counts, np.where(counts > 0, means, np.nan)


def _estimates(facts: Facts, beliefs: "Beliefs | None") -> dict[str, np.ndarray]:
    if beliefs is None:
        means = _observed(facts)[1].clip(*possible(facts))
        return {"estimate": means, "low": means * np.nan, "high": means * np.nan}
    means, (low, high) = beliefs.means, beliefs.interval(LEVEL)
    # At a bound, a mean can lie outside its central interval.
    return {"estimate": means, "low": np.minimum(low, means), "high": np.maximum(high, means)}
