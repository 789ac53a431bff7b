"""Give each column of a table a role, and encode the columns as features."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from torchbandit._memory import require_memory
from torchbandit.tables.mixtures import without_rounding
from torchbandit.tables.table import Table
from torchbandit.tables.text import DEFAULT_MODEL, TEXT_FEATURES, embed

MOST_FEATURES = 1_000
Names = str | Iterable[str] | None


@dataclass(frozen=True)
class Column:
    """What a column is used for. Studies store these fields.

    Attributes:
        role: "number", "category", "text" or "ignored".
        unit: what follows each number, such as "mg".
        quadratic: whether it has a square, and products with the other such columns.
        log: whether its logarithm is the feature.
    """

    name: str
    role: str
    unit: str = ""
    quadratic: bool = False
    log: bool = False


@dataclass
class Features:
    """`values` `[K, d]` in the columns' own units, and for each feature its name, kind and column.

    A kind is the role of its column, or "product" for squares and interactions, whose column is "".
    """

    values: np.ndarray
    names: list[str]
    kinds: list[str]
    columns: list[str]


def assign_roles(
    table: Table,
    *,
    reserved: Collection[str | None] = (),
    ignore: Names = (),
    categorical: Names = (),
    text: Names = (),
    quadratic: Names = (),
    log: Names = (),
) -> list[Column]:
    """A role for every column. Those `reserved`, such as an id, are ignored unless an option names them."""
    asked: dict[str, str] = {}
    options = {"ignore": ignore, "categorical": categorical, "text": text}
    for option, role in zip(options, ("ignored", "category", "text"), strict=True):
        for name in table.require_all(options[option], option):
            if asked.setdefault(name, role) != role:
                raise ValueError(
                    f"{name} cannot be both {asked[name]} and {role}; name it in one option only"
                )
    curved, logged = table.require_all(quadratic, "quadratic"), table.require_all(log, "log")
    columns = []
    for name in table.columns:
        is_reserved = name in reserved and name not in (*curved, *logged)
        role, unit = asked.get(name, "ignored" if is_reserved else ""), None
        if not role:
            unit = table.numeric_unit(name)
            role = "category" if unit is None else "number"
        if name in curved and role not in ("number", "category"):
            raise ValueError(f"`quadratic` needs numbers or categories, but {name} is {role}")
        if name in logged and role != "number":
            raise ValueError(f"`log` needs numbers, but {name} is {role}")
        columns.append(Column(name, role, unit or "", name in curved, name in logged))
    return columns


def column_values(table: Table, columns: Iterable[Column]) -> dict[str, np.ndarray]:
    """Each column in use `[rows]`: float64 with NaN for numbers, otherwise its text."""
    remedy = "correct it, or name the column in `categorical` or `ignore`"
    values = {}
    for column in (column for column in columns if column.role != "ignored"):
        values[column.name] = table.columns[column.name]
        if column.role == "number":
            values[column.name] = table.numbers(column.name, unit=column.unit, remedy=remedy)
        if column.log:
            table.reject(
                values[column.name] < 0, column.name, "which has no logarithm; leave it out of `log`"
            )
    return values


def encode(
    columns: Sequence[Column], values: Mapping[str, np.ndarray], count: int, text_model: str = DEFAULT_MODEL
) -> Features:
    """Features of `count` rows. A missing number is its column's mean; an empty category is a level."""
    used = [column for column in columns if column.role != "ignored"]
    require_room(used, values, count)
    exact = without_rounding({column.name: values[column.name] for column in used})
    exact |= {column.name: _logarithms(exact[column.name]) for column in used if column.log}
    blocks = {column.name: _encode_one(column, exact[column.name], text_model) for column in used}
    parts = list(blocks.values())
    # Centred first, so that no product depends on where a scale has its zero.
    curved = [
        (_standard(blocks[column.name].values), blocks[column.name]) for column in used if column.quadratic
    ]
    for centred, block in curved:
        if block.kinds != ["number"]:
            continue
        # Levels are counted as typed, since making a mixture exact may split one.
        if len(np.unique(centred)) > 2 and len(np.unique(values[block.names[0]])) > 2:
            parts.append(Features(centred**2, [f"{block.names[0]} squared"], ["product"], [""]))
    for (left, first), (right, second) in combinations(curved, 2):
        names = [f"{one} * {other}" for one in first.names for other in second.names]
        products = (left[:, :, None] * right[:, None, :]).reshape(count, -1)
        parts.append(Features(products, names, ["product"] * len(names), [""] * len(names)))
    return Features(
        np.column_stack([np.empty((count, 0)), *(part.values for part in parts)]),
        [name for part in parts for name in part.names],
        [kind for part in parts for kind in part.kinds],
        [column for part in parts for column in part.columns],
    )


def linear_arms(features: Features) -> np.ndarray:
    """Arms `[K, d]`: an intercept, then each feature that varies with mean 0 and sd 1. The largest norm is 1.

    If no feature varies, each row gets an indicator, which lets a linear policy tell the arms apart.
    """
    count, values = len(features.values), features.values[:, _varies(features.values)]
    if not values.size and count > 1:
        if count > MOST_FEATURES:
            raise ValueError(
                f"no column describes the {count:,} rows, and the limit without one is {MOST_FEATURES:,}; "
                "add a column of features, or name one in `text`"
            )
        values = np.eye(count)
    arms = np.column_stack([np.ones(count), _standard(values)])
    return arms / np.linalg.norm(arms, axis=1).max()


def group_rows(values: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    """A number `[count]` for each set of equal rows, in order of appearance. With no columns, all differ."""
    groups = np.zeros(count, np.int64) if values else np.arange(count)
    for cells in values.values():
        groups = pd.factorize(groups * (count + 1) + pd.factorize(cells)[0] + 1)[0]
    return groups


def first_of_each(groups: np.ndarray) -> np.ndarray:
    """The first row of each group, in the order of the groups' numbers."""
    return np.unique(groups, return_index=True)[1]


def _logarithms(values: np.ndarray) -> np.ndarray:
    """A dose of 0 lies one step below the lowest, as it is drawn on a logarithmic axis."""
    levels = np.log10(np.unique(values[values > 0]))
    step = np.ptp(levels) / (len(levels) - 1) if len(levels) > 1 else 1.0
    logs = np.log10(np.where(values > 0, values, np.nan))
    return np.where(values == 0, levels.min(initial=np.inf) - step if len(levels) else 0.0, logs)


def _encode_one(column: Column, values: np.ndarray, text_model: str) -> Features:
    if column.role == "number":
        known = ~np.isnan(values)
        # Clipped, because the mean of equal numbers can miss them by a rounding error.
        mean = values[known].mean().clip(values[known].min(), values[known].max()) if known.any() else 0.0
        return Features(np.where(known, values, mean)[:, None], [column.name], ["number"], [column.name])
    codes, levels = pd.factorize(values, sort=True)
    if column.role == "text":
        matrix = embed(levels.tolist(), text_model)[codes]
        names = [f"{column.name}, direction {i + 1}" for i in range(matrix.shape[1])]
    else:
        matrix = np.eye(len(levels))[codes]
        names = [f"{column.name} = {level or '(empty)'}" for level in levels]
    return Features(matrix, names, [column.role] * len(names), [column.name] * len(names))


def require_room(columns: Sequence[Column], values: Mapping[str, np.ndarray], count: int) -> None:
    """Refuse `columns` in use that would make too many features."""
    widths = {
        column: {"number": 1, "text": TEXT_FEATURES}.get(column.role) or len(pd.unique(values[column.name]))
        for column in columns
    }
    curved = [width for column, width in widths.items() if column.quadratic]
    products = (sum(curved) ** 2 - sum(width**2 for width in curved)) // 2 + curved.count(1)
    total = sum(widths.values()) + products
    if total > MOST_FEATURES:
        widest = max(widths, key=widths.__getitem__)
        remedy = "name fewer columns in `quadratic`" if 2 * products > total else "name some in `ignore`"
        if 2 * widths[widest] > total:
            remedy = (
                f"{widest.name} has {widths[widest]:,} different values: name it in `ignore`, `text` or `id`"
            )
        raise ValueError(f"the columns make {total:,} features, and the limit is {MOST_FEATURES:,}; {remedy}")
    require_memory(
        48 * count * total, f"{count:,} rows with {total:,} features", "name some columns in `ignore`"
    )


def _varies(values: np.ndarray) -> np.ndarray:
    return np.ptp(values, axis=0) > 1e-14 * abs(values).max(0)


def _standard(values: np.ndarray) -> np.ndarray:
    """Mean 0 and sd 1 in each column; 0 in a constant one."""
    varies = _varies(values)
    scaled = (values - values.mean(0)) / np.where(varies, np.ptp(values, axis=0), np.inf)
    return scaled / np.where(varies, scaled.std(0), 1.0)
