"""A study's standing, and how it is put into words and JSON."""

import json
from dataclasses import dataclass, field, fields

import pandas as pd

from torchbandit.study.ledger.settings import counted
from torchbandit.study.output.style import CONTROL, Style

JSON_FORMAT = 1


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
            A study's question adds columns: see docs/questions.md.
        censored: the results that are limits, such as <0.1.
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
    censored: int = 0
    _style: Style = field(default=Style(), repr=False)

    def to_json(self) -> str:
        ranking = self.ranking.astype(object).where(self.ranking.notna(), None)
        columns = {name: ranking[name].tolist() for name in ranking}
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        values = {part.name: getattr(self, part.name) for part in fields(self) if part.name != "_style"}
        return json.dumps({"format": JSON_FORMAT, **values, "ranking": rows}, allow_nan=False)

    def __str__(self) -> str:
        table = self._style.readable(self._style.shown(self.ranking, 10, 50))
        cells = [[name, *map(_on_one_line, table[name])] for name in table]
        padded = [
            [(cell.ljust if place == 0 else cell.rjust)(max(map(len, column))) for cell in column]
            for place, column in enumerate(cells)
        ]
        lines = [("  " + "  ".join(row)).rstrip() for row in zip(*padded, strict=True)] if len(table) else []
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


def _on_one_line(cell: str) -> str:
    name, mark = cell.removesuffix(CONTROL), CONTROL * cell.endswith(CONTROL)
    return " ".join(name.split())[:60] + mark
