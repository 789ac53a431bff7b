"""A study's status and plots as one page that needs no other file, no network and no script."""

from base64 import b64encode
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from html import escape
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.outcomes import as_study
from torchbandit.study.ledger.settings import counted
from torchbandit.study.output import plots
from torchbandit.study.output.advice import Verdict
from torchbandit.study.output.importance import importance
from torchbandit.study.output.status import Status, progress
from torchbandit.study.output.style import LEVEL, Style

if TYPE_CHECKING:
    from torchbandit.study.beliefs import Beliefs

MARK = '<meta name="generator" content="torchbandit">'
_MOST_ROWS, _MOST_SOUGHT, _MOST_COLUMNS, _MOST_STEPS = 15, 100, 12, 200
_HEAD = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">{MARK}
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff; max-width: 58rem;
  margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere }}
h1 {{ margin: 0 0 .6rem }} h2 {{ margin: 2rem 0 0; font-size: 1.2rem }} p {{ margin: .3rem 0 .7rem }}
h2, .hint {{ break-after: avoid }} img, tr {{ break-inside: avoid }} img {{ width: 100% }}
.verdict {{ background: #eaf3f9; border-left: 4px solid #0072b2; padding: .6rem 1rem; margin-bottom: .8rem }}
.verdict p {{ margin: .25rem 0 }} .answer {{ font-size: 1.2rem }} .answer, .call {{ font-weight: 600 }}
.hint, small {{ color: #56616d }} small {{ display: block; font-weight: 400 }}
.control {{ background: #f3f4f6 }}
table {{ border-collapse: collapse; width: 100%; font-size: .85rem; font-variant-numeric: tabular-nums;
  margin-top: .5rem }}
th, td {{ text-align: left; vertical-align: top; padding: .25rem .4rem; border-bottom: 1px solid #dde2e7 }}
th {{ vertical-align: bottom }} .wide td + td, th {{ overflow-wrap: normal }}
.wide td:first-child {{ font-weight: 600; min-width: 8rem }}
@media screen and (max-width: 56rem) {{
  .wide thead, .wide td:empty {{ display: none }}
  .wide tr {{ display: flex; flex-wrap: wrap; padding: .4rem 0; border-bottom: 1px solid #dde2e7 }}
  .wide td, .wide td + td {{ border: 0; padding: .1rem .45rem; overflow-wrap: anywhere }}
  .wide td:first-child {{ flex-basis: 100% }}
  .wide td + td::before {{ content: attr(data-name); display: block; color: #56616d; font-size: .72rem }}
}}
@media print {{ body {{ font-size: 10pt; margin: 0; padding: 0 }} table {{ font-size: 7.5pt }}
  th, td {{ padding: .15rem .25rem }} }}
</style>"""


def page(name: str, facts: Facts, status: Status, beliefs: "Beliefs | None") -> str:
    title = escape(name.encode(errors="replace").decode())
    sections = {
        "Ranking": _ranking(facts, status),
        "Limits": _limits(facts, status),
        "What matters": _importance(facts, beliefs) if beliefs else [],
        "Feature effects": _effects(beliefs, status._style) if beliefs else [],
        "Allocation by batch": _allocation(facts, status),
        "Fitted against observed": _fit(facts, beliefs, status._style) if beliefs else [],
        "History": _history(facts, beliefs, status._style),
    }
    body = [*_answer(facts, status)]
    for heading, parts in sections.items():
        if content := [*parts]:
            body += [f"<h2>{heading}</h2>", *content]
    return "\n".join([_HEAD, f"<title>{title}</title></head><body><h1>{title}</h1>", *body, "</body></html>"])


def _answer(facts: Facts, status: Status) -> Iterator[str]:
    reasons = {verdict.reason for verdict in Verdict}
    yield '<div class="verdict">'
    # Indented lines describe candidates, as the table below does.
    for place, line in enumerate(line for line in status.advice.split("\n") if not line.startswith(" ")):
        kind = (
            ' class="answer"'
            if place == 0
            else ' class="call"' * (line in reasons or line.endswith("extend."))
        )
        yield f"<p{kind}>{escape(line)}</p>"
    yield "</div>"
    yield _hint(f"{counted(len(status.ranking), 'candidate')}; {facts.settings}. {progress(status)}")


def _ranking(facts: Facts, status: Status) -> Iterator[str]:
    style = status._style
    if not len(top := style.shown(status.ranking, _MOST_ROWS, _MOST_SOUGHT)):
        return
    bars = f" Bars and ranges are {LEVEL:.0%} intervals; an estimate also draws on the other candidates."
    some = f"{len(top):,} of the {len(status.ranking):,} candidates, the best first."
    yield _hint(
        (some if len(top) < len(status.ranking) else "The best first.")
        + bars * top["low"].notna().any().item()
    )
    table, target = style.readable(top), facts.settings.target
    places = facts.candidates.require(top["id"].tolist())
    breaks = top.get("probability_allowed", top["estimate"] * np.nan) < 0.5
    labels = np.where(breaks, table["id"] + " (breaks a limit)", table["id"])
    # A blank would squeeze all others into a corner.
    rows = top.set_axis(labels)[facts.competing[places] | ~facts.competing[places].any()]
    if "control" in top and top["difference"].notna().any() and target is None:
        name, control = style.changes(top)[0], facts.candidates.ids[facts.controls[0]]
        changes = rows[[name, f"{name}_low", f"{name}_high", "control"]]
        changes = changes.set_axis(["estimate", "low", "high", "control"], axis=1)
        label, in_percent = f"{name} against {plots.short(control, 20)}", style.rates or name == "lift"
        yield _plot(
            "Against the control", lambda a: plots.intervals(a, changes, label, [0], in_percent), len(rows)
        )
    else:
        lines = [] if target is None else [target]
        yield _plot("Ranking", lambda a: plots.intervals(a, rows, "reward", lines, style.rates), len(rows))
    # Each interval stands below its figure, and a candidate's settings below its id.
    below = {"id": [facts.candidates.settings_of(one, _MOST_COLUMNS) for one in places]}
    for figure, interval in pairwise([*table.columns]):
        if interval.endswith("interval"):
            below[figure] = table.pop(interval).tolist()
    yield _table(table, below, top.get("control"))


def _limits(facts: Facts, status: Status) -> Iterator[str]:
    top = status._style.shown(status.ranking, _MOST_ROWS, _MOST_SOUGHT)
    for requirement in facts.settings.require:
        name, parts = requirement.name, ["estimate", "low", "high"]
        rows = top[[f"{name} {part}" for part in parts]].set_axis(parts, axis=1)
        if rows["estimate"].notna().any():
            rows = rows.assign(control=top.get("control", False)).set_index(status._style.readable(top)["id"])
            rows = rows[rows["estimate"].notna()]
            are_rates = as_study(facts, requirement).binary
            ends = [end for end in requirement.ends(are_rates) if np.isfinite(end)]
            yield _hint(f"The study requires {requirement}. These are the same candidates.")
            draw = partial(
                plots.intervals, rows=rows, label=plots.short(name), lines=ends, in_percent=are_rates
            )
            yield _plot(f"Limit on {name}", draw, len(rows))


def _importance(facts: Facts, beliefs: "Beliefs") -> Iterator[str]:
    shares = importance(facts.candidates, beliefs.fitted.features, beliefs.means)
    if len(shares := shares[shares >= 0.005].head(_MOST_ROWS)):
        yield _hint(
            "The share of the differences between the estimates that each column explains, curves included. "
            "A pair shows how much the effect of one column depends on the other."
        )
        yield _plot("What matters", lambda axes: plots.shares(axes, shares), len(shares))


def _effects(beliefs: "Beliefs", style: Style) -> Iterator[str]:
    if len(effects := beliefs.effects(LEVEL)):
        largest = effects.iloc[np.argsort(-effects["estimate"].abs().to_numpy(), kind="stable")[:20]]
        yield _hint(
            "A number from its lowest value to its highest, and a category's level against the average of "
            "its levels, on average over the candidates."
            + f" The largest 20 of {len(effects):,}."
            * (len(effects) > 20)
        )
        draw = partial(
            plots.intervals, rows=largest, label="change in reward", lines=[0], in_percent=style.rates
        )
        yield _plot("Feature effects", draw, len(largest))


def _allocation(facts: Facts, status: Status) -> Iterator[str]:
    if facts.batches:
        yield _hint("Where the planned trials went.")
        yield _plot("Allocation by batch", lambda axes: plots.allocation(axes, facts, status.best))


def _fit(facts: Facts, beliefs: "Beliefs", style: Style) -> Iterator[str]:
    estimates, explained, rows = beliefs.means, beliefs.explained(), beliefs.fitted.used.copy()
    rows["mean"] -= beliefs.moves(beliefs.fitted.blocks.of, rows["candidate"])
    totals = facts.totals(rows)
    yield _hint(
        "A point for each candidate tried, larger with more results."
        + f" One result has an estimated sd of {beliefs.noise:.3g}." * (not style.rates)
        + f" Results are put into the terms of {beliefs.terms}." * bool(beliefs.terms)
        + " The crosses show what straight lines in the features would make of it." * (explained is not None)
    )
    yield _plot(
        "Fitted against observed", lambda a: plots.fitted(a, totals, estimates, explained, style.rates)
    )


def _history(facts: Facts, beliefs: "Beliefs | None", style: Style) -> Iterator[str]:
    if len(facts.observed):
        yield _plot("History of results", lambda axes: plots.history(axes, facts, style.rates))
    if beliefs and (shifts := beliefs.shifts())["evident"].any():
        yield _hint(f"The shift of each batch against {beliefs.terms}, for the same candidates.")
        shifts = shifts.tail(_MOST_STEPS)
        sizes = ["+" * (size > 0) + style.amount(size) for size in shifts["size"]]
        evident = np.where(shifts["evident"], "yes", "no")
        yield _table(pd.DataFrame({"batch": shifts.index, "shift": sizes, "evident": evident}))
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
            names = ", ".join(extra.name for extra in facts.extras if extra.step == step.number)
            trials = counted(int(recorded[step.number]), "trial")
            what[step.number] = (
                f"{trials if recorded[step.number] else names or trials} from {detail['source']}"
            )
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
    """Drawn twice, since a wide plot shrunk to a phone cannot be read."""
    wide, narrow = (
        "data:image/svg+xml;base64," + b64encode(plots.svg(draw, width, 0.9 + 0.2 * max(rows, 2))).decode()
        for width in (plots.WIDE, plots.NARROW)
    )
    source = f'<source media="screen and (max-width: 36rem)" srcset="{narrow}">'
    return f'<picture>{source}<img alt="{escape(name)}" src="{wide}"></picture>'


def _table(
    frame: pd.DataFrame, below: Mapping[str, list[str]] | None = None, marked: pd.Series | None = None
) -> str:
    """With small print `below` the cells of some columns it is wide, and its rows become cards on a phone."""

    def cell(name: str, place: int) -> str:
        small = (
            f"<small>{escape(below[name][place])}</small>"
            if below and name in below and below[name][place]
            else ""
        )
        return f'<td data-name="{escape(name)}">{escape(frame[name].iloc[place])}{small}</td>'

    marks = [' class="control"' * bool(marked is not None and marked.iloc[i]) for i in range(len(frame))]
    rows = [f"<tr{mark}>{''.join(cell(name, i) for name in frame)}</tr>" for i, mark in enumerate(marks)]
    kind, head = ' class="wide"' * bool(below), "".join(f"<th>{escape(name)}</th>" for name in frame)
    return f"<table{kind}><thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody></table>"
