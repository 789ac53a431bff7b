"""A table with a column of classes, as features and labels."""

import numpy as np
import pandas as pd

from torchbandit.tables.cells import key, shown
from torchbandit.tables.columns import MOST_FEATURES, Names, assign_roles, column_values, encode
from torchbandit.tables.numbers import is_missing, read_numbers
from torchbandit.tables.table import Table

MOST_CLASSES = 1_000


def labelled_rows(data: Table, target: str, **roles: Names) -> tuple[np.ndarray, np.ndarray]:
    """Features `[rows, d]` in their own units, and classes `[rows]`. `roles` go to `assign_roles`."""
    target = data.require(target, "target")
    codes, cells = pd.factorize(data.columns[target])
    labelled = ~np.array([is_missing(cell) for cell in cells])[codes]
    if not labelled.all():
        data.notes.append(f"Left out {(~labelled).sum():,} of {len(data):,} rows, which have no {target}.")
    data = data.take(labelled)
    labels = _classes(data, target)
    columns = assign_roles(data, reserved=[target], **roles)
    values = column_values(data, columns)
    if target in values:
        raise ValueError(f"{target} is the `target`, so no other option may name it")
    if not values:
        raise ValueError(f"{data.source} has no column left to serve as a context; name fewer in `ignore`")
    for column in columns:
        name = column.name
        if column.role == "number" and (gaps := np.isnan(values[name]).sum()):
            data.notes.append(f"{name} has no value in {gaps:,} of the rows, which get its mean.")
        elif column.role == "category" and (levels := len(set(values[name]))) > MOST_FEATURES:
            raise ValueError(
                f"{name} has {levels:,} different values, too many for a context; name it in `ignore`"
            )
        elif column.role == "category" and levels == len(data) > 20:
            data.notes.append(f"{name} differs in every row; you may want it in `ignore`.")
    return encode(columns, values, len(data)).values, labels


def _classes(data: Table, target: str) -> np.ndarray:
    """Numbered in sorted order. 1 and 1.0 are one class."""
    labels, cells = pd.factorize(data.columns[target], sort=True)
    numbers = read_numbers(cells)["value"] if len(cells) else np.empty(0)
    if not np.isnan(numbers).any():
        labels = np.unique(numbers, return_inverse=True)[1][labels]
    spellings: dict[str, str] = {}
    for cell in cells[:MOST_CLASSES]:
        if (first := spellings.setdefault(key(cell), cell)) != cell:
            data.notes.append(f"In {target}, {shown(first)} and {shown(cell)} count as two classes.")
            break
    count = int(labels.max(initial=-1)) + 1
    if count < 2:
        raise ValueError(f"{target} has fewer than two classes in {data.source}; choose another `target`")
    if count > MOST_CLASSES or (count > 20 and 2 * count > len(data)):
        raise ValueError(
            f"{target} has {count:,} different values in {len(data):,} rows, so it holds no classes; "
            "choose another `target`, or group its values"
        )
    return labels.astype(np.int64)
