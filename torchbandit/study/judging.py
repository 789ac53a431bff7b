"""Where a study stands: the ranking, the leader, and whether going on is worth it."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchbandit.study.ledger.facts import Facts
from torchbandit.study.output.status import LEVEL, Status, leader_in_words

if TYPE_CHECKING:
    from torchbandit.study.beliefs import Beliefs

# The leader is settled at this chance of being best, or when its expected loss is this small a share
# of its lead over the average candidate, or (where all are alike) of the noise.
SURE, SHARE_OF_LEAD, SHARE_OF_NOISE = 0.95, 0.01, 0.001
_FEWEST_RESULTS = 3


def assess(facts: Facts) -> tuple[Status, "Beliefs | None"]:
    """The status, and the model behind it if there are enough results for one."""
    counts, means, _, _ = facts.totals(facts.observed)
    sign = -1 if facts.settings.minimize else 1
    observed, unknown = np.where(counts > 0, means, np.nan), np.full(len(counts), np.nan)
    estimates, (low, high), chances, losses = observed, (unknown, unknown), unknown, unknown
    if beliefs := _beliefs(facts, int(counts.sum())):
        estimates, (low, high), (chances, losses) = beliefs.means, beliefs.interval(LEVEL), beliefs.contest()
    figures = {"estimate": estimates, "low": low, "high": high, "probability_best": chances}
    ranking = pd.DataFrame(
        {
            "id": pd.Series(facts.candidates.ids, dtype=object),
            **figures,
            **{"observed": observed, "observations": counts, "pending": facts.pending},
        }
    )
    order = np.argsort(-sign * estimates, kind="stable")
    order = order[facts.active[order]]
    ranking = ranking.iloc[order].reset_index(drop=True)
    known = ranking["estimate"].dropna()
    best = (
        None if known.empty or (len(known) > 1 and known.nunique() == 1 and not beliefs) else ranking["id"][0]
    )
    loss = float(losses[order[0]]) if beliefs else None
    if beliefs and loss is not None:
        worth, advice = _verdict(ranking, loss, beliefs.noise)
    else:
        worth, advice = (
            None,
            "It is too early to stop: intervals need three rows of results that are not all the same.",
        )
        advice = advice if best is None else f"Its results average {known[0]:g}. {advice}"
    if best is not None:
        advice = f"Best so far: {facts.candidates.described(order[0])}\n{advice}"
    status = Status(
        best=best,
        observations=int(counts.sum()),
        failed=int(facts.current["count"].sum() - counts.sum()),
        pending=int(facts.pending.sum()),
        batches=len(facts.batches),
        batches_left=facts.batches_left,
        trials_left=facts.trials_left if facts.batches_left != 0 else 0,
        noise=beliefs.noise if beliefs else None,
        expected_loss=loss,
        worth_continuing=worth,
        advice=advice,
        ranking=ranking,
    )
    return status, beliefs


def _beliefs(facts: Facts, observations: int) -> "Beliefs | None":
    if observations < _FEWEST_RESULTS:
        return None
    from torchbandit.study.beliefs import Beliefs

    beliefs = Beliefs(facts)
    return beliefs if beliefs.identified else None


def _verdict(ranking: pd.DataFrame, loss: float, noise: float) -> tuple[bool, str]:
    leader = ranking.iloc[0]
    lead = abs(leader["estimate"] - ranking["estimate"].mean())
    text = leader_in_words(ranking, loss, lead)
    if not leader["observations"]:
        return (
            True,
            text + "Going on is worth it: that estimate is a prediction, and it has not been tried yet.",
        )
    if leader["probability_best"] >= SURE:
        return False, text + "You can stop: more trials are unlikely to change the winner."
    if loss <= max(SHARE_OF_LEAD * lead, SHARE_OF_NOISE * noise):
        return False, text + "You can stop: its rivals are so close to it that the choice hardly matters."
    return True, text + "Going on is worth it, unless a loss of that size does not matter to you."
