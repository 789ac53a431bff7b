"""A study's standing, and how it is put into words and JSON."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields

import pandas as pd

from torchbandit.study.ledger.settings import counted

JSON_FORMAT = 1
LEVEL = 0.9


@dataclass(frozen=True, eq=False)
class Status:
    """A study's standing, in the units of its rewards. Print it for a summary.

    Attributes:
        best: the id of the candidate to pick now, which has been tried; or None.
        observations, failed, pending: numbers of trials.
        batches: the batches planned so far.
        batches_left: None for blae, which sets its own.
        noise: the estimated sd of one result.
        expected_loss: how far `best` is expected to fall short of the truly best candidate.
        worth_continuing: None, like the two before, while there are too few results to say.
        advice: the reason for that verdict.
        ranking: the active candidates, `best` first and then by estimate: id, estimate, low and high (a 90%
            interval), probability_best, observed (the mean of its results), observations and pending.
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
    number = formatter(ranking)
    ends = zip(ranking["low"], ranking["high"], strict=True)
    columns = {
        "id": ranking["id"].tolist(),
        "estimate": [*map(number, ranking["estimate"])],
        f"{LEVEL:.0%} interval": [f"{number(low)} to {number(high)}" * (low == low) for low, high in ends],
        "P(best)": [*map(percent, ranking["probability_best"])],
        "observed": [*map(number, ranking["observed"])],
        "results": [f"{count:,}" for count in ranking["observations"]],
        "pending": [f"{count:,}" if count else "" for count in ranking["pending"]],
    }
    return pd.DataFrame({name: cells for name, cells in columns.items() if any(cells)}, dtype=object)


def formatter(ranking: pd.DataFrame) -> Callable[[float], str]:
    """Writes rewards with as many decimals as the narrowest interval has use for."""
    widths = ranking["high"] - ranking["low"]
    # At a bound or without noise, the narrowest says nothing of what is worth reading.
    width = max(widths.min(), widths.max() / 1000, (ranking["high"].max() - ranking["low"].min()) / 10**4)
    decimals = 1 - math.floor(math.log10(width)) if width > 0 else None
    style = ".6g" if decimals is None or abs(decimals) > 9 else f"z,.{max(0, decimals)}f"
    return lambda value: "" if math.isnan(value) else format(value, style)


def percent(chance: float) -> str:
    return (
        ""
        if math.isnan(chance)
        else "<1%"
        if chance < 0.005
        else ">99%"
        if chance > 0.995
        else f"{chance:.0%}"
    )
