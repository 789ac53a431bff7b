"""Counts of successes. Each cell's binomial likelihood is replaced by the Gaussian that fits it best."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbandit.models.kernel import scales
from torchbandit.models.kernel.cells import Cells
from torchbandit.models.kernel.covariance import Inputs
from torchbandit.models.kernel.evidence import reduced
from torchbandit.models.kernel.likelihood import Likelihood
from torchbandit.models.kernel.links import Logistic
from torchbandit.models.kernel.mixture import Mixture

# The widest prior spread of the log odds, and the error beyond which a cell's own are too rough a reading.
WIDEST_ODDS, ROUGH_ODDS = 1.3, 0.25
# Rounds of fitting the scales; the passes in each that improve the readings, and how far each one goes.
ROUNDS, PASSES, DAMPING = 2, 3, 0.8


@dataclass
class _Readings:
    """Of each cell's value, `[N]` each."""

    values: Tensor
    precisions: Tensor


def read(inputs: Inputs, cells: Cells, successes: Tensor, trials: Tensor) -> tuple[Likelihood, Logistic]:
    """From the `successes` in each cell's `trials`, `[N]` each."""
    overall = float((successes.sum() + 0.5) / (trials.sum() + 1))
    # Half a success more; but no success in a few trials is no sign of a high rate.
    hits, misses = (
        count + torch.where(count > 0, 0.5, (trials * share / 2).clamp_max(0.5))
        for count, share in ((successes, overall), (trials - successes, 1 - overall))
    )
    origin, variances = math.log(overall / (1 - overall)), 1 / hits + 1 / misses
    odds = (hits / misses).log() - origin
    link = Logistic(origin, min(WIDEST_ODDS, math.sqrt(odds.square().mean() + variances.log().mean().exp())))

    def likelihood(readings: _Readings) -> Likelihood:
        return Likelihood(inputs, reduced(cells, readings.values, readings.precisions, 0.0, 0.0), fixed=True)

    readings, rough = _Readings(odds / link.unit, link.unit**2 / variances), variances > ROUGH_ODDS**2
    # Rough cells sway the scales only as far as they hold the evidence.
    for _ in range(ROUNDS if 5 * (rough / variances).sum() > (1 / variances).sum() else int(rough.any())):
        logs = scales.sample(likelihood(readings), cells.typical_count, 1)
        for _ in range(PASSES):
            readings = _improved(
                readings, Mixture(likelihood(readings), logs), cells, link, successes, trials
            )
    return likelihood(readings), link


def _improved(
    old: _Readings, mixture: Mixture, cells: Cells, link: Logistic, successes: Tensor, trials: Tensor
) -> _Readings:
    """A step of variational inference. Newton's would overshoot, so each cell first finds its own balance."""
    rows = (mixture.rows(cells.tried[part]) for part in mixture.parts(len(cells.tried)))
    centres, variances = torch.cat([torch.cat([part.means, part.variances]) for part in rows], -1)[
        :, cells.arm
    ]
    centres, variances = centres + mixture.offsets()[0][0, cells.batch], variances.minimum(1 / old.precisions)
    # What all other cells and the prior say of this one: a slope at its centre, and a precision.
    slope, others = (
        old.precisions * (centres - old.values),
        (1 / variances - old.precisions).maximum(0.1 / variances),
    )
    low, high, widths = centres - 4 / link.unit, centres + 4 / link.unit, variances.sqrt()
    for _ in range(14):
        middle = (low + high) / 2
        rates, slopes = link.line(middle, widths)
        pull = link.unit * (successes - trials * rates)
        rises = pull + slope > others * (middle - centres)
        low, high = middle.where(rises, low), high.where(rises, middle)
    curvatures = trials * link.unit * slopes
    precisions = old.precisions.lerp(curvatures, DAMPING)
    return _Readings(
        (old.precisions * old.values).lerp(curvatures * middle + pull, DAMPING) / precisions, precisions
    )
