"""A study's answer in words. A `ranking` is indexed by candidate, and its first row is the leader."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.settings import counted
from torchbandit.study.output.style import LEVEL, Style, percent

if TYPE_CHECKING:
    from torchbandit.study.question import Limit

_MOST_LISTED, _MOST_DESCRIBED = 50, 12


def headline(facts: Facts, ranking: pd.DataFrame, has_leader: bool) -> Iterator[str]:
    settings, rivals = facts.settings, ranking[facts.competing[ranking.index]]
    terms = [f"nearest to {settings.target:g}"] if settings.target is not None else []
    if settings.require and rivals["probability_allowed"].notna().any():
        terms.append(f"with {settings.limits}")
    aim = "".join(f", {term}" for term in terms)
    if has_leader and settings.top > 1:
        first = possibly_allowed(rivals[rivals["estimate"].notna()].head(settings.top))
        marked = [f"{row.id}{' (untried)' * (not row.observations)}" for row in first.itertuples()]
        more = ", ..." * (len(first) > _MOST_LISTED)
        yield f"Best {len(first):,} so far{aim}: {', '.join(marked[:_MOST_LISTED])}{more}"
        if facts.candidates.numbered:
            yield from (f"  {facts.candidates.described(one)}" for one in first.index[:_MOST_DESCRIBED])
        if settings.require and len(first) < min(settings.top, rivals["estimate"].notna().sum()):
            yield "No other candidate seems to meet the limits."
        aim = ""
    if has_leader:
        yield f"Best so far{aim}: {facts.candidates.described(ranking.index[0])}"


def possibly_allowed(ranking: pd.DataFrame) -> pd.DataFrame:
    """Without the rows that all but surely break a limit."""
    return ranking[~(ranking["probability_allowed"] < 0.05)] if "probability_allowed" in ranking else ranking


def on_nearest(facts: Facts, ranking: pd.DataFrame, limits: "Sequence[Limit]") -> Iterator[str]:
    """Where no candidate that was tried seems to be allowed."""
    rivals = ranking[facts.competing[ranking.index]]
    chances = rivals["probability_allowed"]
    if not (likeliest := chances[rivals["observations"] > 0].max()) < 0.5:
        return
    is_open = bool(chances.max() >= 0.5)
    found = rivals.iloc[int(np.sum([limit.log_chances[rivals.index] for limit in limits], 0).argmax())]
    yield f"No candidate {'tried so far ' * is_open}seems to meet {facts.settings.limits}."
    which = "likeliest" if likeliest >= 0.005 or is_open else "nearest"
    yield f"The {which} is {facts.candidates.described(int(str(found.name)))}."
    yield from _outcomes(found, limits)


def on_leader(ranking: pd.DataFrame, style: Style) -> Iterator[str]:
    leader = ranking.iloc[0]
    yield (
        f"It is estimated at {style.formatter(ranking.head(10))(leader['estimate'])} "
        f"({style.observed(ranking.head(10))[0]} observed in {counted(leader['observations'], 'result')}), "
        f"and its chance of being the best is {percent(leader['probability_best'])}."
    )


def on_limits(leader: pd.Series, limits: "Sequence[Limit]") -> Iterator[str]:
    yield from _outcomes(leader, limits)
    if leader.get("probability_allowed", 1) < 0.5 and not any(one.undecided[leader.name] for one in limits):
        yield "No candidate tried so far seems to meet the limits: even this one more likely breaks them."


def _outcomes(leader: pd.Series, limits: "Sequence[Limit]") -> Iterator[str]:
    for limit in (limit for limit in limits if limit.counts.any()):
        name, place = limit.requirement.name, int(str(leader.name))
        if limit.undecided[place]:
            yield f"Its results lie beyond the measuring range, and leave {limit.requirement} open."
            continue
        figures = pd.DataFrame({part: [leader[f"{name} {part}"]] for part in ("estimate", "low", "high")})
        estimate, low, high = map(Style(rates=limit.of_rates).formatter(figures), figures.iloc[0])
        how = "estimated" if limit.counts[place] else "not measured yet, and predicted"
        size = f"is {how} at {estimate} ({low} to {high})" if low else "has no estimate yet"
        by_majority = (limit.low, limit.high) != limit.requirement.ends() and not limit.requirement.percent
        wanted = f"{limit.requirement}{' in most trials' * by_majority}"
        yield f"For {name}, it {size}; the chance of {wanted} is {percent(limit.chances[place])}."


def on_breakers(facts: Facts, ranking: pd.DataFrame) -> Iterator[str]:
    """On the candidate that would lead, were it not for the limits."""
    tried = ranking[(ranking["observations"] > 0) & facts.competing[ranking.index]]
    best = tried.iloc[facts.settings.scores(tried["estimate"].to_numpy()).argmax()]
    if best.name != ranking.index[0] and "probability_allowed" in best and best["probability_allowed"] < 0.95:
        yield (
            f"{facts.candidates.described(int(str(best.name)))} has a better reward, "
            f"but its chance of meeting the limits is {percent(best['probability_allowed'])}."
        )


def on_control(facts: Facts, ranking: pd.DataFrame, style: Style) -> Iterator[str]:
    if "control" not in ranking:
        return
    if ranking["difference"].isna().all():
        yield f"There are no lifts until the control {facts.candidates.ids[facts.controls[0]]} has a result."
        return
    control, rivals = facts.candidates.ids[facts.controls[0]], ranking[facts.competing[ranking.index]]
    if not len(rivals := rivals[rivals["id"] != control]):
        return
    subject = "Its"
    if ranking["id"].iloc[0] == control:
        subject = f"It is the control. For {rivals['id'].iloc[0]}, the next best, the"
    name, changes, intervals = style.changes(rivals.head(10))
    yield (
        f"{subject} {name} against the control {control} is {changes[0]} "
        f"({LEVEL:.0%} interval {intervals[0]}), and its chance of beating the control is "
        f"{percent(rivals['probability_beats_control'].iloc[0])}."
    )


def on_pick(picked: pd.DataFrame, style: Style, *, chance: float, loss: float, lead: float) -> Iterator[str]:
    lost = style.amount(loss * (loss > 1e-6 * abs(lead)))
    ahead = f"the average candidate by {style.amount(abs(lead))}"
    if len(picked) == 1:
        side = "leads" if lead >= 0 else "trails"
        yield f"Picking it now is expected to lose {lost} against the true best; it {side} {ahead}."
        return
    right = picked["probability_top"].sum()
    yield (
        f"About {right:.1f} of the first {len(picked):,} truly belong there, and the chance "
        f"that all do is {percent(chance)}."
    )
    yield (
        f"On average they are expected to lose {lost} against the true best {len(picked):,}; they "
        f"{'lead' if lead >= 0 else 'trail'} {ahead}."
    )


def on_untried(facts: Facts, ranking: pd.DataFrame, style: Style) -> Iterator[str]:
    """On the likeliest of the untried, if it looks as good as the leader."""
    leader, others, scores = ranking.iloc[0], ranking[facts.untried[ranking.index]], facts.settings.scores
    ahead = scores(others["estimate"].to_numpy()) > scores(leader["estimate"])
    ahead &= facts.settings.target is None and not facts.settings.require
    others = others[ahead | (others["probability_best"] > max(0.05, leader["probability_best"] / 2))]
    if len(others):
        found = others["probability_best"].idxmax()
        yield (
            f"Promising, but not tried yet: {facts.candidates.described(found)}. It is predicted at "
            f"{style.formatter(ranking.head(10))(others['estimate'][found])}, with a chance of "
            f"{percent(others['probability_best'][found])}."
        )
