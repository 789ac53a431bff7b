"""The tables that a study hands out: a plan, and a split."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from torchbandit.study.ledger.facts import Facts
from torchbandit.tables.cells import require_size
from torchbandit.tables.files import in_use


def trial_sheet(facts: Facts) -> pd.DataFrame:
    """A row for each open trial of the latest batch."""
    trials, candidates = facts.open_trials(facts.batches[-1], facts.open_counts)
    require_size(
        "a plan without `counts`",
        len(trials),
        len(facts.candidates.columns) + 3 + len(facts.settings.require),
    )
    frame = facts.candidates.frame(candidates)
    frame.insert(0, "trial", trials)
    return _with_empty(frame, "reward", facts=facts)


def count_sheet(facts: Facts) -> pd.DataFrame:
    """A row for each active candidate, with its part of what is open of the latest batch."""
    counts = facts.open_counts[facts.active]
    frame = facts.candidates.frame(facts.active).assign(count=counts, share=counts / counts.sum())
    return _with_empty(frame, facts=facts)


def _with_empty(frame: pd.DataFrame, *names: str, facts: Facts) -> pd.DataFrame:
    """With columns to fill in: `names`, and one for each requirement."""
    for name in (*names, *(requirement.name for requirement in facts.settings.require)):
        frame[name] = np.nan
    return frame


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
