"""All that happened in a study, as one table."""

import re
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.study.ledger.facts import MOST_LISTED, SIGNS, Facts, Step
from torchbandit.study.ledger.outcomes import first_versions
from torchbandit.tables.cells import as_text, key
from torchbandit.tables.numbers import read_number

_DECIMAL = re.compile(r"-?(0|[1-9][0-9]{0,8})\.[0-9]{1,6}")
HISTORY_COLUMNS = (
    "step",
    "time",
    "event",
    "batch",
    "trial",
    "id",
    "count",
    "reward",
    "sd",
    "state",
    "source",
)


def history(facts: Facts) -> pd.DataFrame:
    """Every result ever recorded, among the plans and the other steps, and then the pending trials."""
    ids, parts = facts.candidates.ids, _results(facts)
    for batch, pending in zip(facts.batches, facts.pending_by_batch, strict=True):
        planned = {"step": batch.step, "batch": batch.number}
        parts.append({**planned, "event": "plan", "id": ids[batch.candidates], "count": batch.counts})
        if pending.any():
            waiting: dict[str, Any]
            counts = np.zeros(len(ids), np.int64)
            counts[batch.candidates] = pending
            if batch.split or batch.size > MOST_LISTED:
                waiting = {"id": ids[counts > 0], "count": counts[counts > 0]}
            else:
                trials, candidates = facts.open_trials(batch, counts)
                waiting = {"trial": trials, "id": ids[candidates], "count": 1}
            parts.append({**planned, "event": "pending", **waiting})
    first = 0
    for step in facts.steps:
        added, first = range(first, first + step.detail.get("added", 0)), first + step.detail.get("added", 0)
        if step.kind in ("add", "withdraw"):
            changed = [*added, *step.detail.get("restored", []), *step.detail.get("withdrawn", [])]
            parts.append({"step": step.number, "event": step.kind, "id": ids[changed]})
        elif step.kind not in ("plan", "record"):
            parts.append({"step": step.number, "event": step.kind, "id": np.array([""], object)})
    frame = pd.concat([_whole_rows(part) for part in parts]).sort_values("step", kind="stable")
    of_step = frame["step"].to_numpy(np.int64) - 1
    for name, values in {"time": [s.time for s in facts.steps], "source": map(_source, facts.steps)}.items():
        frame[name] = pd.Series(np.array([*values], object)[of_step], frame.index, object)
    frame = frame.reset_index(drop=True)
    for name in frame.columns[len(HISTORY_COLUMNS) :]:
        frame[name] = _as_numbers(frame[name].where(frame[name].notna(), ""))
    return frame


def _results(facts: Facts) -> list[dict[str, Any]]:
    """The rows of results with their other columns, and a row for each cell that none of those shows."""
    results, places = facts.results, np.arange(len(facts.results))
    states = np.where(np.isin(results["step"], facts.undone), "undone", "amended").astype(object)
    states[facts.current_rows] = np.where(np.isnan(facts.current["mean"]), "failed", "used")
    firsts, is_current, ran = (
        first_versions(results, places),
        np.isin(places, facts.current_rows),
        results["count"] > 0,
    )

    def part(rows: np.ndarray, **columns: Any) -> dict[str, Any]:
        named = {name: rows[name] for name in ("step", "batch", "trial")}
        return {**named, "id": facts.candidates.ids[rows["candidate"]], **columns}

    others = {"limit": np.array(SIGNS, object)[results["side"]]} if results["side"].any() else {}
    details, titles = [], _titles(facts, [*HISTORY_COLUMNS, *others])
    for name, title in titles.items():
        cells, stands = np.full(len(results), "", object), np.zeros(len(results), bool)
        # The latest comes first, so that a row shows the cell that stands.
        for extra in (extra for extra in facts.extras[::-1] if key(extra.name) == name):
            own, is_undone = np.full(len(results), "", object), extra.step in facts.undone
            own[extra.results] = extra.cells
            is_latest = (own != "") & ~stands & (not is_undone)
            shows = ran & np.where(is_current, is_latest[firsts], results["step"] == extra.step)
            cells[shows], stands = own[firsts[shows]], stands | is_latest
            if len(left := np.setdiff1d(extra.results, firsts[shows])):
                state = np.where(is_latest[left], "used", "undone" if is_undone else "amended").astype(object)
                details.append(
                    part(
                        results[left], step=extra.step, event="column", state=state, others={title: own[left]}
                    )
                )
        others[title] = cells
    rows, others = results[ran], {title: cells[ran] for title, cells in others.items()}
    figures = {"count": rows["count"], "reward": rows["mean"], "sd": rows["sd"]}
    return [part(rows, event="result", state=states[ran], others=others, **figures), *details]


def _titles(facts: Facts, taken: list[str]) -> dict[str, str]:
    """By its key, each other column's own name, unless the history has one of that name."""
    titles: dict[str, str] = {}
    for extra in (extra for extra in facts.extras if key(extra.name) not in titles):
        title = extra.name
        while key(title) in map(key, [*taken, *titles.values()]):
            title += " (result)"
        titles[key(extra.name)] = title
    return titles


def _as_numbers(cells: pd.Series) -> pd.Series:
    """Numbers, if that loses nothing of the `cells`, as it would of the lot 007."""
    numbers = {cell: reading.value if (reading := read_number(cell)) else np.nan for cell in cells.unique()}
    is_plain = all(cell == as_text(value) or _DECIMAL.fullmatch(cell) for cell, value in numbers.items())
    return cells.map(numbers).astype(float) if is_plain else cells


def _whole_rows(part: dict[str, Any]) -> pd.DataFrame:
    """Rows with every column of the history; a batch or trial of 0 is none."""
    index = pd.RangeIndex(len(part["id"]))
    columns = {}
    for name in HISTORY_COLUMNS:
        if name in ("step", "batch", "trial", "count"):
            numbers = pd.Series(part.get(name, 0), index, "Int64")
            columns[name] = numbers.mask(numbers == 0)
        elif name in ("reward", "sd"):
            columns[name] = pd.Series(part.get(name, np.nan), index, float)
        else:
            columns[name] = pd.Series(part.get(name, ""), index, object)
    return pd.DataFrame(
        columns | {name: pd.Series(cells, index, object) for name, cells in part.get("others", {}).items()}
    )


def _source(step: Step) -> str:
    return f"step {step.detail['step']}" if step.kind == "undo" else step.detail.get("source", "")
