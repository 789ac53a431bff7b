"""Notes on columns whose effects no experiment on these rows can find, or tell apart."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchbandit.tables.columns import Column, encode, require_room
from torchbandit.tables.mixtures import Mixture, find_mixtures

_SAMPLE = 5_000
# Two columns that agree this well differ by rounding, as whole degrees Celsius and Fahrenheit do.
_SAME = 0.9999
_MOST_NOTES = 5


def overlaps(columns: Sequence[Column], values: Mapping[str, np.ndarray], count: int) -> list[str]:
    """Notes on constant columns, mixtures, and columns that follow from others."""
    require_room([column for column in columns if column.role != "ignored"], values, count)
    used = {c.name: replace(c, quadratic=False) for c in columns if c.role in ("number", "category")}
    constant = [name for name in used if _is_constant(values[name])] if count > 1 else []
    notes = []
    if constant:
        verb, effect = ("is", "its effect") if len(constant) == 1 else ("are", "their effects")
        notes.append(f"{_listed(constant)} {verb} constant, so {effect} cannot be found.")
    mixtures = find_mixtures(values)
    notes += map(mixture_note, mixtures)
    # One part of a mixture follows from the others, which its own note says.
    explained = {*constant, *(mixture.names[-1] for mixture in mixtures)}
    rest = [column for name, column in used.items() if name not in explained]
    if len(rest) > 1 and count > 2:
        some = np.random.default_rng(0).choice(count, min(count, _SAMPLE), replace=False)
        groups = _tied_groups(rest, {column.name: values[column.name][some] for column in rest}, len(some))
        if groups and count > _SAMPLE:
            tied = [used[name] for name in used if any(name in group for group in groups)]
            groups = _tied_groups(tied, {column.name: values[column.name] for column in tied}, count)
        for group in groups[:_MOST_NOTES]:
            effects = "their effects" if len(group) == 2 else "some of their effects"
            notes.append(f"{_listed(group)} vary together, so {effects} cannot be told apart.")
    return notes


def mixture_note(mixture: Mixture) -> str:
    rounding = " up to rounding" if mixture.rounded else ""
    return (
        f"{_listed(mixture.names)} sum to {mixture.total:g}{rounding}, so they are taken as a mixture: "
        "only the effect of trading one for another can be found."
    )


def _is_constant(values: np.ndarray) -> bool:
    known = values if values.dtype == object else values[~np.isnan(values)]
    return bool((known == known[:1]).all())


def _tied_groups(columns: Sequence[Column], values: Mapping[str, np.ndarray], count: int) -> list[list[str]]:
    """Sets of columns among whose features there is a linear relation."""
    blocks = [encode([column], {column.name: values[column.name]}, count).values for column in columns]
    # A category's last level follows from its others. If all rows differ, it explains anything.
    blocks = [
        block if column.role == "number" else block[:, : (block.shape[1] - 1) * (block.shape[1] < count)]
        for column, block in zip(columns, blocks, strict=True)
    ]
    owners = np.repeat(np.arange(len(columns)), [block.shape[1] for block in blocks])
    features = np.column_stack(blocks)
    features -= features.mean(0)
    features /= np.linalg.norm(features, axis=0).clip(1e-300)
    correlations = features.T @ features
    tied = abs(correlations) > _SAME
    variances, directions = np.linalg.eigh(correlations)
    # With as many independent features as the rows allow, any further one is tied to all of them.
    if (variances > 1e-10).sum() < count - 1:
        relations = directions[:, variances <= 1e-10]
        tied |= abs(relations @ relations.T) > 1e-6
    group = np.arange(len(columns))
    for feature in np.flatnonzero(tied.sum(1) > 1):
        group[np.isin(group, group[owners[tied[feature]]])] = group[owners[feature]]
    members = (
        [columns[i].name for i in np.flatnonzero(group == one).tolist()] for one in dict.fromkeys(group)
    )
    return [names for names in members if len(names) > 1]


def _listed(names: Sequence[str]) -> str:
    if len(names) > 8:
        return f"{', '.join(names[:6])} and {len(names) - 6:,} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
