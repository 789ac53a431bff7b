"""Tell new results from those recorded before, so that nothing counts twice or changes unnoticed."""

import numpy as np
import pandas as pd

from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.settings import counted
from torchbandit.tables.table import Table


def reconcile(
    table: Table, rows: np.ndarray, facts: Facts, *, amend: bool, again: bool
) -> tuple[Table, np.ndarray]:
    """The part of `table` and `rows` to store, with `amends` set and, if they continue a file, `series`."""
    current, rows = facts.current, rows.copy()
    earlier = np.full(len(rows), -1)
    numbered, loose = np.flatnonzero(rows["trial"] > 0), np.flatnonzero(rows["trial"] == 0)
    with_trial = np.flatnonzero(current["trial"] > 0)
    found = pd.Index(current["trial"][with_trial]).get_indexer(rows["trial"][numbered])
    earlier[numbered[found >= 0]] = with_trial[found[found >= 0]]
    if len(loose) and not again:
        version = _earlier_version(rows[loose], facts, amend)
        if len(version):
            earlier[loose[: len(version)]] = version
            rows["series"][loose] = current["series"][version[0]]
        elif amend and not len(numbered):
            raise ValueError(
                f"no recorded file has the ids of {table.source} in its order, so there is nothing to "
                "`amend`; correct the whole file that was recorded, or take it back with undo"
            )

    known = np.flatnonzero(earlier >= 0)
    old, new = current[earlier[known]], rows[known]
    # An empty cell takes nothing back: several people may each fill in a part of one plan.
    unchanged = _same(old, new) | new["blank"]
    changed = ~unchanged & ~old["blank"]
    # Naming the blocks of results afterwards changes no value.
    unchanged &= (new["block"] == 0) | (new["block"] == old["block"]) | new["blank"]
    if changed.any() and not amend:
        place = int(changed.argmax())
        what = f"trial {new['trial'][place]}" if new["trial"][place] else "a file just like this one"
        remedy = "" if new["trial"][place] else ", or `again` if all these results are new"
        if new["count"][place] > old["count"][place]:
            remedy = " or to replace running totals by their latest state" + remedy
        more = f" (and {changed.sum() - 1:,} more)" if changed.sum() > 1 else ""
        raise ValueError(
            f"{table.where(known[place])}{more}: {what} was recorded with {_shown(old[place])}, and now has "
            f"{_shown(new[place])}; use `amend` to correct it{remedy}"
        )
    if unchanged.any():
        remedy = " If they are new results, use `again`." if (new["trial"][unchanged] == 0).any() else ""
        table.notes.append(f"Skipped {counted(unchanged.sum(), 'row')} recorded already.{remedy}")
    if amend and (new["blank"] & ~np.isnan(old["mean"])).any():
        table.notes.append("An empty cell leaves a recorded value as it is; write NA to take it back.")
    rows["amends"][known] = np.where(old["amends"] > 0, old["amends"], facts.current_rows[earlier[known]] + 1)
    rows["batch"][known], rows["series"][known] = old["batch"], old["series"]
    rows["block"][known] = np.where(new["block"] > 0, new["block"], old["block"])
    kept = np.delete(np.arange(len(rows)), known[unchanged])
    return table.take(kept), rows.take(kept)


def _earlier_version(rows: np.ndarray, facts: Facts, amend: bool) -> np.ndarray:
    """Where `facts.current` holds a file that `rows`, which have no trial numbers, repeat, edit or extend."""
    loose = np.flatnonzero(facts.current["trial"] == 0)
    series = facts.current["series"][loose]
    last_plan = facts.batches[-1].step if facts.batches else 0
    best, most = loose[:0], -1
    for step, places in sorted(pd.Series(series).groupby(series).indices.items()):
        if len(places) > len(rows):
            continue
        old, new = facts.current[loose[places]], rows[: len(places)]
        in_order = (old["candidate"] == new["candidate"]).all()
        if len(old) == len(rows) and not (in_order and _same(old, new).all()):
            moved = _as_if_sorted(old, new, facts, step > last_plan)
            if moved is not None:
                places, old, in_order = places[moved], old[moved], True
        if not in_order:
            continue
        same, whole = _same(old, new), len(old) == len(rows)
        differing = (~same & ~old["blank"]).sum()
        slightly = same.any() and differing <= max(1, len(old) // 4)
        # Results such as 0 and 1 can agree by chance; three different values in their places do not.
        telling = len(np.unique(old["mean"][same])) >= 3
        is_version = (whole and (same.all() or amend)) or (
            slightly and (telling or (whole and step > last_plan))
        )
        if is_version and same.sum() >= most:
            best, most = loose[places], same.sum()
    return best


def _as_if_sorted(old: np.ndarray, new: np.ndarray, facts: Facts, same_batch: bool) -> np.ndarray | None:
    """The order of `old` that matches `new`, if `new` may be the same table sorted differently."""
    moved = np.empty(len(old), int)
    moved[np.lexsort((new["mean"], new["candidate"]))] = np.lexsort((old["mean"], old["candidate"]))
    if (old["candidate"][moved] != new["candidate"]).any():
        return None
    same, candidates = _same(old[moved], new), len(np.unique(new["candidate"]))
    if (new["count"] > 1).any():
        return moved if same.all() or candidates == len(new) else None
    # Single results without noise repeat themselves whenever a batch does.
    values = len(np.unique(new["mean"]))
    as_planned = not same_batch and (facts.per_candidate(new) == facts.open_counts).all()
    return moved if same.all() and values >= 3 and (values > candidates or not as_planned) else None


def _same(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    # Spreadsheets keep 15 digits.
    close = [np.isclose(old[part], new[part], 1e-14, 0, equal_nan=True) for part in ("mean", "sd")]
    return close[0] & close[1] & (old["count"] == new["count"])


def _shown(row: np.void) -> str:
    if np.isnan(row["mean"]):
        return "no value"
    if row["count"] == 1:
        return f"{row['mean']:.15g}"
    spread = "" if np.isnan(row["sd"]) else f", sd {row['sd']:g}"
    return f"count {row['count']:,}, mean {row['mean']:.6g}{spread}"
