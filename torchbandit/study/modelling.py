"""Fit a study's model. This is the only part of a study that knows which model that is."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from torchbandit.models.kernel.dispersion import dispersion
from torchbandit.models.kernel.fit import fit
from torchbandit.models.posterior import Posterior
from torchbandit.models.totals import Totals
from torchbandit.study.censoring import Readings, readings
from torchbandit.study.ledger.blocks import Blocks, blocks_of
from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.oddities import blanks, possible, tamed, two_outcomes, wild
from torchbandit.tables.columns import Features

# A rate's log odds are about normal from this many expected successes, and as many failures.
_FEWEST_EXPECTED = 3
# A candidate's variance is pooled with that of all, as if that had these degrees of freedom.
_POOLED_DEGREES = 10
# From so many failures on, candidates are avoided whose chance of a result is this share of the highest.
_FEWEST_FAILURES, _RISKY = 3, 0.75
_ONE_SD = 0.6827


@dataclass(frozen=True)
class Fitted:
    """The `posterior` of one run, where more is better, from the rows `used`. Some were `wild`."""

    posterior: Posterior
    features: Features
    arms: torch.Tensor
    used: np.ndarray
    wild: np.ndarray
    blocks: Blocks
    dispersion: float


def fitted(facts: Facts) -> Fitted:
    features, is_wild, sign = facts.candidates.features(), wild(facts), facts.settings.sign
    values = features.values if features.names else np.ones((len(features.values), 1))
    arms, rows = torch.from_numpy(np.ascontiguousarray(values)), tamed(facts, is_wild)
    read = readings(facts, rows)
    blocks, outcomes = blocks_of(read.rows, facts), two_outcomes(facts, rows)
    excess = _dispersion(facts, read.rows, blocks.of)
    # A blank is steadier than the candidates, and would make their noise and the shifts look small.
    quiet = torch.from_numpy(blanks(facts, rows) & (outcomes is None))

    def signed(pair: tuple[float, float]) -> tuple[float, float]:
        return pair if sign > 0 else (-pair[1], -pair[0])

    def totals(rows: np.ndarray) -> Totals:
        found = gains(facts, rows)
        return replace(found, scatter=found.scatter * ~quiet, degrees=found.degrees * ~quiet)[None]

    def fit_to(read: Readings, of: np.ndarray) -> Posterior:
        vagueness, places = (
            np.bincount(read.vague, read.variances, len(arms)),
            pd.Series(of).groupby(of).indices,
        )
        return fit(
            arms[None],
            (totals(read.rows[places.get(block, slice(0))]) for block in range(max(1, len(blocks.names)))),
            columns=_columns(features),
            bounds=signed(possible(facts)),
            outcomes=outcomes and signed(outcomes),
            dispersion=excess,
            apart=torch.from_numpy(facts.candidates.is_reference),
            vagueness=torch.from_numpy(vagueness) if vagueness.any() else None,
        )

    posterior = fit_to(read, of := _in_last_block(read.rows, blocks.of, quiet.numpy()))
    if (moving := _moving(read.rows, blocks.of, quiet.numpy(), posterior)).any():
        posterior = fit_to(read, of := _in_last_block(read.rows, blocks.of, quiet.numpy() & ~moving))
    if len(read.vague) and posterior.identified:
        low, high = posterior.as_given(posterior.interval(_ONE_SD).transpose(0, 1))[0].numpy()[:, read.vague]
        noise = float(posterior.unit * posterior.noise_scale())
        spreads = np.maximum((high - low) / 2, 1e-6 * float(posterior.unit))
        if better := read.revised(sign * (low + high) / 2, spreads**2, noise**2):
            read, posterior = better, fit_to(better, of)
    return Fitted(
        posterior,
        features,
        arms,
        used=read.rows,
        wild=facts.observed[is_wild],
        blocks=blocks,
        dispersion=excess,
    )


def _in_last_block(rows: np.ndarray, of: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    """The blocks `of` the `rows`, with all results of the `pooled` candidates `[K]` in their last one."""
    if not pooled.any():
        return of
    last = pd.Series(of).groupby(rows["candidate"]).transform("max").to_numpy()
    return np.where(pooled[rows["candidate"]], last, of)


def _moving(rows: np.ndarray, of: np.ndarray, among: np.ndarray, posterior: Posterior) -> np.ndarray:
    """Those `among` some candidates `[K]` that differ from block to block by at least the others' noise."""
    moving, noise = np.zeros_like(among), float(posterior.unit * posterior.noise_scale())
    for candidate in np.flatnonzero(among):
        own = rows["candidate"] == candidate
        counts, sums = (np.bincount(of[own], rows["count"][own] * part) for part in (1, rows["mean"][own]))
        counts, means = counts[counts > 0], sums[counts > 0] / counts[counts > 0]
        if len(counts) > 1:
            scatter = counts @ (means - np.average(means, weights=counts)) ** 2
            moving[candidate] = scatter > (len(counts) - 1) * noise**2 or not posterior.identified
    return moving


def likely_to_fail(facts: Facts, model: Fitted) -> np.ndarray:
    """The candidates `[K]` without a result that are like those whose trials failed."""
    trials, results = facts.per_candidate(facts.current), facts.per_candidate(facts.observed)
    if (trials - results).sum() < _FEWEST_FAILURES or not results.any() or not model.features.names:
        return np.zeros(len(trials), bool)
    totals = Totals.of(trials, results)[None]
    chances = (
        fit(model.arms[None], [totals], columns=_columns(model.features), outcomes=(0, 1)).means()[0].numpy()
    )
    return (results == 0) & (chances < _RISKY * chances.max())


def _columns(features: Features) -> torch.Tensor:
    return torch.from_numpy(pd.factorize(np.array(features.columns or [""], object))[0])


def gains(facts: Facts, rows: np.ndarray, origin: float = 0.0, unit: float = 1.0) -> Totals:
    """The totals of some observed `rows`, signed so that more is better."""
    counts, means, scatter, degrees = facts.totals(rows)
    return Totals.of(
        counts, facts.settings.sign * counts * (means - origin) / unit, scatter / unit**2, degrees
    )


def _dispersion(facts: Facts, rows: np.ndarray, blocks: np.ndarray) -> float:
    which, count, values = rows["candidate"], rows["count"], rows["mean"]
    if not (count > 1).any():
        return 1.0
    if facts.binary:
        rates = facts.totals(rows)[1][which]
        usable = count * np.minimum(rates, 1 - rates) >= _FEWEST_EXPECTED
        hits, misses = count * values + 0.5, count * (1 - values) + 0.5
        values, variances = np.log(hits / misses), 1 / hits + 1 / misses
    else:
        usable = (count > 1) & (rows["sd"] > 0)
        degrees = (count - 1.0) * usable
        squares = degrees * np.nan_to_num(rows["sd"]) ** 2
        pooled = _POOLED_DEGREES * squares.sum() / max(1, degrees.sum())
        variances = (np.bincount(which, squares) + pooled) / (np.bincount(which, degrees) + _POOLED_DEGREES)
        variances = variances[which] / count
    # Rounded, or else the units of the rewards would show in the last digits.
    return round(
        dispersion(*(torch.from_numpy(part[usable]) for part in (which, blocks, values, variances))), 4
    )
