"""Results of any value: their standard units, their noise, and plates that read a share too low or high."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchbandit._random import make_generator
from torchbandit.models.kernel import scales
from torchbandit.models.kernel.cells import Cells
from torchbandit.models.kernel.covariance import SHIFT, Inputs
from torchbandit.models.kernel.evidence import Evidence, reduced
from torchbandit.models.kernel.likelihood import Likelihood
from torchbandit.models.kernel.sampling import mode_of
from torchbandit.models.standard import snap

# Rewards free of noise count as having this much, relative to the spread of the means.
LEAST_NOISE = 1e-3
# Fewer arms cannot show how rewards level off.
FEWEST_TO_WARP = 16
# The prior width of the logarithm of a batch's gain, and its bound: far off, a warp makes any gain probable.
GAIN_WIDTH, LARGEST_GAIN = 0.15, 0.7
# Gains are used if they make the results this much more probable than offsets alone do, in logarithms.
GAIN_EVIDENCE = 3.0
# The logarithm of the offsets' size, once a shift is evident.
EVIDENT_SHIFT = -1.0


def in_standard_units(cells: Cells, dispersion: float) -> tuple[Cells, float, float | None]:
    """The cells, with the scatter of a typical cell's mean; their origin; and their unit, if they vary."""
    typical, count = cells.typical_count, max(1, len(cells.means))
    origin = float(cells.means.sum()) / count
    within = dispersion * float(cells.scatter.sum() / cells.degrees.sum().clamp_min(1)) / typical
    spread = math.sqrt(float((cells.means - origin).square().sum()) / count + within)
    unit = spread if spread > 64 * torch.finfo(cells.means.dtype).eps * abs(origin) else None
    spreads = snap((cells.scatter / cells.degrees.clamp_min(1) / typical).sqrt() / (unit or 1))
    means = snap((cells.means - origin) / (unit or 1))
    return replace(cells, means=means, scatter=spreads.square() * cells.degrees), origin, unit


def read(inputs: Inputs, cells: Cells, ratios: Tensor, dispersion: float) -> Likelihood:
    """For `cells` in standard units, and every arm's variance `ratios` `[K]`."""
    ratios = ratios[cells.tried][cells.arm]
    precisions = cells.counts / cells.typical_count / ratios / dispersion
    evidence = reduced(
        cells, cells.means, precisions, (cells.scatter / ratios).sum(), float(cells.degrees.sum())
    )
    means = evidence.means.detach()
    can_warp = inputs.columns and len(means) >= FEWEST_TO_WARP and means.std() > 0.1
    ends = (float(means.min()), float(means.max())) if can_warp else None
    return Likelihood(inputs, evidence, least=_least_noise(cells, evidence), ends=ends)


def without_gains(inputs: Inputs, cells: Cells, ratios: Tensor, dispersion: float) -> Cells:
    """`cells` as the reference batch would have read them, by the most probable gain of each batch.

    An offset cannot mend a plate that reads 20% low: its best wells lose much, and its worst nothing. But
    gains are taken as known, so where offsets do as well, `cells` come back as they are.
    """
    lowest, reference = cells.means.min(), cells.reference

    def undone(cells: Cells, gains: Tensor) -> Cells:
        factors = (gains[reference] - gains[cells.batch]).exp()
        return replace(
            cells, means=lowest + (cells.means - lowest) * factors, scatter=cells.scatter * factors.square()
        )

    generator = make_generator(0, "gains", device=lowest.device)
    some = cells.of(
        torch.randperm(len(cells.tried), generator=generator, device=lowest.device)[: scales.MOST_ARMS]
    )
    kind = scales.kinds(read(inputs, some, ratios, dispersion), some.typical_count)[0]
    # The batches are known to differ. Offsets must be cheap too, or gains would stand in for them.
    centres = kind.centres.clone()
    centres[SHIFT] = centres[SHIFT].clamp_min(EVIDENT_SHIFT)
    kind = replace(kind, centres=centres)

    def cost(places: Tensor) -> Tensor:
        gains = _gains(places[0, -cells.batches :])
        evidence = read(inputs, undone(some, gains), ratios, dispersion).evidence
        stretch = (1 + some.degrees) @ (gains[some.batch] - gains[reference])
        # What the likelihood leaves out as constant, but now depends on the gains.
        within = evidence.degrees * evidence.variance.clamp_min(kind.likelihood.least**2).log() / 2
        fit = kind.cost(places[:, : -cells.batches], replace(kind.likelihood, evidence=evidence))
        return fit + stretch + within + places[0, -cells.batches :].square().sum() / 2

    no_gains = lowest.new_zeros(1, cells.batches)
    start, plain = mode_of(
        lambda places: cost(torch.cat([places, no_gains], -1)), torch.zeros_like(centres[None])
    )
    mode, least = mode_of(cost, torch.cat([start, no_gains], -1))
    if plain - least < GAIN_EVIDENCE:
        return cells
    return undone(cells, _gains(mode[0, -cells.batches :]))


def _gains(places: Tensor) -> Tensor:
    return LARGEST_GAIN * (GAIN_WIDTH / LARGEST_GAIN * places).tanh()


def _least_noise(cells: Cells, evidence: Evidence) -> float:
    """Repeats that agree exactly may be rounded, so the next might differ by a step between the values."""
    values, least = cells.means.detach().unique(), LEAST_NOISE / math.sqrt(cells.typical_count)
    repeats = float(cells.degrees.sum()) + len(cells.arm) - len(cells.tried)
    if not repeats or len(values) < 2:
        return least
    if evidence.variance > 1e-16 or (not evidence.degrees and evidence.offsets.abs().amax() > 1e-8):
        return least * 1e-3
    step = float(values.diff().min())
    if cells.typical_count > 1 and not cells.degrees.any():
        return max(least, step / math.sqrt(2 * repeats))
    # The more values there are, the less likely it is that they are all the steps.
    return max(least, step / (len(values) - 1) / math.sqrt(2 * repeats * cells.typical_count))
