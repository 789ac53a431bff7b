"""The verdict of a study's advice, and its remarks on the results."""

from collections.abc import Iterator
from enum import Enum

import numpy as np
import pandas as pd

from torchbandit.study.ledger.facts import SIGNS, Facts
from torchbandit.study.ledger.oddities import possible
from torchbandit.study.ledger.settings import counted
from torchbandit.study.output.style import Style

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
    PREDICTED = True, "Going on is worth it: some of the list are predictions, and have not been tried."
    LIMIT_UNSURE = True, "Going on is worth it: more results must show that the pick meets the limits."
    BEYOND_RANGE = (
        True,
        "Going on is worth it only with a wider measuring range: results beyond it leave the answer open.",
    )
    SHIFTED = (
        True,
        "Going on is worth it: the answer depends on which batch read true. Find out why they differ.",
    )
    OTHER_UNITS = True, "Check the units before you go on or stop."
    NONE_ALLOWED_YET = True, "Going on is worth it: plans now seek candidates that come near the limits."
    NONE_ALLOWED = False, "You can stop: more trials are unlikely to find one. Only new candidates can help."
    SURE = False, "You can stop: more trials are unlikely to change the winner."
    CLOSE = False, "You can stop: its rivals are so close to it that the choice hardly matters."

    def __init__(self, worth_continuing: bool | None, reason: str) -> None:
        self.worth_continuing, self.reason = worth_continuing, reason


def on_more(facts: Facts, verdict: Verdict) -> Iterator[str]:
    """On batches that were lost or are used up, where `extend` helps."""
    if verdict.worth_continuing is False or facts.settings.planner.eliminates or facts.capped:
        return
    answers = zip(facts.batches, facts.rows_by_batch, facts.pending_by_batch, strict=True)
    lost = [
        str(batch.number)
        for batch, places, pending in answers
        if len(places) and not pending.any() and np.isnan(facts.current["mean"][places]).all()
    ]
    # Each batch that was added since makes up for one.
    first, *later = (step.detail["settings"]["batches"] for step in facts.steps if "settings" in step.detail)
    if lost := lost[max([first, *later]) - first :]:
        which = f"batch{'es' * (len(lost) > 1)} {some(lost)}"
        yield f"Every trial of {which} failed; to make up for that, allow more batches with extend."
    elif facts.batches_left == 0:
        first_steps = "record the pending results, or " * bool(facts.pending.any())
        yield f"The batches are used up; to go on, {first_steps}allow more with extend."


def on_stopping(facts: Facts, verdict: Verdict) -> Iterator[str]:
    """On a stop that rests on the model more than on trials."""
    untried, count = facts.untried.sum(), facts.competing.sum()
    if verdict.worth_continuing is False and 2 * untried > count:
        yield (
            f"Mind that {untried:,} of the {count:,} candidates are untried. A peak among them that their "
            "neighbours do not hint at would be missed."
        )


def on_censored(facts: Facts) -> Iterator[str]:
    if len(rows := facts.observed[facts.observed["side"] != 0]):
        count, example = int(rows["count"].sum()), f"{SIGNS[rows['side'][0]]}{rows['mean'][0]:g}"
        if count == 1:
            yield f"1 result is a limit, {example}, and is used as that."
        else:
            yield f"{count:,} results are limits, such as {example}, and are used as that."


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
        yield f"Ruled out for having always failed: {some(named)}."


def on_odd_values(facts: Facts, is_wild: np.ndarray) -> Iterator[str]:
    if is_wild.any():
        rows = facts.observed[is_wild]
        named = [f"{row['mean']:.6g} for {facts.candidates.ids[row['candidate']]}" for row in rows]
        yield f"Left out or toned down, as implausible: {some(named)}. Amend a typo, or repeat the trial."
    if possible(facts) != facts.settings.possible:
        yield "Many results lie well outside the bounds, so the bounds are not used."


def on_lone_totals(blocks: list[str]) -> Iterator[str]:
    if blocks:
        yield (
            f"No candidate of {some(blocks)} has results from another time, so a shift cannot be told "
            "from a difference. If these results are of one period, undo them and record them as one file."
        )


def on_batches(terms: str | None, shifts: pd.DataFrame, dispersion: float, style: Style) -> Iterator[str]:
    if dispersion > 1:
        yield (
            "The rows of totals scatter more than their trials explain, so intervals are up to "
            f"{dispersion**0.5:.2g} times as wide. If a column names their days, "
            "record them with it as the block."
        )
    if found := evident(shifts, style):
        yield f"There was a shift between batches, which the ranking allows for: results were {found}."
    if terms is not None:
        yield f"{'Shifts and estimates' if found else 'Estimates'} are in the terms of {terms}."


def evident(shifts: pd.DataFrame, style: Style) -> str:
    sizes = shifts["size"][shifts["evident"]].sort_values(key=abs, ascending=False)
    return some(
        [
            f"{style.amount(abs(size))} {'higher' if size > 0 else 'lower'} in {name}"
            for name, size in sizes.items()
        ]
    )


def some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)
