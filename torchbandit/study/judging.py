"""Where a study stands: the ranking, the leader, and whether going on is worth it."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.oddities import always_failing, possible, tamed, wild
from torchbandit.study.output import advice
from torchbandit.study.output.status import LEVEL, Status

if TYPE_CHECKING:
    from torchbandit.study.beliefs import Beliefs
    from torchbandit.study.modelling import Fitted

# The leader is settled at this chance of being best. Among two or three equal candidates, luck alone would
# too often get one that far at one look or another.
SURE, SURE_AMONG = 0.95, {2: 0.995, 3: 0.98}
# Or when its expected loss is this small a share of a clear lead over the average candidate; or, where all
# are alike, of the noise or of the rate.
SHARE_OF_LEAD, SHARE_OF_NOISE, SHARE_OF_RATE = 0.01, 0.0002, 0.001
_FEWEST_RESULTS, _FEWEST_SUCCESSES = 3, 5
# Without repeats, the features of this many candidates can still tell the noise from the signal.
_TELLING_CANDIDATES = 16
# Totals without an sd must show their noise by so many degrees of freedom.
_BARE_DEGREES = 4


def assess(facts: Facts) -> tuple[Status, "Beliefs | None"]:
    """The status, and the model behind it if there are enough results for one."""
    beliefs, failing = _beliefs(facts), always_failing(facts)
    is_wild = wild(facts)
    figures, losses = _figures(facts, beliefs, facts.active & ~failing)
    tried = facts.active & (facts.per_candidate(tamed(facts, is_wild)) > 0)
    # Those that always fail come last. The best of those tried comes first: a prediction is no winner.
    order = np.lexsort((-facts.settings.sign * figures["estimate"].to_numpy(), failing))
    order = order[facts.active[order]]
    has_leader = tried.any() and (
        bool(beliefs) or tried.sum() == 1 or figures["estimate"][tried].nunique() > 1
    )
    if has_leader:
        place = int(tried[order].argmax())
        order[: place + 1] = np.roll(order[: place + 1], 1)
    ranking = figures.iloc[order]

    loss = float(losses[order[0]]) if beliefs and has_leader else None
    lines = [f"Best so far: {facts.candidates.described(order[0])}"] if has_leader else []
    remarks = [*advice.on_failures(facts, failing, order[:1]), *advice.on_odd_values(facts, is_wild)]
    if beliefs and loss is not None:
        lead = abs(ranking["estimate"].iloc[0] - ranking["estimate"].mean())
        verdict = _verdict(facts, beliefs, ranking, loss, lead)
        lines += advice.on_leader(ranking, loss, lead)
        lines += advice.on_untried(facts, ranking, facts.per_candidate(facts.current) == 0)
        remarks += advice.on_lone_totals(beliefs.fitted.blocks.unconnected(beliefs.fitted.used))
        remarks += advice.on_batches(beliefs.terms, beliefs.shifts(), beliefs.fitted.dispersion)
    else:
        verdict = advice.Verdict.UNTRIED if beliefs else advice.Verdict.TOO_EARLY
        lines += [f"Its results average {ranking['observed'].iloc[0]:g}."] * bool(has_leader)
    observations = int(figures["observations"].sum())
    status = Status(
        best=ranking["id"].iloc[0] if has_leader else None,
        observations=observations,
        failed=int(facts.current["count"].sum()) - observations,
        pending=int(facts.pending.sum()),
        batches=len(facts.batches),
        batches_left=facts.batches_left,
        trials_left=facts.trials_left if facts.batches_left != 0 else 0,
        noise=beliefs.noise if beliefs else None,
        expected_loss=loss,
        worth_continuing=verdict.worth_continuing,
        advice="\n".join([*lines, *remarks, verdict.reason]),
        ranking=ranking.reset_index(drop=True),
    )
    return status, beliefs


def _beliefs(facts: Facts) -> "Beliefs | None":
    if facts.observed["count"].sum() < _FEWEST_RESULTS:
        return None
    from torchbandit.study.beliefs import Beliefs
    from torchbandit.study.modelling import fitted

    model = fitted(facts)
    return Beliefs(facts, model) if model.posterior.identified else None


def _figures(
    facts: Facts, beliefs: "Beliefs | None", eligible: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """The ranking's columns for every candidate, and the expected loss of picking each `[K]`."""
    counts, means, _, _ = facts.totals(facts.observed)
    observed, unknown = np.where(counts > 0, means, np.nan), np.full(len(counts), np.nan)
    estimates, (low, high) = observed.clip(*possible(facts)), (unknown, unknown)
    chances = losses = unknown
    if beliefs:
        estimates, (low, high), (chances, losses) = (
            beliefs.means,
            beliefs.interval(LEVEL),
            beliefs.contest(eligible),
        )
    columns = {
        "id": pd.Series(facts.candidates.ids, dtype=object),
        "estimate": estimates,
        # At a bound, a mean can lie outside its central interval.
        "low": np.minimum(low, estimates),
        "high": np.maximum(high, estimates),
        "probability_best": chances,
        "observed": observed,
        "observations": counts,
        "pending": facts.pending,
    }
    return pd.DataFrame(columns), losses


def _verdict(
    facts: Facts, beliefs: "Beliefs", ranking: pd.DataFrame, loss: float, lead: float
) -> advice.Verdict:
    if _hangs_on_wild_values(facts, ranking, beliefs.fitted.wild):
        return advice.Verdict.UNCHECKED
    leader, rate = ranking.iloc[0], min(ranking["estimate"].iloc[0], 1 - ranking["estimate"].iloc[0])
    negligible = SHARE_OF_RATE * rate if facts.binary else SHARE_OF_NOISE * beliefs.noise
    widths = ranking["high"] - ranking["low"]
    is_clear = lead > min(widths.median(), 3 * widths.iloc[0])
    if leader["probability_best"] >= SURE_AMONG.get(len(ranking), SURE):
        verdict = advice.Verdict.SURE
    elif loss + lead <= negligible or (loss <= SHARE_OF_LEAD * lead and is_clear):
        verdict = advice.Verdict.CLOSE
    else:
        return advice.Verdict.OPEN
    good = leader["observations"] * (
        1 - leader["observed"] if facts.settings.minimize else leader["observed"]
    )
    if facts.binary and round(good) < _FEWEST_SUCCESSES:
        return advice.Verdict.FEW_SUCCESSES
    return verdict if _spread_is_known(facts, beliefs.fitted) else advice.Verdict.NO_SPREAD


def _hangs_on_wild_values(facts: Facts, ranking: pd.DataFrame, rows: np.ndarray) -> bool:
    """Whether the leader would be another, were the candidates of `rows` judged by all their results."""
    doubted = ranking.index.isin(rows["candidate"])
    scores = facts.settings.sign * ranking["estimate"].where(~doubted, ranking["observed"])
    scores = scores[ranking["observations"] > 0]
    return bool(doubted.any()) and scores.idxmax() != ranking.index[0]


def _spread_is_known(facts: Facts, model: "Fitted") -> bool:
    counts, _, _, degrees = facts.totals(model.used)
    if model.features.names and np.count_nonzero(counts) >= _TELLING_CANDIDATES:
        return True
    are_bare = not facts.binary and ((model.used["count"] > 1) & np.isnan(model.used["sd"])).all()
    # Each block of bare totals spends a degree of freedom on its offset.
    return degrees.sum() >= (_BARE_DEGREES + len(model.blocks.names) - 1 if are_bare else 2)
