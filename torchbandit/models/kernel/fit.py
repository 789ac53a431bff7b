"""Fit the kernel model: put results into standard units, read them as Gaussian, and sample the scales."""

import math
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from torchbandit.models.kernel import rates, scales
from torchbandit.models.kernel.cells import Cells, cells_of_each_run, variance_ratios
from torchbandit.models.kernel.covariance import Inputs
from torchbandit.models.kernel.evidence import reduced
from torchbandit.models.kernel.likelihood import Likelihood
from torchbandit.models.kernel.mixture import MOST_ANCHORS, Mixture
from torchbandit.models.kernel.posterior import KernelPosterior, Run
from torchbandit.models.standard import snap
from torchbandit.models.totals import Totals

# Sets of scales times arms times regressors, which bounds the time of a pass over all arms.
PASS_WORK, MOST_SETS = 6 * 10**6, 48
# Rewards free of noise count as having this much, relative to the spread of the means.
LEAST_NOISE = 1e-3
# Fewer arms cannot show how rewards level off.
FEWEST_TO_WARP = 16


@torch.inference_mode(False)
@torch.enable_grad()
def fit(
    arms: Tensor,
    batches: Iterable[Totals],
    *,
    columns: Tensor | None = None,
    bounds: tuple[float, float] = (-math.inf, math.inf),
    failure: float | None = None,
    dispersion: float = 1.0,
) -> KernelPosterior:
    """A `Model`.

    Args:
        columns: a number for each feature `[d]`. Features of one number share a relevance.
        bounds: what a mean reward cannot leave.
        failure: if given, every reward is either this or 1 more.
        dispersion: how many times the variance of single rewards understates that of their totals.
    """
    runs, inputs = [], None
    for own, cells in zip(arms, cells_of_each_run(batches, len(arms)), strict=True):
        inputs = Inputs.of(own, columns) if inputs is None or arms.stride(0) else inputs
        if failure is None or not len(cells.arm):
            runs.append(_fit_values(inputs, cells, bounds, dispersion))
        else:
            runs.append(_fit_rates(inputs, cells, bounds, dispersion, failure))
    return KernelPosterior(runs)


def _fit_values(inputs: Inputs, cells: Cells, bounds: tuple[float, float], dispersion: float) -> Run:
    typical, degrees = cells.typical_count, float(cells.degrees.sum())
    origin = float(cells.means.sum()) / max(1, len(cells.means))
    between = float((cells.means - origin).square().sum()) / max(1, len(cells.means))
    unit = math.sqrt(between + dispersion * float(cells.scatter.sum()) / max(1, degrees) / typical)
    varied = unit > 64 * torch.finfo(cells.means.dtype).eps * abs(origin)
    unit = unit if varied else 1.0
    # The noise scale is that of a typical cell's mean.
    spreads = snap((cells.scatter / cells.degrees.clamp_min(1) / typical).sqrt() / unit)
    cells = replace(
        cells, means=snap((cells.means - origin) / unit), scatter=spreads.square() * cells.degrees
    )
    ratios = variance_ratios(cells)
    precisions = cells.counts / typical / ratios[cells.arm] / dispersion
    evidence = reduced(
        cells, cells.means, precisions, float((cells.scatter / ratios[cells.arm]).sum()), degrees
    )
    can_warp = inputs.columns and varied and len(cells.tried) >= FEWEST_TO_WARP and evidence.means.std() > 0.1
    ends = (float(evidence.means.min()), float(evidence.means.max())) if can_warp else None
    likelihood = Likelihood(inputs, evidence, least=_least_noise(cells), ends=ends)
    logs = scales.sample(likelihood, typical, _sets(inputs, cells))
    variances = ratios.new_ones(len(inputs.features)).index_copy_(0, cells.tried, ratios)
    low, high = snap((ratios.new_tensor(bounds) - origin) / unit).tolist()
    return Run(
        Mixture(likelihood, logs),
        likelihood.link(logs),
        low=low,
        high=high,
        reference=cells.reference,
        origin=origin,
        unit=unit,
        identified=varied and degrees + len(cells.means) >= 3,
        noise=(likelihood.noise(logs)[:, 0] * typical).sqrt(),
        precisions=1 / (variances * dispersion),
    )


def _least_noise(cells: Cells) -> float:
    """Repeats that agree exactly may be rounded, so the next might differ by a step between the values."""
    values, repeats = cells.means.unique(), float(cells.degrees.sum()) + len(cells.arm) - len(cells.tried)
    least = LEAST_NOISE / math.sqrt(cells.typical_count)
    if not repeats or len(values) < 2:
        return least
    means = cells.per_arm(cells.means) / cells.per_arm(torch.ones_like(cells.means))
    if cells.scatter.any() or (cells.means - means[cells.arm]).abs().amax() > 1e-8:
        return least * 1e-3
    # The more values there are, the less likely it is that they are all the steps.
    step = float(values.diff().min()) / (len(values) - 1)
    return max(least, step / math.sqrt(2 * repeats * cells.typical_count))


def _fit_rates(
    inputs: Inputs, cells: Cells, bounds: tuple[float, float], dispersion: float, failure: float
) -> Run:
    trials = cells.counts / dispersion
    successes = (cells.means - failure).clamp(0, 1) * trials
    likelihood, link = rates.read(inputs, cells, successes, trials)
    logs = scales.sample(likelihood, cells.typical_count, _sets(inputs, cells))
    mixture, overall = Mixture(likelihood, logs), 1 / (1 + math.exp(-link.origin))
    expected = link.line(*mixture.marginals)[0].mean(0)
    variances, typical = (expected * (1 - expected)).clamp_min(1e-15), overall * (1 - overall)
    return Run(
        mixture,
        link,
        low=bounds[0] - failure,
        high=bounds[1] - failure,
        reference=cells.reference,
        origin=failure,
        unit=1.0,
        identified=bool(successes.any() and (successes < trials).any() and cells.counts.sum() >= 3),
        noise=logs.new_full((len(logs),), math.sqrt(typical)),
        precisions=typical / (variances * dispersion),
    )


def _sets(inputs: Inputs, cells: Cells) -> int:
    regressors = 8 + inputs.features.shape[-1] + min(len(cells.tried), MOST_ANCHORS) * bool(inputs.columns)
    # Where few arms make a pass cheap, their joint covariances set the cost.
    return max(
        3, min(MOST_SETS, PASS_WORK // (len(inputs.features) * regressors), 2400 // len(inputs.features) + 8)
    )
