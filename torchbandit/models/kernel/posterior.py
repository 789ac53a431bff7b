"""The kernel model as a `Posterior`. Its runs are fitted one by one, since each has tried other arms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from torchbandit._memory import chunks
from torchbandit._random import make_generator, normal, quick_normal
from torchbandit.models.kernel.covariance import OWN, SHIFT, variance
from torchbandit.models.kernel.links import Clipped
from torchbandit.models.kernel.mixture import Mixture, Rows, root
from torchbandit.models.posterior import Gaussians, Posterior, Shifts

# Draws are exact for this many arms, and scenarios for this many.
CONTENDERS, RANK = 600, 32
SCENARIOS = 3


@dataclass(eq=False)
class Run:
    """One run. A reward has the scale `noise` `[J]`, and each arm's a precision `[K]` relative to that."""

    mixture: Mixture
    link: Clipped
    origin: float
    unit: float
    identified: bool
    noise: Tensor
    precisions: Tensor

    @cached_property
    def means(self) -> Tensor:
        return self.link.mean(*self.mixture.marginals).mean(0)

    def interval(self, level: float) -> Tensor:
        centres, scales = self.mixture.marginals
        chances = centres.new_tensor([(1 - level) / 2, (1 + level) / 2])[:, None]
        each = centres + scales * torch.special.ndtri(chances)[..., None]
        low, high = each.amin(1), each.amax(1)
        for _ in range(16 * (len(centres) > 1)):
            middle = (low + high) / 2
            below = torch.special.ndtr((middle[:, None] - centres) / scales).mean(1) < chances
            low, high = middle.where(below, low), high.where(below, middle)
        return self.link((low + high) / 2)

    def draws(self, count: int, generator: torch.Generator, width: float) -> Iterator[Tensor]:
        """`[m, K]`. Beyond the contenders, arms follow those on average, and add only their own effects."""
        mixture, listed = self.mixture, self._contenders(CONTENDERS)
        centres, scales = mixture.marginals
        roots, own = root(mixture.covariance(mixture.rows(listed))), variance(mixture.logs, OWN).sqrt()
        sets, num_arms = centres.shape
        for index in range(sets):
            for part in chunks(count // sets + (index < count % sets), 8 * num_arms, 2**22):
                size = part.stop - part.start
                errors = quick_normal((size, len(listed)), centres, generator) @ roots[index].mT
                values = errors.new_empty(size, num_arms)
                if num_arms > len(listed):
                    values = quick_normal(values.shape, centres, generator)
                    values.mul_(own[index].minimum(scales[index])).add_(errors.mean(-1, keepdim=True))
                values[:, listed] = errors
                yield self.link(values.mul_(width).add_(centres[index]))

    def joint(self, arms: Tensor) -> Gaussians:
        rows = self.mixture.rows(arms)
        means, slopes = self.link.tangent(rows.means, rows.variances.sqrt())
        covariance = (self.mixture.covariance(rows) * slopes[..., None] * slopes[:, None]).mean(0)
        deviations = means - means.mean(0)
        noise = self.noise.square().mean().sqrt()
        loadings = root(covariance + deviations.mT @ deviations / len(means)) / noise
        shift = (variance(self.mixture.logs, SHIFT) * slopes.square()).mean().sqrt()
        return Gaussians(
            means=means.mean(0)[None],
            loadings=loadings[None],
            own=torch.zeros_like(means[:1]),
            noise=noise.view(1, 1),
            precisions=self.precisions[None, arms],
            shift=(shift / noise).view(1, 1),
        )

    def scenarios(self, arms: Tensor) -> Gaussians:
        """What the leading contenders explain of each arm is shared; the rest is taken as its own."""
        mixture, noise, pivots, pivot_rows, factor = self._low_rank
        rows = mixture.rows(arms)
        variances = rows.variances
        between = torch.where(arms[:, None] == pivots, variances[..., None], mixture.between(rows, pivot_rows))
        loadings = torch.linalg.solve_triangular(factor.mT, between, upper=True, left=False)
        own = (variances - loadings.square().sum(-1)).maximum(1e-9 * variances)
        means, slopes = self.link.tangent(rows.means, variances.sqrt())
        slopes = slopes / noise
        return Gaussians(
            means=means,
            loadings=loadings * slopes[..., None],
            own=own * slopes.square(),
            noise=noise,
            precisions=self.precisions[arms].expand_as(means),
            shift=variance(mixture.logs, SHIFT).sqrt() * slopes[:, :1],
        )

    def shifts(self) -> tuple[Tensor, Tensor]:
        """The change in the leader's reward in each batch, and the chance that it is a rise, `[B]` each."""
        means, scales = self.mixture.offsets()
        leader = self.mixture.marginals[0][:, self.means.argmax(), None]
        _, slopes = self.link.tangent(leader + means / 2, torch.zeros_like(means))
        return (slopes * means).mean(0), torch.special.ndtr(means / scales.clamp_min(1e-30)).mean(0)

    @cached_property
    def _low_rank(self) -> tuple[Mixture, Tensor, Tensor, Rows, Tensor]:
        # The sets of scales are in the order of the arms' own effects.
        some = (torch.arange(SCENARIOS, device=self.noise.device) * 2 + 1) * len(self.noise) // (2 * SCENARIOS)
        mixture, pivots = self.mixture.of(some), self._contenders(RANK)
        rows = mixture.rows(pivots)
        return mixture, self.noise[some, None], pivots, rows, root(mixture.covariance(rows))

    def _contenders(self, count: int) -> Tensor:
        """The best guesses, and the arms of most hope; with some luck, lest they all be neighbours."""
        centres, scales = (part.mean(0) for part in self.mixture.marginals)
        luck = normal(centres.shape, centres, make_generator(0, "contenders", device=centres.device))
        hopes = centres + (2 + 0.5 * luck) * scales
        hopes[centres.topk(min(count // 4, len(hopes))).indices] = torch.inf
        return hopes.topk(min(count, len(hopes))).indices.sort().values


class KernelPosterior(Posterior):
    is_local: ClassVar[bool] = True

    def __init__(self, runs: Sequence[Run]) -> None:
        self._runs, like = runs, runs[0].noise
        self.origin = like.new_tensor([run.origin for run in runs])
        self.unit = like.new_tensor([run.unit for run in runs])
        self.ceiling = like.new_tensor([run.link.high for run in runs])
        self.identified = like.new_tensor([run.identified for run in runs], dtype=torch.bool)

    def __getitem__(self, runs: slice | Tensor) -> "KernelPosterior":
        return KernelPosterior(self._runs[runs] if isinstance(runs, slice) else [self._runs[run] for run in runs])

    def means(self) -> Tensor:
        return torch.stack([run.means for run in self._runs])

    def noise_scale(self) -> Tensor:
        return torch.stack([run.noise.log().mean().exp() for run in self._runs])

    def interval(self, level: float) -> Tensor:
        return torch.stack([run.interval(level) for run in self._runs], 1)

    def draws(
        self, count: int, generator: torch.Generator, width: Tensor | None = None
    ) -> Iterator[tuple[slice, Tensor]]:
        for index, run in enumerate(self._runs):
            for values in run.draws(count, generator, 1.0 if width is None else float(width[index])):
                yield slice(index, index + 1), values[None]

    def chances(self) -> Tensor:
        return self.unit.new_full((len(self._runs), SCENARIOS), 1 / SCENARIOS)

    def scenarios(self, arms: Tensor) -> Gaussians:
        return _stacked([run.scenarios(own) for run, own in zip(self._runs, arms, strict=True)])

    def joint(self, arms: Tensor) -> Gaussians:
        return _stacked([run.joint(own) for run, own in zip(self._runs, arms, strict=True)])

    def shifts(self) -> Shifts:
        sizes, rises = (torch.stack(part) for part in zip(*(run.shifts() for run in self._runs), strict=True))
        reference = torch.tensor([run.mixture.reference for run in self._runs], device=sizes.device)
        return Shifts(reference, sizes, rises)


def _stacked(beliefs: list[Gaussians]) -> Gaussians:
    names = [field.name for field in fields(Gaussians)]
    return Gaussians(**{name: torch.stack([getattr(one, name) for one in beliefs]) for name in names})
