"""Where a study stands: the ranking, what is pending, and whether going on is worth it."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.settings import counted

if TYPE_CHECKING:
    from torchbandit.study.beliefs import Beliefs

JSON_FORMAT = 1
LEVEL = 0.9
# The leader is settled at this chance of being best, or when its expected loss is this small a share
# of its lead over the average candidate, or (where all are alike) of the noise.
SURE, SHARE_OF_LEAD, SHARE_OF_NOISE = 0.95, 0.01, 0.001
_FEWEST_RESULTS = 3


@dataclass(frozen=True, eq=False)
class Status:
    """A study's standing, in the units of its rewards. Print it for a summary.

    Attributes:
        best: the id of the candidate to pick now, or None.
        observations, failed, pending: numbers of trials.
        batches: the batches planned so far.
        batches_left: None for blae, which sets its own.
        noise: the estimated sd of one result.
        expected_loss: how far `best` is expected to fall short of the truly best candidate.
        worth_continuing: None, like the two before, while there are too few results to say.
        advice: the reason for that verdict.
        ranking: the active candidates, best first: id, estimate, low and high (a 90% interval),
            probability_best, observed (the mean of its results), observations and pending.
    """

    best: str | None
    observations: int
    failed: int
    pending: int
    batches: int
    batches_left: int | None
    trials_left: int
    noise: float | None
    expected_loss: float | None
    worth_continuing: bool | None
    advice: str
    ranking: pd.DataFrame = field(repr=False)

    def to_json(self) -> str:
        ranking = self.ranking.astype(object).where(self.ranking.notna(), None)
        columns = {name: ranking[name].tolist() for name in ranking}
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        values = {part.name: getattr(self, part.name) for part in fields(self)}
        return json.dumps({"format": JSON_FORMAT, **values, "ranking": rows}, allow_nan=False)

    def __str__(self) -> str:
        table = readable(self.ranking[self.ranking["estimate"].notna()].head(10))
        cells = [[name, *(" ".join(cell.split())[:60] for cell in table[name])] for name in table]
        padded = [
            [(cell.ljust if place == 0 else cell.rjust)(max(map(len, column))) for cell in column]
            for place, column in enumerate(cells)
        ]
        lines = ["  " + "  ".join(row) for row in zip(*padded, strict=True)] if len(table) else []
        if lines and len(self.ranking) > len(table):
            lines.append(f"  and {len(self.ranking) - len(table):,} more")
        return "\n\n".join(filter(None, [progress(self), "\n".join(lines), self.advice]))


def assess(facts: Facts) -> tuple[Status, "Beliefs | None"]:
    """The status, and the model behind it if there are enough results for one."""
    counts, means, _, _ = facts.totals(facts.observed)
    sign = -1 if facts.settings.minimize else 1
    observed, unknown = np.where(counts > 0, means, np.nan), np.full(len(counts), np.nan)
    estimates, (low, high), chances, loss = observed, (unknown, unknown), unknown, None
    if beliefs := _beliefs(facts, int(counts.sum())):
        estimates, (low, high), (chances, loss) = beliefs.means, beliefs.interval(LEVEL), beliefs.contest()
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


def progress(status: Status) -> str:
    left = counted(status.trials_left, "trial")
    if status.batches_left:
        left += f" in {counted(status.batches_left, 'batch')}"
    return (
        f"{counted(status.observations, 'result')}, {status.failed:,} failed, {status.pending:,} pending. "
        f"{counted(status.batches, 'batch')} planned; {left if status.trials_left else 'none'} left."
    )


def readable(ranking: pd.DataFrame) -> pd.DataFrame:
    """Some rows of a ranking as text for people, without the columns that have nothing to say."""
    number = _formatter(ranking)
    ends = zip(ranking["low"], ranking["high"], strict=True)
    columns = {
        "id": ranking["id"].tolist(),
        "estimate": [*map(number, ranking["estimate"])],
        f"{LEVEL:.0%} interval": [f"{number(low)} to {number(high)}" * (low == low) for low, high in ends],
        "P(best)": [*map(_percent, ranking["probability_best"])],
        "observed": [*map(number, ranking["observed"])],
        "results": [f"{count:,}" for count in ranking["observations"]],
        "pending": [f"{count:,}" if count else "" for count in ranking["pending"]],
    }
    return pd.DataFrame({name: cells for name, cells in columns.items() if any(cells)}, dtype=object)


def _beliefs(facts: Facts, observations: int) -> "Beliefs | None":
    if observations < _FEWEST_RESULTS:
        return None
    from torchbandit.study.beliefs import Beliefs

    beliefs = Beliefs(facts)
    return beliefs if beliefs.identified else None


def _verdict(ranking: pd.DataFrame, loss: float, noise: float) -> tuple[bool, str]:
    leader, number = ranking.iloc[0], _formatter(ranking.head(10))
    lead = abs(leader["estimate"] - ranking["estimate"].mean())
    results = counted(leader["observations"], "result")
    observed = f" ({number(leader['observed'])} observed in {results})" if leader["observations"] else ""
    text = (
        f"It is estimated at {number(leader['estimate'])}{observed}, and its chance of being the best is "
        f"{_percent(leader['probability_best'])}.\n"
        f"Picking it now is expected to lose {_two_digits(loss)} against the true best; "
        f"it leads the average candidate by {_two_digits(lead)}.\n"
    )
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


def _formatter(ranking: pd.DataFrame) -> Callable[[float], str]:
    """Writes rewards with as many decimals as the narrowest interval has use for."""
    width = (ranking["high"] - ranking["low"]).min()
    decimals = 1 - math.floor(math.log10(width)) if width > 0 else None
    style = ".6g" if decimals is None or abs(decimals) > 9 else f"z,.{max(0, decimals)}f"
    return lambda value: "" if math.isnan(value) else format(value, style)


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"


def _percent(chance: float) -> str:
    return (
        ""
        if math.isnan(chance)
        else "<1%"
        if chance < 0.005
        else ">99%"
        if chance > 0.995
        else f"{chance:.0%}"
    )
