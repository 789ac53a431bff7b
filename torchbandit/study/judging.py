"""Where a study stands: its answer, and whether going on is worth it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchbandit.study import caveats
from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.oddities import blanks, wild
from torchbandit.study.output import advice, answer
from torchbandit.study.output.advice import Verdict
from torchbandit.study.output.status import Status
from torchbandit.study.output.style import Style
from torchbandit.study.ranking import Ranking, ranked

if TYPE_CHECKING:
    from torchbandit.study.beliefs import Beliefs
    from torchbandit.study.modelling import Fitted
    from torchbandit.study.question import Limit

# The leader is settled at this chance of being best. Among two or three equal candidates, luck alone would
# too often get one that far at one look or another.
SURE, SURE_AMONG = 0.95, {2: 0.995, 3: 0.98}
# Or when its expected loss is this small a share of a clear lead over the average candidate; or, where all
# are alike, of the noise or of the rate.
SHARE_OF_LEAD, SHARE_OF_NOISE, SHARE_OF_RATE = 0.01, 0.0002, 0.001
_FEWEST_SUCCESSES = 5
# Without repeats, the features of this many candidates can still tell the noise from the signal.
_TELLING_CANDIDATES = 16
# Totals without an sd must show their noise by so many degrees of freedom.
_BARE_DEGREES = 4


@dataclass(frozen=True)
class _Pick:
    """The leader, or the first `top`: the `chance` that it is right, its expected `loss`, and its `lead`."""

    rows: pd.DataFrame
    chance: float
    loss: float
    lead: float


def assess(facts: Facts) -> tuple[Status, "Beliefs | None"]:
    """The status, and the model behind it if there are enough results for one."""
    ranking = ranked(facts)
    table, settings = ranking.table, facts.settings
    style = Style(rates=facts.binary and len(facts.observed) > 0, top=settings.top, sides=_sides(facts))
    lines = [*answer.headline(facts, table, ranking.has_leader)]
    on_units, on_terms = [*caveats.on_units(facts, ranking.limits)], []
    if ranking.beliefs and ranking.has_leader:
        pick = _pick(facts, ranking)
        on_terms = [*caveats.on_terms(facts, table, ranking.beliefs, ranking.limits)]
        verdict = Verdict.SHIFTED if on_terms else _verdict(facts, ranking, ranking.beliefs, pick)
        lines += answer.on_leader(table, style)
        lines += answer.on_limits(table.iloc[0], ranking.limits)
        lines += answer.on_control(facts, table, style)
        lines += answer.on_breakers(facts, table)
        lines += answer.on_pick(pick.rows, style, chance=pick.chance, loss=pick.loss, lead=pick.lead)
        lines += answer.on_untried(facts, table, style)
    else:
        verdict = _without_a_pick(facts, ranking)
        lines += [f"Its results average {style.observed(table.head(1))[0]}."] if ranking.has_leader else []
        if ranking.limits and not ranking.has_leader:
            lines += answer.on_nearest(facts, table, ranking.limits)
    verdict = Verdict.OTHER_UNITS if on_units else verdict
    lines += [*_remarks(facts, ranking, style), *on_terms, *on_units, *advice.on_stopping(facts, verdict)]
    observations = int(facts.observed["count"].sum())
    status = Status(
        best=table["id"].iloc[0] if ranking.has_leader else None,
        observations=observations,
        failed=int(facts.current["count"].sum()) - observations,
        pending=int(facts.pending.sum()),
        batches=len(facts.batches),
        batches_left=facts.batches_left,
        trials_left=facts.trials_left if facts.batches_left != 0 else 0,
        noise=ranking.beliefs.noise if ranking.beliefs else None,
        expected_loss=ranking.loss,
        worth_continuing=verdict.worth_continuing,
        advice="\n".join([*lines, verdict.reason, *advice.on_more(facts, verdict)]),
        ranking=table.reset_index(drop=True),
        censored=int(facts.observed["count"][facts.observed["side"] != 0].sum()),
        _style=style,
    )
    return status, ranking.beliefs


def _sides(facts: Facts) -> dict[str, int]:
    return dict(
        zip(facts.candidates.ids[facts.sides != 0], facts.sides[facts.sides != 0].tolist(), strict=True)
    )


def _remarks(facts: Facts, ranking: Ranking, style: Style) -> Iterator[str]:
    yield from advice.on_failures(facts, ranking.failing, ranking.table.index.to_numpy()[:1])
    yield from advice.on_odd_values(facts, ranking.is_wild)
    yield from advice.on_censored(facts)
    for limit in ranking.limits:
        name = limit.requirement.name
        if len(facts.observed) and not limit.counts.any():
            yield f"{name} has no results yet, so the ranking does not heed its limit."
        odd = advice.on_odd_values(limit.facts, wild(limit.facts)) if limit.beliefs else []
        yield from (f"Of {name}: {line}" for line in [*odd, *advice.on_censored(limit.facts)])
        if limit.beliefs and (found := advice.evident(limit.beliefs.shifts(), Style(rates=limit.of_rates))):
            yield f"Against {limit.beliefs.terms}, in whose terms it is estimated, {name} was {found}."
    if beliefs := ranking.beliefs:
        yield from advice.on_lone_totals(beliefs.fitted.blocks.unconnected(beliefs.fitted.used))
        yield from advice.on_batches(beliefs.terms, beliefs.shifts(), beliefs.fitted.dispersion, style)


def _pick(facts: Facts, ranking: Ranking) -> _Pick:
    rivals = ranking.table[facts.competing[ranking.table.index]]
    rows = rivals.head(min(facts.settings.top, int((facts.competing & ~ranking.failing).sum())))
    rows = answer.possibly_allowed(rows)
    scores = facts.settings.scores(rivals["estimate"].to_numpy())
    chance, loss = float(rows["probability_best"].iloc[0]), ranking.loss or 0.0
    if ranking.question:
        scores = ranking.question.scores[rivals.index]
        if len(rows) > 1:
            chance, loss = ranking.question.contest.of_list(rows.index.to_numpy())
    return _Pick(rows, chance=chance, loss=loss, lead=float(scores[: len(rows)].mean() - scores.mean()))


def _without_a_pick(facts: Facts, ranking: Ranking) -> Verdict:
    tried = ranking.table[(ranking.table["observations"] > 0) & facts.competing[ranking.table.index]]
    if ranking.has_leader or not (ranking.limits and len(tried)) or ranking.beliefs is None:
        return Verdict.UNTRIED if ranking.beliefs else Verdict.TOO_EARLY
    chances = ranking.table["probability_allowed"][facts.competing[ranking.table.index]]
    # What a model rules out without a trial is not ruled out.
    all_measured = all(one.counts[facts.competing].all() and _limit_is_known(one) for one in ranking.limits)
    return Verdict.NONE_ALLOWED if all_measured and chances.sum() <= 1 - SURE else Verdict.NONE_ALLOWED_YET


def _verdict(facts: Facts, ranking: Ranking, beliefs: "Beliefs", pick: _Pick) -> Verdict:
    table, leader = ranking.table[facts.competing[ranking.table.index]], pick.rows.iloc[0]
    if _hangs_on_wild_values(facts, table, beliefs.fitted.wild, len(pick.rows)):
        return Verdict.UNCHECKED
    rate = min(leader["estimate"], 1 - leader["estimate"])
    negligible = SHARE_OF_RATE * rate if facts.binary else SHARE_OF_NOISE * beliefs.noise
    widths, lead = table["high"] - table["low"], abs(pick.lead)
    is_clear = lead > min(widths.median(), 3 * widths.iloc[0])
    if _are_beyond_the_range(facts, table, len(pick.rows)) or any(
        limit.undecided[pick.rows.index].any() for limit in ranking.limits
    ):
        return Verdict.BEYOND_RANGE
    if (
        len(pick.rows) < facts.settings.top
        and table["probability_top"].drop(pick.rows.index).sum() > 1 - SURE
    ):
        return Verdict.OPEN  # The list is short, and others may yet be allowed.
    if pick.chance >= SURE_AMONG.get(len(table), SURE):
        verdict = Verdict.SURE
    elif pick.loss + lead <= negligible or (len(pick.rows) * pick.loss <= SHARE_OF_LEAD * lead and is_clear):
        verdict = Verdict.CLOSE
    else:
        return Verdict.OPEN
    if not pick.rows["observations"].all():
        return Verdict.PREDICTED
    if not all(_confirms(limit, pick.rows.index.to_numpy()) for limit in ranking.limits):
        return Verdict.LIMIT_UNSURE
    good = leader["observations"] * (
        1 - leader["observed"] if facts.settings.minimize else leader["observed"]
    )
    if facts.binary and round(good) < _FEWEST_SUCCESSES:
        return Verdict.FEW_SUCCESSES
    return verdict if _spread_is_known(facts, beliefs.fitted) else Verdict.NO_SPREAD


def _confirms(limit: "Limit", picked: np.ndarray) -> bool:
    return bool(limit.counts[picked].all() and (limit.chances[picked] >= SURE).all()) and _limit_is_known(
        limit
    )


def _limit_is_known(limit: "Limit") -> bool:
    return limit.beliefs is None or _spread_is_known(limit.facts, limit.beliefs.fitted)


def _are_beyond_the_range(facts: Facts, table: pd.DataFrame, top: int) -> bool:
    """Whether more candidates than are sought have only limits on the good side, which cannot rank them.

    For a target, whether any has only limits that the target lies beyond.
    """
    may_win = table.get("probability_allowed", pd.Series(1.0, table.index)).fillna(1) > 0.5
    if facts.settings.target is not None:
        return bool(facts.left_open(facts.settings.target)[table.index[may_win]].any())
    beyond = facts.sides[table.index[may_win]] == facts.settings.sign
    return bool(beyond[:top].any() and beyond.sum() > top)


def _hangs_on_wild_values(facts: Facts, table: pd.DataFrame, rows: np.ndarray, top: int) -> bool:
    """Whether the first `top` would be others, were the candidates of `rows` judged by all their results."""
    doubted = table.index.isin(rows["candidate"])
    if not doubted.any():
        return False
    tried = (table["observations"] > 0) & ~(
        table.get("probability_allowed", pd.Series(1.0, table.index)) < 0.5
    )
    before, after = (
        {*pd.Series(facts.settings.scores(values.to_numpy()), table.index)[tried].nlargest(top).index}
        for values in (table["estimate"], table["estimate"].where(~doubted, table["observed"]))
    )
    return before != after


def _spread_is_known(facts: Facts, model: "Fitted") -> bool:
    counts, _, _, degrees = facts.totals(model.used)
    degrees *= facts.binary | ~blanks(facts, model.used)
    if model.features.names and np.count_nonzero(counts) >= _TELLING_CANDIDATES:
        return True
    are_bare = not facts.binary and ((model.used["count"] > 1) & np.isnan(model.used["sd"])).all()
    # Each block of bare totals spends a degree of freedom on its offset.
    return degrees.sum() >= (_BARE_DEGREES + len(model.blocks.names) - 1 if are_bare else 2)
