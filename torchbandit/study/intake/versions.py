"""Find the recorded file that a table without trial numbers repeats, corrects or continues."""

import numpy as np

from torchbandit.study.intake.pairing import File, Origin, Version, pairings, recorded_files, same_results
from torchbandit.study.ledger.facts import Facts
from torchbandit.tables.table import Table


def earlier_version(
    table: Table, rows: np.ndarray, origin: Origin, facts: Facts, amend: bool, batch: int | None
) -> Version | None:
    """The file that those `rows` which have no trial number are a version of. None if they are new."""
    loose = np.flatnonzero(rows["trial"] == 0)
    if not len(loose):
        return None
    files = recorded_files(facts, origin)
    versions = [*pairings(files, rows, loose, facts)] if files else []
    if not amend:
        return _recognised(table, versions, batch)
    if (version := _to_amend(table, versions, files, facts, batch)) is None and len(loose) == len(rows):
        of_batch = "" if batch is None else f" of batch {batch}"
        raise ValueError(
            f"no recorded file{of_batch} has the ids of {table.source} in its order, so there is nothing to "
            "`amend`; correct the whole file that was recorded, or take it back with undo"
        )
    return version


def _recognised(table: Table, versions: list[Version], batch: int | None) -> Version | None:
    """Without `amend`, a table is new unless its content shows otherwise."""

    def may_be_meant(version: Version) -> bool:
        return batch is None or batch in version.old["batch"]

    known = [
        v
        for v in versions
        if v.is_repeat or v.has_grown or (v.is_edit and (may_be_meant(v) or len(v.values) >= 3))
    ]
    if known:
        return max(known, key=lambda v: (v.is_repeat, v.same.sum(), v.file.kinship, v.file.series))
    alike = [v for v in versions if v.is_lookalike and may_be_meant(v)]
    if not alike:
        return None
    version = max(alike, key=lambda v: (v.file.kinship, v.file.series))
    shared = "name, ids and counts" if version.is_totals else "name and ids"
    sign = f"{table.source} has the {shared} of {version.file.label}"
    if version.is_totals and version.file.is_recent and version.file.kinship == 2:
        raise ValueError(
            f"{sign}, with other values, and no batch was planned since; use `amend` to correct that file, "
            "or `again` if these results are new"
        )
    table.notes.append(
        f"{sign}, but was recorded as new. If it corrects or continues that file, take it back with undo, "
        "and use `amend`."
    )
    return None


def _to_amend(
    table: Table, versions: list[Version], files: list[File], facts: Facts, batch: int | None
) -> Version | None:
    """The file that is meant: by the batch if one is named, then by its name, then by its content."""
    fitting = [v for v in versions if v.may_be_amended]
    if batch is not None:
        fitting = _meant_for(batch, fitting)
        files = [file for file in files if batch in facts.results["batch"][file.places]]
    if not fitting:
        return None
    best = max(fitting, key=lambda v: (v.rank, v.file.series, len(v.old)))
    if not best.is_repeat and (rivals := _rivals(best, fitting, files, facts)):
        labels = [label for _, label in sorted({(f.series, f.label) for f in [best.file, *rivals]})]
        raise ValueError(
            f"it is unclear which file {table.source} is to `amend`: {' or '.join(labels[-4:])}; give it the "
            "name and all the rows of that file, name its batch in `batch`, or go back to it with undo"
        )
    return best


def _meant_for(batch: int, versions: list[Version]) -> list[Version]:
    """The files of `batch`, or else one that was taken for another batch and is to move."""
    within = [v for v in versions if batch in v.old["batch"]]
    unchanged = [v for v in versions if v.is_repeat and v.file.kinship]
    if unchanged and not any(v.file.kinship for v in within):
        return unchanged
    return within or [v for v in versions if v.file.kinship or v.is_repeat]


def _rivals(best: Version, fitting: list[Version], files: list[File], facts: Facts) -> list[File]:
    """The files that may be meant as well as `best`."""
    others = [v for v in fitting if v.file.series != best.file.series]
    # A sheet of single results that is used again and again holds the latest of them.
    reused = best.file.kinship == 2 and not best.is_totals
    rivals = [v.file for v in others if v.rank == best.rank and not (reused or _are_twins(v, best))]
    if best.is_totals:
        # The name says one file, and the counts say another.
        closer = [v for v in others if v.likeness > best.likeness]
        rivals += [v.file for v in closer if v.is_repeat or v.has_same_counts > best.has_same_counts]
    if not (best.is_edit or best.has_grown):
        # A file that has lost rows pairs with nothing, but may still be the one that is meant.
        paired = {v.file.series for v in fitting}
        unpaired = [file for file in files if file.series not in paired]
        rivals += [file for file in unpaired if file.kinship > best.file.kinship]
        if not (best.likeness or best.file.kinship):
            ids = best.new["candidate"]
            rivals += [f for f in unpaired if np.isin(ids, facts.results["candidate"][f.places]).all()]
    return rivals


def _are_twins(one: Version, other: Version) -> bool:
    """Whether one file was recorded twice, so that it does not matter which is corrected."""
    return len(one.old) == len(other.old) and bool(
        (same_results(one.old, other.old) & (one.old["batch"] == other.old["batch"])).all()
    )
