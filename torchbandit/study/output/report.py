"""A study's status and plots as one page that needs no other file, no network and no script."""

from base64 import b64encode
from collections.abc import Callable, Iterator
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.settings import counted
from torchbandit.study.output import plots
from torchbandit.study.output.importance import importance
from torchbandit.study.output.status import LEVEL, Status, progress, readable

if TYPE_CHECKING:
    from torchbandit.study.beliefs import Beliefs

MARK = '<meta name="generator" content="torchbandit">'
_MOST_ROWS, _MOST_COLUMNS, _MOST_STEPS = 15, 12, 200
_HEAD = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">{MARK}
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff; max-width: 56rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }}
h1 {{ margin-bottom: 0 }} h2 {{ margin: 2.2rem 0 0; font-size: 1.2rem }} p {{ margin: .3rem 0 .8rem }}
.verdict {{ background: #eaf3f9; border-left: 4px solid #0072b2; padding: .8rem 1rem; white-space: pre-line }}
.hint {{ color: #56616d }} img {{ width: 100%; break-inside: avoid }} .table {{ overflow-x: auto }}
table {{ border-collapse: collapse; width: 100%; font-size: .88rem; font-variant-numeric: tabular-nums }}
th, td {{ text-align: left; padding: .25rem .6rem; border-bottom: 1px solid #dde2e7; white-space: nowrap;
  max-width: 22rem; overflow: hidden; text-overflow: ellipsis }}
</style>"""


def page(name: str, facts: Facts, status: Status, beliefs: "Beliefs | None") -> str:
    title = escape(name.encode(errors="replace").decode())
    body = _body(facts, status, beliefs)
    return "\n".join([_HEAD, f"<title>{title}</title></head><body><h1>{title}</h1>", *body, "</body></html>"])


def _body(facts: Facts, status: Status, beliefs: "Beliefs | None") -> Iterator[str]:
    yield _hint(f"{counted(len(status.ranking), 'candidate')}; {facts.settings}. {progress(status)}")
    yield f'<p class="verdict">{escape(status.advice)}</p>'

    yield "<h2>Ranking</h2>"
    top = status.ranking[status.ranking["estimate"].notna()].head(_MOST_ROWS)
    if len(top):
        bars = f" Bars are {LEVEL:.0%} intervals; an estimate also draws on the other candidates." * bool(
            beliefs
        )
        yield _hint(f"The best {len(top)} of {len(status.ranking):,}.{bars}")
        yield _plot("Ranking", lambda axes: plots.intervals(axes, top.set_index("id"), "reward"), len(top))
        described = facts.candidates.frame(facts.candidates.require(top["id"].tolist()))
        yield _table(pd.concat([readable(top), described.iloc[:, 1 : 1 + _MOST_COLUMNS]], axis=1))
    else:
        yield _hint("No results yet.")

    yield "<h2>Allocation by batch</h2>"
    if facts.batches:
        yield _hint("Where the planned trials went.")
        yield _plot("Allocation by batch", lambda axes: plots.allocation(axes, facts, status.best))
    else:
        yield _hint("No batch has been planned yet.")

    shares = importance(facts.candidates, beliefs.fitted.features, beliefs.means) if beliefs else pd.Series()
    if len(shares := shares[shares >= 0.005].head(_MOST_ROWS)):
        yield "<h2>What matters</h2>"
        yield _hint(
            "The share of the differences between the estimates that each column explains, curves included. "
            "A pair shows how much the effect of one column depends on the other."
        )
        yield _plot("What matters", lambda axes: plots.shares(axes, shares), len(shares))

    yield "<h2>Feature effects</h2>"
    effects = beliefs.effects(LEVEL) if beliefs else pd.DataFrame()
    if len(effects):
        largest = effects.iloc[np.argsort(-effects["estimate"].abs().to_numpy(), kind="stable")[:20]]
        yield _hint(
            "A number from its lowest value to its highest, and a category's level against the average of "
            "its levels, on average over the candidates."
            + f" The largest 20 of {len(effects):,}."
            * (len(effects) > 20)
        )
        yield _plot(
            "Feature effects", lambda a: plots.intervals(a, largest, "change in reward"), len(largest)
        )
    else:
        yield _hint("The candidates have no numbers or categories." if beliefs else "Too few results yet.")

    yield "<h2>Fitted against observed</h2>"
    if beliefs:
        estimates, explained, rows = beliefs.means, beliefs.explained(), beliefs.fitted.used.copy()
        rows["mean"] -= beliefs.shifts()["size"].to_numpy()[beliefs.fitted.blocks.of]
        totals = facts.totals(rows)
        yield _hint(
            f"A point for each candidate tried, larger with more results. One result has an estimated sd of "
            f"{status.noise:.3g}."
            + f" Results are put into the terms of {beliefs.terms}." * bool(beliefs.terms)
            + " The crosses show what straight lines in the features would make of it."
            * (explained is not None)
        )
        yield _plot("Fitted against observed", lambda axes: plots.fitted(axes, totals, estimates, explained))
    else:
        yield _hint("Too few results yet.")

    yield "<h2>History</h2>"
    if status.observations:
        yield _plot("History of results", lambda axes: plots.history(axes, facts))
    if beliefs and (shifts := beliefs.shifts())["evident"].any():
        yield _hint(f"The shift of each batch against {beliefs.terms}, for the same candidates.")
        shifts = shifts.tail(_MOST_STEPS)
        evident = np.where(shifts["evident"], "yes", "no")
        yield _table(
            pd.DataFrame(
                {"batch": shifts.index, "shift": shifts["size"].map("{:+.3g}".format), "evident": evident}
            )
        )
    yield _table(_steps(facts).tail(_MOST_STEPS))


def _steps(facts: Facts) -> pd.DataFrame:
    recorded = np.bincount(facts.results["step"], facts.results["count"], len(facts.steps) + 1)
    what = {batch.step: f"batch {batch.number}: {counted(batch.size, 'trial')}" for batch in facts.batches}
    for step in facts.steps:
        detail = step.detail
        if step.kind in ("init", "add"):
            count = detail["added"] + len(detail.get("restored", []))
            what[step.number] = f"{counted(count, 'candidate')} from {detail['source']}"
        elif step.kind == "record":
            what[step.number] = f"{counted(int(recorded[step.number]), 'trial')} from {detail['source']}"
        elif step.kind == "withdraw":
            what[step.number] = ", ".join(facts.candidates.ids[detail["withdrawn"][:50]])
        elif step.kind == "undo":
            what[step.number] = f"step {detail['step']}"
        elif step.kind == "extend":
            what[step.number] = f"to {counted(detail['settings']['batches'], 'batch')}"
    rows = [(str(s.number), s.time[:16].replace("T", " "), s.kind, what[s.number]) for s in facts.steps]
    return pd.DataFrame(rows, columns=["step", "time (UTC)", "command", "what"])


def _hint(text: str) -> str:
    return f'<p class="hint">{escape(text)}</p>'


def _plot(name: str, draw: Callable[[Axes], None], rows: int = 10) -> str:
    picture = b64encode(plots.svg(draw, 0.9 + 0.2 * max(rows, 2))).decode()
    return f'<img alt="{name}" src="data:image/svg+xml;base64,{picture}">'


def _table(frame: pd.DataFrame) -> str:
    def row(tag: str, cells: list[str]) -> str:
        # Long cells are cut short by the style, and shown whole on hovering.
        titles = [f' title="{escape(cell)}"' * (len(cell) > 30) for cell in cells]
        return (
            "<tr>"
            + "".join(f"<{tag}{t}>{escape(c)}</{tag}>" for t, c in zip(titles, cells, strict=True))
            + "</tr>"
        )

    rows = [row("th", list(frame.columns)), *(row("td", cells) for cells in frame.to_numpy().tolist())]
    return f'<div class="table"><table>{"".join(rows)}</table></div>'
