"""The sentences of a study's advice. A `ranking` is indexed by candidate, and its first row is the leader."""

from collections.abc import Iterator
from enum import Enum

import numpy as np
import pandas as pd

from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.oddities import possible
from torchbandit.study.ledger.settings import counted
from torchbandit.study.output.status import formatter, percent

_MOST_NAMED = 3


class Verdict(Enum):
    """Whether going on is worth it, and why."""

    TOO_EARLY = (
        None,
        "It is too early to stop: intervals need three rows of results that are not all the same.",
    )
    UNTRIED = True, "Going on is worth it: no candidate that could win has a result yet."
    OPEN = True, "Going on is worth it, unless a loss of that size does not matter to you."
    UNCHECKED = True, "Going on is worth it: if that odd value is right, it changes the winner."
    NO_SPREAD = (
        True,
        "Going on is worth it: only more repeats, or a column sd, can show how much of the lead is noise.",
    )
    FEW_SUCCESSES = True, "Going on is worth it: its lead rests on very few successes."
    SURE = False, "You can stop: more trials are unlikely to change the winner."
    CLOSE = False, "You can stop: its rivals are so close to it that the choice hardly matters."

    def __init__(self, worth_continuing: bool | None, reason: str) -> None:
        self.worth_continuing, self.reason = worth_continuing, reason


def on_leader(ranking: pd.DataFrame, loss: float, lead: float) -> Iterator[str]:
    leader, number = ranking.iloc[0], formatter(ranking.head(10))
    loss *= loss > 1e-6 * lead
    yield (
        f"It is estimated at {number(leader['estimate'])} ({number(leader['observed'])} observed in "
        f"{counted(leader['observations'], 'result')}), and its chance of being the best is "
        f"{percent(leader['probability_best'])}."
    )
    yield (
        f"Picking it now is expected to lose {_two_digits(loss)} against the true best; "
        f"it leads the average candidate by {_two_digits(lead)}."
    )


def on_untried(facts: Facts, ranking: pd.DataFrame, untried: np.ndarray) -> Iterator[str]:
    """On the likeliest of the `untried` `[K]`, if it looks as good as the leader."""
    leader, others = ranking.iloc[0], ranking[untried[ranking.index]]
    ahead = facts.settings.sign * (others["estimate"] - leader["estimate"]) > 0
    others = others[ahead | (others["probability_best"] > max(0.05, leader["probability_best"] / 2))]
    if len(others):
        found = others["probability_best"].idxmax()
        yield (
            f"Promising, but not tried yet: {facts.candidates.described(found)}. It is predicted at "
            f"{formatter(ranking.head(10))(others['estimate'][found])}, with a chance of "
            f"{percent(others['probability_best'][found])}."
        )


def on_failures(facts: Facts, failing: np.ndarray, first: np.ndarray) -> Iterator[str]:
    """On the `failing` `[K]`, and on the `first` of the ranking if most of its trials failed."""
    trials, results, ids = (
        facts.per_candidate(facts.current),
        facts.per_candidate(facts.observed),
        facts.candidates.ids,
    )
    for one in first[(results[first] > 0) & (2 * results[first] < trials[first])]:
        yield f"Mind that {ids[one]} failed in {trials[one] - results[one]:,} of its {trials[one]:,} trials."
    if failing.any():
        named = [f"{ids[one]} ({counted(trials[one], 'trial')})" for one in np.flatnonzero(failing)]
        yield f"Ruled out for having always failed: {_some(named)}."


def on_odd_values(facts: Facts, is_wild: np.ndarray) -> Iterator[str]:
    if is_wild.any():
        rows = facts.observed[is_wild]
        named = [f"{row['mean']:.6g} for {facts.candidates.ids[row['candidate']]}" for row in rows]
        yield f"Left out or toned down, as implausible: {_some(named)}. Amend a typo, or repeat the trial."
    if possible(facts) != facts.settings.possible:
        yield "Many results lie well outside the bounds, so the bounds are not used."


def on_lone_totals(blocks: list[str]) -> Iterator[str]:
    if blocks:
        yield (
            f"No candidate of {_some(blocks)} has results from another time, so a shift cannot be told "
            "from a difference. If these results are of one period, undo them and record them as one file."
        )


def on_batches(terms: str | None, shifts: pd.DataFrame, dispersion: float) -> Iterator[str]:
    if dispersion > 1:
        yield (
            "The rows of totals scatter more than their trials explain, so intervals are up to "
            f"{dispersion**0.5:.2g} times as wide. If a column names their days, "
            "record them with it as the block."
        )
    sizes = shifts["size"][shifts["evident"]].sort_values(key=abs, ascending=False)
    if len(sizes):
        named = [
            f"{_two_digits(abs(size))} {'higher' if size > 0 else 'lower'} in {name}"
            for name, size in sizes.items()
        ]
        yield f"There was a shift between batches, which the ranking allows for: results were {_some(named)}."
    if terms is not None:
        yield f"{'Shifts and estimates' if len(sizes) else 'Estimates'} are in the terms of {terms}."


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"
