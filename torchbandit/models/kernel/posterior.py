"""The kernel model as a `Posterior`. Its runs are fitted one by one, since each has tried other arms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from torchbandit._memory import chunks
from torchbandit._random import make_generator, normal, quick_normal
from torchbandit.models.kernel.covariance import OWN, SHIFT, variance
from torchbandit.models.kernel.links import Link, Logistic
from torchbandit.models.kernel.mixture import Mixture, Rows, root
from torchbandit.models.posterior import Gaussians, Posterior, Shifts

# Draws are exact for this many arms, and scenarios for this many.
CONTENDERS, RANK = 600, 32
SCENARIOS = 3
_GOLDEN = (5**0.5 - 1) / 2
Stackable = TypeVar("Stackable", Gaussians, Shifts)


@dataclass(eq=False)
class Run:
    """One run. A reward has the scale `noise` `[J]`, and each arm's a precision `[K]` relative to that."""

    mixture: Mixture
    link: Link
    low: float
    high: float
    shifts: Shifts
    origin: float
    unit: float
    identified: bool
    noise: Tensor
    precisions: Tensor

    @cached_property
    def means(self) -> Tensor:
        return self.link.line(*self.mixture.marginals, self.low, self.high)[0].mean(0)

    def interval(self, level: float) -> Tensor:
        centres, scales = self.mixture.marginals
        ends = []
        for chance in centres.new_tensor([(1 - level) / 2, (1 + level) / 2]):
            low, high = self.link.rewards(centres + scales * torch.special.ndtri(chance)).aminmax(dim=0)
            for _ in range(12 * (len(centres) > 1)):
                middle = (low + high) / 2
                below = (
                    torch.special.ndtr((self.link.values(middle[None]) - centres) / scales).mean(0) < chance
                )
                low, high = middle.where(below, low), high.where(below, middle)
            ends.append((low + high) / 2)
        return torch.stack(ends).clamp(self.low, self.high)

    def draws(
        self, count: int, generator: torch.Generator, width: float, among: Tensor | None
    ) -> Iterator[Tensor]:
        """`[m, K]`. Beyond the contenders, arms follow those on average, and add only their own effects."""
        listed, (centres, scales) = self._contenders(CONTENDERS, among), self.mixture.marginals
        own, num_arms = variance(self.mixture.logs, OWN).sqrt(), len(self.means)
        # A tie at the ceiling goes to an arm that was tried, and then to the better estimate.
        behind = 1 + (self.means.amax() - self.means).tanh()
        behind[self.mixture.likelihood.evidence.arms] -= 1
        highs = self.high - 1e-9 * behind
        for index, errors in self._errors(listed, count, generator):
            for part in chunks(len(errors), 8 * num_arms, 2**20):
                values = errors[part]
                if num_arms > len(listed):
                    values = quick_normal((len(values), num_arms), centres, generator)
                    values.mul_(own[index].minimum(scales[index])).add_(errors[part].mean(-1, keepdim=True))
                    values[:, listed] = errors[part]
                yield self._rewards(index, values.mul_(width).add_(centres[index])).minimum(highs)

    def sample(self, arms: Tensor, count: int, generator: torch.Generator) -> Tensor:
        centres = self.mixture.marginals[0][:, arms]
        return torch.cat(
            [self._rewards(j, centres[j] + errors) for j, errors in self._errors(arms, count, generator)]
        )

    def _errors(self, arms: Tensor, count: int, generator: torch.Generator) -> Iterator[tuple[int, Tensor]]:
        """For each set of scales, its part of `count` joint draws of the `arms`' errors, `[m, C]`."""
        roots = root(self.mixture.covariance(self.mixture.rows(arms)))
        for index in range(min(count, len(roots))):
            size = count // len(roots) + (index < count % len(roots))
            errors = quick_normal(((size + 1) // 2, len(arms)), roots, generator) @ roots[index].mT
            yield index, torch.cat([errors, -errors])[:size]

    def _rewards(self, index: int, values: Tensor) -> Tensor:
        rewards = self.link.of(slice(index, index + 1)).rewards(values.view(1, -1))
        return rewards.view_as(values).clamp_(self.low, self.high)

    def beside(self, arm: int, count: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """On a lattice, so that a few draws give good quantiles."""
        mixture, (centres, scales) = self.mixture, self.mixture.marginals
        steps = torch.arange(-(-count // len(centres)) * len(centres)).to(centres) + 0.5
        first, second = (
            torch.special.ndtri(shares).view(-1, len(centres)).mT[..., None]
            for shares in (steps / len(steps), steps * _GOLDEN % 1)
        )
        arms, spread = torch.arange(centres.shape[-1], device=centres.device), scales[:, arm, None]
        other = mixture.rows(arms[arm, None])

        def rewards(values: Tensor) -> Tensor:
            return self.link.rewards(values.flatten(1)).reshape(len(steps), -1).clamp_(self.low, self.high)

        own = rewards(centres[:, arm, None, None] + spread[..., None] * first)
        for part in mixture.parts(len(arms)):
            shared = mixture.between(mixture.rows(arms[part]), other)[..., 0] / spread
            shared = torch.where(arms[part] == arm, spread, shared)
            rest = (scales[:, part].square() - shared.square()).clamp_min(0).sqrt()
            yield (
                part,
                rewards(centres[:, None, part] + shared[:, None] * first + rest[:, None] * second),
                own,
            )

    def joint(self, arms: Tensor, at: Tensor | None = None) -> Gaussians:
        """Along the link's tangent at the level that arms have to reach, by default the leader's."""
        mixture, link = self._few[:2] if len(self.noise) > SCENARIOS else (self.mixture, self.link)
        rows, centres = mixture.rows(arms), self.mixture.marginals[0]
        leader = centres[:, self.means.argmax(), None]
        if at is not None:
            leader = self.link.values(at.clamp(*self.means.aminmax()).expand_as(leader))
        level = self.link.rewards(leader)
        slopes = 1 / self.link.steepness(level)
        means = level + slopes * (centres[:, arms] - leader)
        few_slopes = 1 / link.steepness(level.mean(0, keepdim=True)).expand(len(mixture.logs), 1)
        covariance = (mixture.covariance(rows) * few_slopes[..., None].square()).mean(0)
        deviations = means - means.mean(0)
        noise = self.noise.square().mean().sqrt()
        loadings = root(covariance + deviations.mT @ deviations / len(means)) / noise
        return Gaussians(
            means=means.mean(0)[None],
            loadings=loadings[None],
            own=torch.zeros_like(means[:1]),
            noise=noise.view(1, 1),
            precisions=self.precisions[None, arms],
        )

    def scenarios(self, arms: Tensor) -> Gaussians:
        """What the leading contenders explain of each arm is shared; the rest is taken as its own."""
        (mixture, link, noise), (pivots, pivot_rows, factor) = self._few, self._pivots
        rows = mixture.rows(arms)
        variances = rows.variances
        between = torch.where(
            arms[:, None] == pivots, variances[..., None], mixture.between(rows, pivot_rows)
        )
        loadings = torch.linalg.solve_triangular(factor.mT, between, upper=True, left=False)
        own = (variances - loadings.square().sum(-1)).maximum(1e-9 * variances)
        means, slopes = link.line(rows.means, variances.sqrt())
        slopes = slopes / noise
        return Gaussians(
            means=means,
            loadings=loadings * slopes[..., None],
            own=own * slopes.square(),
            noise=noise,
            precisions=self.precisions[arms].expand_as(means),
            shift=variance(mixture.logs, SHIFT).sqrt()
            * (slopes if isinstance(link, Logistic) else 1 / noise),
        )

    @cached_property
    def _few(self) -> tuple[Mixture, Link, Tensor]:
        """Small, likely and large own effects, since the sets of scales are in that order."""
        some = (
            (torch.arange(SCENARIOS, device=self.noise.device) * 2 + 1) * len(self.noise) // (2 * SCENARIOS)
        )
        return (
            Mixture(self.mixture.likelihood, self.mixture.logs[some]),
            self.link.of(some),
            self.noise[some, None],
        )

    @cached_property
    def _pivots(self) -> tuple[Tensor, Rows, Tensor]:
        mixture, pivots = self._few[0], self._contenders(RANK)
        rows = mixture.rows(pivots)
        return pivots, rows, root(mixture.covariance(rows))

    def _contenders(self, count: int, among: Tensor | None = None) -> Tensor:
        """The best guesses, and the arms of most hope; with some luck, lest they all be neighbours."""
        centres, scales = (part.mean(0) for part in self.mixture.marginals)
        luck = normal(centres.shape, centres, make_generator(0, "contenders", device=centres.device))
        hopes = centres + (2 + 0.5 * luck) * scales
        if among is not None:
            centres, hopes = centres.where(among, -torch.inf), hopes.where(among, -torch.inf)
        hopes[centres.topk(min(count // 4, len(hopes))).indices] = torch.inf
        return hopes.topk(min(count, len(hopes))).indices.sort().values


class KernelPosterior(Posterior):
    """Its draws are exact for the contenders `among` some arms `[runs, K]`; by default among all."""

    is_local: ClassVar[bool] = True

    def __init__(self, runs: Sequence[Run], among: Tensor | None = None) -> None:
        self._runs, self._among, like = runs, among, runs[0].noise
        self.origin = like.new_tensor([run.origin for run in runs])
        self.unit = like.new_tensor([run.unit for run in runs])
        self.ceiling = like.new_tensor([run.high for run in runs])
        self.identified = like.new_tensor([run.identified for run in runs], dtype=torch.bool)

    def __getitem__(self, runs: slice | Tensor) -> "KernelPosterior":
        return KernelPosterior(
            self._runs[runs] if isinstance(runs, slice) else [self._runs[run] for run in runs]
        )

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
            among = None if self._among is None else self._among[index]
            for values in run.draws(count, generator, 1.0 if width is None else float(width[index]), among):
                yield slice(index, index + 1), values[None]

    def contest(
        self, allowed: Tensor, count: int, generator: torch.Generator, width: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        return Posterior.contest(KernelPosterior(self._runs, allowed), allowed, count, generator, width)

    def chances(self) -> Tensor:
        return self.unit.new_full((len(self._runs), SCENARIOS), 1 / SCENARIOS)

    def scenarios(self, arms: Tensor) -> Gaussians:
        return _stacked([run.scenarios(own) for run, own in zip(self._runs, arms, strict=True)])

    def joint(self, arms: Tensor, at: Tensor | None = None) -> Gaussians:
        return _stacked(
            [run.joint(arms[i], None if at is None else at[i]) for i, run in enumerate(self._runs)]
        )

    def beside(
        self, arm: int, count: int, generator: torch.Generator
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        return self._runs[0].beside(arm, count)

    def sample(self, arms: Tensor, count: int, generator: torch.Generator) -> Tensor:
        return torch.stack(
            [run.sample(own, count, generator) for run, own in zip(self._runs, arms, strict=True)]
        )

    def shifts(self) -> Shifts:
        return _stacked([run.shifts for run in self._runs])


def _stacked(beliefs: list[Stackable]) -> Stackable:
    names = [name for name, part in vars(beliefs[0]).items() if part is not None]
    return type(beliefs[0])(**{name: torch.stack([getattr(one, name) for one in beliefs]) for name in names})
