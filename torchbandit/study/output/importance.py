"""Which columns, and pairs of columns, the estimates depend on: an analysis of their variance."""

from itertools import combinations

import numpy as np
import pandas as pd

from torchbandit.study.ledger.candidates import Candidates
from torchbandit.tables.columns import Features

_MOST_CANDIDATES, _MOST_PAIRED, _PASSES = 20_000, 8, 6
# Numbers with more values than this are cut into bins.
_MOST_LEVELS, _BINS = 12, 6


def importance(candidates: Candidates, features: Features, estimates: np.ndarray) -> pd.Series:
    """The share of the variance of `estimates` `[K]` by column, and by "a x b" beyond what each does alone.

    Largest first. What so many groups would explain of mere noise is taken off.
    """
    some = np.random.default_rng(0).permutation(np.flatnonzero(~candidates.is_reference))[:_MOST_CANDIDATES]
    left, total = estimates[some] - estimates[some].mean(), estimates[some].var() * len(some)
    groups = {
        name: codes for name, codes in _groups(candidates, features, estimates, some).items() if codes.any()
    }
    if not total or not groups:
        return pd.Series(dtype=float)
    parts = {name: np.zeros(len(some)) for name in groups}
    for step in range(_PASSES):
        for name, codes in groups.items():
            # Short steps at first, so that columns which go together share what they explain.
            change = _group_means(codes, left) * (step + 1) / _PASSES
            parts[name], left = parts[name] + change, left - change

    def share(codes: np.ndarray, part: np.ndarray, rest: np.ndarray) -> float:
        by_chance = codes.max() * (rest @ rest) / max(1, len(some) - codes.max() - 1)
        return max(0.0, part @ part - by_chance) / total

    shares = {name: share(groups[name], part, left) for name, part in parts.items()}
    for first, second in combinations(sorted(shares, key=shares.__getitem__)[::-1][:_MOST_PAIRED], 2):
        codes = pd.factorize(groups[first] * len(some) + groups[second])[0]
        if 2 * (codes.max() + 1) <= len(some) or len(groups) == 2:
            part = _group_means(codes, left)
            shares[f"{first} \u00d7 {second}"] = share(codes, part, left - part)
    return pd.Series(shares).sort_values(ascending=False, kind="stable")


def _groups(
    candidates: Candidates, features: Features, estimates: np.ndarray, some: np.ndarray
) -> dict[str, np.ndarray]:
    """For each column in use, a number from 0 for each of `some` candidates, the same for similar values."""
    groups = {}
    for column in (column for column in candidates.columns if column.role != "ignored"):
        values = candidates.values[column.name][some]
        if column.role == "text":
            # Texts are alike here if their meanings predict alike.
            meanings = features.values[some][:, np.array(features.columns, object) == column.name]
            meanings = meanings - meanings.mean(0)
            values = meanings @ np.linalg.lstsq(meanings, estimates[some], rcond=None)[0]
        if column.role != "category" and len(np.unique(values)) > _MOST_LEVELS:
            values = np.ceil(pd.Series(values).rank(pct=True).to_numpy() * _BINS)
        groups[column.name] = pd.factorize(values, use_na_sentinel=False)[0]
    return groups


def _group_means(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (np.bincount(codes, values) / np.bincount(codes))[codes]
