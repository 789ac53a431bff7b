"""Fit a new study's settings and candidates to each other."""

from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from torchbandit.study.intake.rules import fitting
from torchbandit.study.ledger.candidates import Candidates
from torchbandit.study.ledger.settings import Settings
from torchbandit.study.ledger.shares import settled
from torchbandit.tables.cells import key, shown


def set_up(settings: Settings, found: Candidates, notes: list[str]) -> tuple[Settings, Candidates]:
    found, references = _without_outcomes(found, settings, notes), []
    for name in settings.references:
        if (place := _find(name, found)) < 0:
            found, place = _with_outsider(found, name, notes), len(found)
        references.append(found.ids[place])
    controls = []
    for name in settings.controls[: len(settings.controls) - len(references)]:
        if (place := _find(name, found)) < 0:
            if found.numbered and not name.isdecimal():
                remedy = f"give all its settings, as in {shown(_as_rule(found), 100)}"
            else:
                remedy = f"the nearest is {found.nearest(name)}"
            raise ValueError(
                f"no candidate has the id {shown(name)}; {remedy}. "
                "For a blank or a standard that is no candidate, use `reference`"
            )
        controls.append(found.ids[place])
    references = [*dict.fromkeys(references)]
    settings = replace(settings, controls=[*dict.fromkeys(controls + references)], references=references)
    return settled(settings, len(found)), replace(found, references=references)


def _as_rule(found: Candidates) -> str:
    pairs = zip(found.columns, found.cells[0], strict=True)
    return " and ".join(f"{column.name}={cell}" for column, cell in pairs if column.role != "ignored")


def _find(name: str, found: Candidates) -> int:
    """The candidate with this id, or with these settings, as in "solvent=water and temp=20"; or -1."""
    place = int(found.find(np.array([name], object))[0])
    if place >= 0 or "=" not in name or not any(key(name).startswith(key(c.name)) for c in found.columns):
        return place
    fits = np.flatnonzero(fitting(name, found, "a control"))
    if len(fits) != 1:
        raise ValueError(f"{len(fits):,} candidates have {shown(name, 100)}; a control must be exactly one")
    return int(fits[0])


def _with_outsider(found: Candidates, name: str, notes: list[str]) -> Candidates:
    if not name or (found.numbered and name.isdecimal()):
        raise ValueError(f"no candidate has the id {shown(name)}; give the `reference` a name such as blank")
    if alike := [id for id in found.ids if id.casefold() == name.casefold()]:
        raise ValueError(f"no candidate has the id {shown(name)}; the nearest is {shown(alike[0])}")
    close = get_close_matches(name, found.ids[:10_000], n=1, cutoff=0.8)
    doubt = f" If {shown(close[0])} is meant, delete the study and start again." if close else ""
    notes.append(f"The reference {shown(name)} is not in the table, and was added.{doubt}")
    cells = np.array([[name * (column.name == found.id_name) for column in found.columns]], object)
    numbers = np.full((1, found.numbers.shape[1]), np.nan)
    return found.joined(replace(found, ids=np.array([name], object), cells=cells, numbers=numbers))


def _without_outcomes(found: Candidates, settings: Settings, notes: list[str]) -> Candidates:
    """Plans get a column of their own for each requirement."""
    required = {key(requirement.name) for requirement in settings.require}
    if key(found.id_name) in required:
        raise ValueError(f"`require` limits a measured column, but {found.id_name} holds the ids")
    kept = np.array([key(column.name) not in required for column in found.columns])
    for place in np.flatnonzero(~kept).tolist():
        name = found.columns[place].name
        if found.columns[place].role != "ignored":
            raise ValueError(
                f"`require` limits what trials measure, but the candidates have {name} already; "
                "rule some out by `exclude`, or if it is to be measured, name it in `ignore`"
            )
        if found.cells[:, place].any():
            notes.append(f"Left out the candidates' {name}, since trials are to measure it.")
    columns = [column for column, is_kept in zip(found.columns, kept, strict=True) if is_kept]
    if not columns:
        raise ValueError("the candidates have no column but the required ones; add their ids")
    return replace(found, columns=columns, cells=found.cells[:, kept])
