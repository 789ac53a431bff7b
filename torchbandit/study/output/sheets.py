"""The tables that a study hands out: a plan, a split, and its history."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.study.ledger.facts import MOST_LISTED, Facts, Step
from torchbandit.tables.cells import require_size
from torchbandit.tables.files import in_use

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


def trial_sheet(facts: Facts) -> pd.DataFrame:
    """A row for each open trial of the latest batch."""
    trials, candidates = facts.open_trials(facts.batches[-1], facts.open_counts)
    require_size("a plan without `counts`", len(trials), len(facts.candidates.columns) + 3)
    frame = facts.candidates.frame(candidates)
    frame.insert(0, "trial", trials)
    return frame.assign(reward=np.nan)


def count_sheet(facts: Facts) -> pd.DataFrame:
    """A row for each active candidate, with its part of what is open of the latest batch."""
    counts = facts.open_counts[facts.active]
    return facts.candidates.frame(facts.active).assign(count=counts, share=counts / counts.sum())


def history(facts: Facts) -> pd.DataFrame:
    """Every result ever recorded, among the plans and the other steps, and then the pending trials."""
    results, ids = facts.results, facts.candidates.ids
    states = np.where(np.isin(results["step"], facts.undone), "undone", "amended").astype(object)
    states[facts.current_rows] = np.where(np.isnan(facts.current["mean"]), "failed", "used")
    results, states = results[results["count"] > 0], states[results["count"] > 0]
    recorded: dict[str, Any] = {name: results[name] for name in ("step", "batch", "trial", "count", "sd")}
    parts: list[dict[str, Any]] = [
        {
            **recorded,
            "event": "result",
            "id": ids[results["candidate"]],
            "reward": results["mean"],
            "state": states,
        }
    ]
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
    return frame.reset_index(drop=True)


def require_replaceable(path: Path, is_ours: Callable[[bytes], bool]) -> None:
    """Refuse to write over a file, unless it is empty or `is_ours` by its content."""
    try:
        # Nothing that we write is larger.
        keep = (
            path.is_file()
            and (size := path.stat().st_size)
            and (size > 2**31 or not is_ours(path.read_bytes()))
        )
    except PermissionError:
        raise ValueError(in_use(path)) from None
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}; choose another place") from None
    if keep:
        raise ValueError(f"{path} exists and may hold your work; choose another name, or delete it first")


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
    return pd.DataFrame(columns)


def _source(step: Step) -> str:
    return f"step {step.detail['step']}" if step.kind == "undo" else step.detail.get("source", "")
