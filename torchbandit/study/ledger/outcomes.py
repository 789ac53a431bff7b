"""The other columns of a study's results, as they stand."""

import math
from dataclasses import replace

import numpy as np

from torchbandit.study.ledger.facts import MEASURE, Extra, Facts
from torchbandit.study.ledger.requirements import Requirement
from torchbandit.tables.cells import key


def first_versions(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Where the results hold the first version of `rows`, which are at `places` themselves."""
    return np.where(rows["amends"] > 0, rows["amends"] - 1, places)


def standing_cells(facts: Facts, name: str) -> np.ndarray:
    """The latest cell of the column `name` for the first version of each row of results, or ""."""
    cells = np.full(len(facts.results), "", object)
    for extra in _standing(facts, name):
        cells[extra.results] = extra.cells
    return cells


def standing_measures(facts: Facts, name: str) -> np.ndarray:
    """The same as `MEASURE`, with a count of 0 for none."""
    measures = np.zeros(len(facts.results), MEASURE)
    for extra in _standing(facts, name):
        measures[extra.results] = extra.measures
    return measures


def as_study(facts: Facts, requirement: Requirement) -> Facts:
    """The study in which a required column is the reward, and it is better to be within the limits."""
    rows = facts.results[facts.standing_rows]
    measures = standing_measures(facts, requirement.name)[first_versions(rows, facts.standing_rows)]
    for part in MEASURE.names or ():
        rows[part] = measures[part]
    rows["amends"], rows["blank"] = 0, False
    low, high = requirement.ends()
    rows = rows[(rows["count"] > 0) & ~np.isnan(rows["mean"])]
    is_share = requirement.percent and low == -math.inf and high > 0 and (rows["mean"] >= 0).all()
    settings = replace(
        facts.settings,
        minimize=low == -math.inf,
        target=(low + high) / 2 if high - low < math.inf else None,
        bounds=(0.0, None) if is_share else None,
        require=(),
    )
    return replace(facts, settings=settings, results=rows, extras=[])


def _standing(facts: Facts, name: str) -> list[Extra]:
    return [
        extra for extra in facts.extras if key(extra.name) == key(name) and extra.step not in facts.undone
    ]
