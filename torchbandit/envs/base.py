"""An environment: arms, their true means, and noise drawn per batch instead of per pull."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbandit._linalg import matvec
from torchbandit._options import choice, number
from torchbandit._overrides import inherits
from torchbandit._random import chi_square, normal
from torchbandit._tensors import as_arms, as_counts, as_real, as_values, in_working_dtype, reject
from torchbandit.models.totals import Totals

NOISES = ("gaussian", "bernoulli", "heavy_tailed")
# Heavy-tailed noise: this share of pulls has this many times the others' standard deviation.
_OUTLIER_SHARE, _OUTLIER_SCALE = 0.02, 10.0


class Environment:
    """Arms with fixed mean rewards. Policies are given `arms` and `noise_scale`, never `means`.

    Args:
        arms: `[K, d]` or `[runs, K, d]`.
        means: `[K]` or `[runs, K]`. Whichever of the two lacks a runs axis is shared by all runs.
        noise_scale: the standard deviation of a reward: a number, or a tensor `[]`. Bernoulli rewards
            have 1/2, their sub-Gaussian scale, whatever is passed.
        noise: "gaussian"; "bernoulli", for means in [0, 1]; or "heavy_tailed", a Gaussian in which
            one pull in 50 has ten times the standard deviation.

    `arms` and `means` are kept detached; `tb.relaxed_regret` still reaches the tensors that were given.
    """

    def __init__(
        self, arms: Any, means: Any, noise_scale: float | Tensor = 1.0, *, noise: str = "gaussian"
    ) -> None:
        arms = as_arms(arms)
        means = as_real("means", means, arms.device)
        given = {"arms": arms, "means": means}
        self._tracked = {name: values for name, values in given.items() if values.requires_grad}
        arms, means = arms.detach(), means.detach()
        self.arms = _with_runs_of(means, arms)
        self.means = as_values("means", means, self.arms.shape[:-1], arms.device, broadcast=True)
        self.noise = choice("noise", noise, NOISES)
        self.noise_scale: Any = number("noise_scale", noise_scale, 0, 1e50)
        if isinstance(noise_scale, Tensor) and noise_scale.requires_grad:
            self.noise_scale = noise_scale
        if noise == "bernoulli":
            reject("means", self.means, (self.means < 0) | (self.means > 1), "must be a probability")
            self.noise_scale = 0.5

    def pull(self, counts: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Play `counts` `[..., K]`. Returns each arm's sum of rewards and scatter, `[..., K]` each."""
        counts = as_counts("counts", counts, self.means.shape, self.means.device)
        pulled = counts > 0
        sums, scatter = self.means.new_zeros(counts.shape), self.means.new_zeros(counts.shape)
        sums[pulled], scatter[pulled] = self._draw(counts[pulled], self.means[pulled], generator)
        return sums, scatter

    def _single_pulls(self, generator: torch.Generator) -> Callable[[Tensor], Tensor] | None:
        """`pull` in short, with the same draws: from an arm in each run `[runs, 1, 1]` to its reward.

        None where rewards have to be checked, since a subclass or an optimiser has a hand in them.
        """
        if isinstance(self.noise_scale, Tensor) or not inherits(self, Environment, ("pull", "_draw")):
            return None
        ones = torch.ones_like(self.means[..., 0]).view(-1, 1, 1)
        shape, no_degrees = (len(ones), 1, self.means.shape[-1]), ones * 5e-4

        def pull(arm: Tensor) -> Tensor:
            means = self.means.reshape(shape).gather(2, arm)
            if self.noise != "gaussian":
                return self._draw(ones, means, generator)[0]
            rewards = means.add_(normal(arm.shape, means, generator), alpha=self.noise_scale)
            torch._standard_gamma(no_degrees, generator=generator)  # What `chi_square` takes of the stream.
            return rewards

        return pull

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tracked": {}}  # A graph cannot be copied.

    def _with_gradients(self) -> tuple[Tensor, Tensor]:
        """`arms` and `means` in float64, in the graph of what was given."""
        arms, means = self._tracked.get("arms", self.arms), self._tracked.get("means", self.means)
        return in_working_dtype(arms).expand_as(self.arms), in_working_dtype(means).expand_as(self.means)

    def _draw(self, counts: Tensor, means: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        pulls = counts.to(means.dtype)
        if self.noise == "bernoulli":
            wins = torch.binomial(pulls, means, generator=generator)
            return wins, wins * (pulls - wins) / pulls
        if self.noise == "gaussian":
            noise = _gaussian_noise(pulls, self.noise_scale, generator)
        else:
            share, usual, outlying = noise_scales(self.noise_scale)
            outliers = torch.binomial(pulls, torch.full_like(pulls, share), generator=generator)
            noise = _gaussian_noise(pulls - outliers, usual, generator)
            noise += _gaussian_noise(outliers, outlying, generator)
        return pulls * means + noise.sums, noise.scatter


class LinearEnv(Environment):
    """Mean rewards `arms @ theta`, for theta `[d]` or `[runs, d]`."""

    def __init__(
        self, arms: Any, theta: Any, noise_scale: float | Tensor = 1.0, *, noise: str = "gaussian"
    ) -> None:
        given = as_arms(arms)
        theta = as_real("theta", theta, given.device)
        arms = _with_runs_of(theta, given.detach())
        shape = (*arms.shape[:-2], arms.shape[-1])
        self.theta = as_values("theta", theta, shape, arms.device, broadcast=True).detach()
        super().__init__(arms, matvec(in_working_dtype(arms), self.theta), noise_scale, noise=noise)
        self._tracked = {name: one for name, one in (("arms", given), ("theta", theta)) if one.requires_grad}

    def _with_gradients(self) -> tuple[Tensor, Tensor]:
        arms, means = super()._with_gradients()
        theta = self._tracked.get("theta", self.theta)
        # Afresh, since an optimiser may have moved either.
        return arms, matvec(arms, theta.to(arms)) if arms.requires_grad or theta.requires_grad else means


def noise_scales(noise_scale: float) -> tuple[float, float, float]:
    """For heavy tails: the share of outliers, the other pulls' standard deviation, and the outliers'."""
    usual = noise_scale / math.sqrt(1 + _OUTLIER_SHARE * (_OUTLIER_SCALE**2 - 1))
    return _OUTLIER_SHARE, usual, _OUTLIER_SCALE * usual


def _with_runs_of(per_run: Tensor, arms: Tensor) -> Tensor:
    return arms.expand(len(per_run), -1, -1) if per_run.ndim == 2 and arms.ndim == 2 else arms


def _gaussian_noise(pulls: Tensor, scale: float | Tensor, generator: torch.Generator) -> Totals:
    degrees = (pulls - 1).clamp_min(0)
    sums = scale * pulls.sqrt() * normal(pulls.shape, pulls, generator)
    return Totals(pulls.long(), sums, scale**2 * chi_square(degrees, generator), degrees.long())
