"""One run's results, as a cell for each arm in each batch, and what the cells say of the noise."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbandit.models.totals import Totals

# The prior chance that arms differ in spread at all.
SPREADS_DIFFER = 0.1
# So many results that all tie, as when nobody buys, halve the variance that is expected of their arm.
TELLING_TIES = 200


@dataclass
class Cells:
    """N cells of the `tried` arms `[n]`. `arm` `[N]` indexes those, `batch` `[N]` all `batches`."""

    tried: Tensor
    batches: int
    arm: Tensor
    batch: Tensor
    counts: Tensor
    means: Tensor
    scatter: Tensor
    degrees: Tensor

    def per_arm(self, values: Tensor) -> Tensor:
        """Sums `[n, ...]` of `values` `[N, ...]`."""
        return values.new_zeros(len(self.tried), *values.shape[1:]).index_add_(0, self.arm, values)

    def of(self, rows: Tensor) -> "Cells":
        """The cells of some `rows` of `tried`."""
        kept = torch.isin(self.arm, rows)
        rows, arm = self.arm[kept].unique(return_inverse=True)
        parts = {
            name: getattr(self, name)[kept] for name in ("batch", "counts", "means", "scatter", "degrees")
        }
        return Cells(self.tried[rows], self.batches, arm, **parts)

    @property
    def typical_count(self) -> float:
        return float(self.counts.log().mean().exp()) if len(self.counts) else 1.0

    @property
    def reference(self) -> int:
        """The batch in whose terms estimates are: the latest one that is not much smaller than the others."""
        if not len(self.arm):
            return 0
        zeros = self.counts.new_zeros(self.batches)
        sizes = zeros.index_add(0, self.batch, self.counts)
        # One value throughout, such as no success at all, is an outage rather than a yardstick.
        means = self.means.detach()
        lowest = zeros.scatter_reduce(0, self.batch, means, "amin", include_self=False)
        is_alive = zeros.index_add(0, self.batch, means - lowest[self.batch] + self.scatter.detach()) > 0
        sizes = sizes * is_alive if is_alive.any() else sizes
        return int((4 * sizes >= sizes[sizes > 0].median()).nonzero()[-1])


def cells_of_each_run(batches: Iterable[Totals], runs: int) -> list[Cells]:
    """From each batch's totals `[runs, K]`, of which only one is held at a time."""
    parts = []
    for number, totals in enumerate(batches):
        of_run, arm = totals.counts.nonzero().unbind(-1)
        some = totals[of_run, arm]
        figures = torch.stack(
            [some.counts.to(some.sums), some.means, some.scatter, some.degrees.to(some.sums)]
        )
        parts.append((torch.stack([of_run, arm, torch.full_like(arm, number)]), figures))
    places, figures = (torch.cat(part, -1) for part in zip(*parts, strict=True))
    found = []
    for run in range(runs):
        (_, arm, batch), (counts, means, scatter, degrees) = (
            places[:, places[0] == run],
            figures[:, places[0] == run],
        )
        tried, arm = arm.unique(return_inverse=True)
        found.append(
            Cells(tried, len(parts), arm, batch, counts=counts, means=means, scatter=scatter, degrees=degrees)
        )
    return found


def variance_ratios(cells: Cells) -> Tensor:
    """Each tried arm's noise variance over the pooled one, `[n]`: 1, unless the arms plainly differ.

    The variances share a scaled inverse chi-square prior, whose strength and centre the evidence weighs.
    """
    scatter, degrees = cells.per_arm(cells.scatter), cells.per_arm(cells.degrees)
    tied = scatter <= 0
    ratios = TELLING_TIES / (TELLING_TIES + degrees * (tied & scatter.any()))
    if (~tied).sum() < 2:
        return ratios
    # Beyond this, a variance is known well enough, and the evidence would be lost in rounding.
    known = degrees.clamp_max(1e6) * ~tied
    pooled = scatter.sum() / degrees[~tied].sum()
    squares = (scatter / pooled / degrees.clamp_min(1)).clamp_min(1e-6) * known
    own, own_degrees = squares[known > 0], known[known > 0]
    equal = -(own.sum() / own_degrees.sum()).log() * own_degrees.sum() / 2 - own_degrees.sum() / 2
    strengths = scatter.new_tensor([3.0, 6, 12, 30, 100])[:, None, None]
    priors = strengths * scatter.new_tensor([0.03, 0.1, 0.3, 0.6, 1, 1.5])[:, None]
    half = (strengths + own_degrees) / 2
    evidence = half.lgamma() - (strengths / 2).lgamma() + strengths / 2 * (priors / 2).log()
    evidence = (evidence - half * ((priors + own) / 2).log()).sum(-1)
    odds = evidence.flatten().logsumexp(0) - math.log(evidence.numel()) - equal
    if odds + math.log(SPREADS_DIFFER / (1 - SPREADS_DIFFER)) < 0:
        return ratios
    strength, prior = (part.expand_as(priors).flatten()[evidence.argmax()] for part in (strengths, priors))
    # Posterior means, so that an arm without repeats gets the benefit of the doubt.
    return (prior + squares) / (strength + known - 2) * ratios
