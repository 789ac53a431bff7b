"""What each column of the candidates is used for, in words."""

import re

import numpy as np
import pandas as pd

from torchbandit.study.ledger.candidates import Candidates
from torchbandit.study.ledger.settings import counted
from torchbandit.tables.cells import key, shown
from torchbandit.tables.columns import (
    Column,
)

_OUTCOME = re.compile(r"\b(reward|yield|result|outcome|response|score|target|conversions?)\b")


def roles_in_words(candidates: Candidates) -> str:
    """A line for each column: its role, what it holds, and any doubt about that role."""
    candidates = candidates.take(~candidates.is_reference)
    rows = [(candidates.id_name, "id", f"made up: 1 to {len(candidates):,}")] if candidates.numbered else []
    for column in candidates.columns:
        values, is_id = candidates.values.get(column.name), column.name == candidates.id_name
        role = "id" if is_id and values is None else "id and " * is_id + column.role
        summary = "" if values is None else _summary(column, values, is_id)
        rows.append((column.name, role + ", log" * column.log + ", quadratic" * column.quadratic, summary))
    widths = [min(30, max(len(row[place]) for row in rows)) for place in (0, 1)]
    return "\n".join(f"  {a:{widths[0]}}  {b:{widths[1]}}  {c}".rstrip() for a, b, c in rows)


def _summary(column: Column, values: np.ndarray, is_id: bool) -> str:
    doubt = ""
    if column.role == "number":
        known = values[~np.isnan(values)]
        summary = f"{known.min():g} to {known.max():g} {column.unit}".rstrip() if len(known) else "no values"
        if len(known) < len(values):
            summary += f"; {len(values) - len(known):,} missing, taken as the mean"
        if _OUTCOME.search(key(column.name)):
            doubt = "an outcome? Then name it in `ignore`"
        elif len(values) > 5 and (np.diff(values) == 1).all():
            doubt = "a row number? Then name it in `id` or `ignore`"
    else:
        levels = pd.unique(values)
        # Whole values, as many as fit, since shortened ones can look the same.
        fitting = max(1, int((np.cumsum([len(level) + 4 for level in levels[:6]]) <= 64).sum()))
        listed = ", ".join(shown(level, 62) for level in levels[:fitting]) + ", ..." * (len(levels) > fitting)
        summary = f"{counted(len(levels), 'value')}: {listed}"
        if column.role == "category" and (values == "").mean() > 0.8:
            doubt = "mostly empty: remarks? Then name it in `ignore`"
        elif column.role == "category" and len(levels) == len(values) > 5:
            doubt = "all differ: name it in `id`, `ignore` or `text`?"
    return f"{summary}  <- {doubt}" if doubt and not is_id else summary
