"""Fit the kernel model: put results into standard units, read them as Gaussian, and sample the scales."""

import math
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from torchbandit.models.kernel import rates, scales, values
from torchbandit.models.kernel.cells import Cells, cells_of_each_run, variance_ratios
from torchbandit.models.kernel.covariance import Inputs
from torchbandit.models.kernel.likelihood import Likelihood
from torchbandit.models.kernel.mixture import MOST_ANCHORS, Mixture
from torchbandit.models.kernel.posterior import KernelPosterior, Run
from torchbandit.models.posterior import Shifts
from torchbandit.models.standard import snap
from torchbandit.models.totals import Totals

# Sets of scales times arms times regressors, which bounds the time of a pass over all arms.
PASS_WORK, JOINT_WORK, MOST_SETS = 6 * 10**6, 2400, 48
# Batches get gains too once one of them is off by this many standard errors.
SHIFTED = 2.5


@torch.inference_mode(False)
@torch.enable_grad()
def fit(
    arms: Tensor,
    batches: Iterable[Totals],
    *,
    columns: Tensor | None = None,
    bounds: tuple[float, float] = (-math.inf, math.inf),
    outcomes: tuple[float, float] | None = None,
    dispersion: float = 1.0,
    apart: Tensor | None = None,
    vagueness: Tensor | None = None,
) -> KernelPosterior:
    """A `Model`.

    Args:
        columns: a number for each feature `[d]`. Features of one number share a relevance.
        bounds: what a mean reward cannot leave.
        outcomes: the lower and the higher value, if every reward is one of two.
        dispersion: how many times the variance of single rewards understates that of their totals.
        apart: the arms `[K]` that are like no other, such as a blank. They tell only of the batches.
        vagueness: a variance `[K]` by which an arm's results are off however many they are, as a limit is.
    """
    runs, inputs = [], None
    for own, cells in zip(arms, cells_of_each_run(batches, len(arms)), strict=True):
        inputs = Inputs.of(own, columns, apart) if inputs is None or arms.stride(0) else inputs
        if outcomes is None or not len(cells.arm):
            runs.append(_fit_values(inputs, cells, bounds, dispersion, vagueness))
        else:
            runs.append(_fit_rates(inputs, cells, bounds, dispersion, outcomes))
    return KernelPosterior(runs)


def _fit_values(
    inputs: Inputs, cells: Cells, bounds: tuple[float, float], dispersion: float, vagueness: Tensor | None
) -> Run:
    cells, origin, unit = values.in_standard_units(cells, dispersion)
    ratios = cells.means.new_ones(len(inputs.features)).index_copy_(0, cells.tried, variance_ratios(cells))
    vagueness = None if vagueness is None else snap(vagueness.sqrt() / (unit or 1)).square()

    def mixture_of(cells: Cells) -> Mixture:
        return _mixture(replace(values.read(inputs, cells, ratios, dispersion), vagueness=vagueness), cells)

    mixture = mixture_of(cells)
    offsets, errors = mixture.offsets()
    if mixture.likelihood.ends and (offsets.mean(0).abs() > SHIFTED * errors.mean(0)).any():
        mended = values.without_gains(inputs, cells, ratios, dispersion)
        cells, mixture = mended, mixture if mended is cells else mixture_of(mended)
    low, high = snap((ratios.new_tensor(bounds) - origin) / (unit or 1)).tolist()
    return Run(
        mixture,
        mixture.likelihood.link(mixture.logs),
        low=low,
        high=high,
        shifts=_shifts(cells, offsets, offsets / errors),
        origin=origin,
        unit=unit or 1.0,
        identified=unit is not None and float(cells.degrees.sum()) + len(cells.means) >= 3,
        noise=(mixture.likelihood.noise(mixture.logs)[:, 0] * cells.typical_count).sqrt(),
        # One more result beyond the same limit would tell nothing.
        precisions=1 / (ratios * dispersion) * (1 if vagueness is None else 1 - 0.999 * (vagueness > 0)),
    )


def _fit_rates(
    inputs: Inputs,
    cells: Cells,
    bounds: tuple[float, float],
    dispersion: float,
    outcomes: tuple[float, float],
) -> Run:
    origin, unit, trials = outcomes[0], outcomes[1] - outcomes[0], cells.counts / dispersion
    successes = ((cells.means - origin) / unit * cells.counts).round() / dispersion
    low, high = snap((trials.new_tensor(bounds) - origin) / unit).tolist()
    likelihood, link = rates.read(inputs, cells, successes, trials)
    mixture, overall = _mixture(likelihood, cells), 1 / (1 + math.exp(-link.origin))
    expected = link.line(*mixture.marginals)[0].mean(0)
    variances, typical = (expected * (1 - expected)).clamp_min(1e-15), overall * (1 - overall)
    leader, (offsets, errors) = mixture.marginals[0][:, expected.argmax(), None], mixture.offsets()
    return Run(
        mixture,
        link,
        low=low,
        high=high,
        shifts=_shifts(cells, link.rewards(leader + offsets) - link.rewards(leader), offsets / errors),
        origin=origin,
        unit=unit,
        identified=bool(successes.any() and (successes < trials).any() and cells.counts.sum() >= 3),
        noise=torch.full_like(leader[:, 0], math.sqrt(typical)),
        precisions=typical / (variances * dispersion),
    )


def _mixture(likelihood: Likelihood, cells: Cells) -> Mixture:
    (num_arms, dim), anchors = likelihood.inputs.features.shape, min(len(cells.tried), MOST_ANCHORS)
    regressors = 8 + dim + anchors * bool(dim)
    # Where few arms make a pass cheap, their joint covariances set the cost.
    sets = max(3, min(MOST_SETS, PASS_WORK // (num_arms * regressors), 8 + JOINT_WORK // num_arms))
    return Mixture(likelihood, scales.sample(likelihood, cells.typical_count, sets))


def _shifts(cells: Cells, sizes: Tensor, scores: Tensor) -> Shifts:
    """From each batch's shift, and that over its standard error, `[J, B]` each."""
    reference = torch.tensor(cells.reference, device=sizes.device)
    return Shifts(reference, sizes.mean(0), torch.special.ndtr(scores.nan_to_num(0)).mean(0))
