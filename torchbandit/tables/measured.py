"""A table whose candidates have all been measured, as arms with mean rewards."""

import numpy as np
import pandas as pd

from torchbandit.tables.columns import (
    MOST_FEATURES,
    Names,
    assign_roles,
    column_values,
    encode,
    first_of_each,
    group_rows,
    linear_arms,
)
from torchbandit.tables.mixtures import find_mixtures
from torchbandit.tables.overlaps import mixture_note
from torchbandit.tables.table import Table


def measured_arms(
    data: Table, target: str, id: str | None, text_model: str, **roles: Names
) -> tuple[np.ndarray, np.ndarray, float]:
    """Arms `[K, d]`, their mean outcomes `[K]` and a noise scale. `roles` go to `assign_roles`."""
    target, id = data.require(target, "target"), None if id is None else data.require(id, "id")
    data, outcomes = _measured(data, target)
    columns = assign_roles(data, reserved=[target, id], **roles)
    values = column_values(data, columns)
    if target in values or target == id:
        raise ValueError(f"{target} is the `target`, so no other option may name it")
    arm, first = _arms_of_rows(data, id, values)
    of_arms = {name: cells[first] for name, cells in values.items()}
    features = encode(columns, of_arms, len(first), text_model)
    data.notes += [mixture_note(mixture) for mixture in find_mixtures(of_arms) if mixture.rounded]
    for column in columns:
        name = column.name
        if column.role == "number" and (gaps := np.isnan(values[name]).sum()):
            data.notes.append(f"{name} has no value in {gaps:,} of the rows, which get its mean.")
        elif column.role == "category" and len(set(values[name])) == len(first) > 20:
            data.notes.append(f"{name} differs for every arm; you may want it in `id`, `ignore` or `text`.")
    means = np.bincount(arm, outcomes) / np.bincount(arm)
    if not features.names and len(first) > MOST_FEATURES:
        data.notes.append("No column describes the arms, so a linear policy cannot tell them apart.")
        arms = np.ones((len(first), 1))
    else:
        arms = linear_arms(features)
    return arms, means, _noise_scale(outcomes - means[arm], means)


def _measured(data: Table, target: str) -> tuple[Table, np.ndarray]:
    outcomes = data.numbers(target)
    measured = ~np.isnan(outcomes)
    if not measured.any():
        raise ValueError(f"{target} has no value in any row of {data.source}; choose another `target`")
    if not measured.all():
        data.notes.append(f"Left out {(~measured).sum():,} of {len(data):,} rows, which have no {target}.")
    return data.take(measured), outcomes[measured]


def _arms_of_rows(
    data: Table, id: str | None, values: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's arm `[rows]`, in the order of the file, and each arm's first row `[K]`."""
    if id is not None:
        data.reject(data.columns[id] == "", id, "but every row needs an id")
        arm = pd.factorize(data.columns[id])[0]
    else:
        arm = group_rows(values, len(data))
    first = first_of_each(arm)
    for name, cells in values.items():
        code = pd.factorize(cells)[0]
        problem = "unlike in an earlier row with that id; correct it, or name the column in `ignore`"
        data.reject(code != code[first][arm], name, problem)
    return arm, first


def _noise_scale(residuals: np.ndarray, means: np.ndarray) -> float:
    degrees = len(residuals) - len(means)
    if degrees and abs(residuals).max() > 1e-12 * abs(means).max():
        return float(np.sqrt(np.square(residuals).sum() / degrees))
    return float(means.std() / 2)
