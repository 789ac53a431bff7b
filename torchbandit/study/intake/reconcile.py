"""Tell new results from those recorded before, so that nothing counts twice or changes unnoticed."""

import numpy as np
import pandas as pd

from torchbandit.study.intake.pairing import Version, same_results
from torchbandit.study.ledger.facts import SIGNS, Facts
from torchbandit.study.ledger.settings import counted
from torchbandit.tables.table import Table


def recorded_before(rows: np.ndarray, version: Version | None, facts: Facts) -> np.ndarray:
    """Where `facts.results` holds each of `rows` already, by its trial or its place in a file; or -1."""
    numbered = facts.standing_rows[facts.results["trial"][facts.standing_rows] > 0]
    earlier = np.append(numbered, -1)[pd.Index(facts.results["trial"][numbered]).get_indexer(rows["trial"])]
    if version is not None:
        earlier[version.new_places] = version.old_places
    return earlier


def reconcile(
    table: Table, rows: np.ndarray, version: Version | None, facts: Facts, amend: bool, batch: int | None
) -> tuple[Table, np.ndarray]:
    """The part of `table` and `rows` to store, with `amends` set and, if they continue a file, `series`."""
    earlier = recorded_before(rows, version, facts)
    if version is not None:
        rows["series"][rows["trial"] == 0] = version.file.series
    if not len(known := np.flatnonzero(earlier >= 0)):
        return table, rows
    old, new = facts.results[earlier[known]], rows[known]
    loose = new["trial"] == 0
    # An empty cell takes nothing back: several people may each fill in a part of one plan.
    unchanged = same_results(old, new) | new["blank"]
    gains_spread = same_results(old, new, ("mean",)) & np.isnan(old["sd"])
    if (changed := ~unchanged & ~old["blank"] & ~gains_spread).any() and not amend:
        raise ValueError(_change_in_words(table, known[changed], old[changed], new[changed], version))
    # Naming the blocks afterwards changes no value, and nor does marking an empty cell as not run.
    unchanged &= (new["block"] == 0) | (new["block"] == old["block"]) | new["blank"]
    unchanged &= ~((new["count"] == 0) & old["blank"] & (old["count"] > 0))
    # A row that was not run had no batch to speak of.
    batches = np.where(old["count"] > 0, old["batch"], new["batch"])
    if version is not None:
        if batch is not None and _moves(table, version, batch, amend):
            batches[loose] = batch
            unchanged &= ~loose | new["blank"]
        elif (changed & loose).any():
            table.notes.append(f"Amended the results of {version.file.label}.")
    if repeated := (unchanged & (old["count"] > 0)).sum():
        again = version is not None and (unchanged & loose).any() and not changed.any()
        remedy = (
            f", from {version.file.label}. If they are new results, use `again`" if version and again else ""
        )
        table.notes.append(f"Skipped {counted(repeated, 'row')} recorded already{remedy}.")
    if amend and (new["blank"] & ~np.isnan(old["mean"])).any():
        table.notes.append("An empty cell leaves a recorded value as it is; write NA to take it back.")
    rows["amends"][known] = np.where(old["amends"] > 0, old["amends"], earlier[known] + 1)
    rows["batch"][known], rows["series"][known] = batches, old["series"]
    rows["block"][known] = np.where(new["block"] > 0, new["block"], old["block"])
    kept = np.delete(np.arange(len(rows)), known[unchanged])
    return table.take(kept), rows.take(kept)


def _moves(table: Table, version: Version, batch: int, amend: bool) -> bool:
    """Whether a whole file goes to the named `batch`. Of one that has grown, only the new rows do."""
    if not version.is_whole or version.has_grown or batch in version.old["batch"]:
        return False
    if not amend:
        raise ValueError(
            f"{table.source} repeats {version.file.label}; use `amend` to move that file to batch {batch}, "
            "or `again` if these results are new"
        )
    table.notes.append(f"Moved the results of {version.file.label} to batch {batch}.")
    return True


def _change_in_words(
    table: Table, places: np.ndarray, old: np.ndarray, new: np.ndarray, version: Version | None
) -> str:
    what, remedy = f"trial {new['trial'][0]}", ""
    if version is not None and not new["trial"][0]:
        what, remedy = f"this row of {version.file.label}", ", or `again` if all these results are new"
        if new["count"][0] > old["count"][0]:
            remedy = " or to replace running totals by their latest state" + remedy
    more = f" (and {len(places) - 1:,} more)" if len(places) > 1 else ""
    return (
        f"{table.where(places[0])}{more}: {what} was recorded with {_shown(old[0])}, and now has "
        f"{_shown(new[0])}; use `amend` to correct it{remedy}"
    )


def _shown(row: np.void) -> str:
    if np.isnan(row["mean"]):
        return "no value"
    if row["count"] == 1:
        return f"{SIGNS[row['side']]}{row['mean']:.15g}"
    spread = "" if np.isnan(row["sd"]) else f", sd {row['sd']:g}"
    return f"count {row['count']:,}, mean {SIGNS[row['side']]}{row['mean']:.6g}{spread}"
