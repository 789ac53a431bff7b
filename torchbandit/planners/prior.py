"""The prior that matches a family of problems."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbandit._linalg import identity, matvec
from torchbandit._memory import require_memory
from torchbandit.envs.base import Environment
from torchbandit.planners.beliefs import Beliefs, squares
from torchbandit.planners.sparsity import idleness, sparse_evidence

_FITTING_STEPS = 30
# Arm effects below this share of the rewards' size are rounding, or too small to pay for their time.
_LEAST_EFFECT = 1e-4


class Prior(nn.Module):
    """An arm's mean is linear in its features, plus an intercept, plus an effect of its own.

    With `dim`, the coefficients have any mean and covariance. Without, they are independent and alike,
    which serves any number of features. The prior is Gaussian, but for coefficients that are often idle.
    """

    centre: Tensor
    root: Tensor
    effect: Tensor
    idle_shares: Tensor
    idle_variances: Tensor

    def __init__(self, dim: int | None) -> None:
        super().__init__()
        self.dim = dim
        # The intercept comes last.
        self.register_buffer("root", pad(torch.ones(dim or 1, dtype=torch.float64), (0, 1)).diag())
        self.register_buffer("centre", torch.zeros_like(self.root[0]))
        self.register_buffer("effect", self.root.new_zeros(()))
        for name in ("idle_shares", "idle_variances"):
            self.register_buffer(name, self.root.new_zeros(dim or 1))

    def forward(self, arms: Tensor, noise_scale: Tensor) -> tuple[Beliefs, Tensor]:
        """The Gaussian beliefs about arms `[runs, K, d]`, and their unit `[]`: the noise, kept above 0."""
        runs, num_arms, dim = arms.shape
        if self.dim not in (None, dim):
            raise ValueError(
                f"this planner was trained on arms with {self.dim} features, not {dim}; train one for those"
            )
        centre, root = self._coefficients(dim)
        design = pad(arms, (0, 1), value=1.0)
        means, loadings = design @ centre, design @ root
        if self.effect > 0:
            what = f"a planner with an effect for each of {num_arms:,} arms"
            require_memory(100 * runs * num_arms**2, what, "use fewer arms or runs")
            loadings = torch.cat([loadings, (self.effect * identity(means)).expand(runs, -1, -1)], -1)
        unit = noise_scale if noise_scale > 0 else 1e-4 * (root.norm() + centre.norm() + self.effect) + 1e-100
        return Beliefs(means / unit, loadings / unit), unit

    def given(self, arms: Tensor, noise_scale: Tensor, counts: Tensor, sums: Tensor) -> Beliefs:
        """The beliefs after `counts` and `sums`, `[runs, K]` each."""
        prior, unit = self.forward(arms, noise_scale)
        if not self.idle_shares.any():
            return prior.given(counts, sums / unit)
        runs, num_arms, dim = arms.shape
        shares, variances = self.idle_shares.expand(dim), self.idle_variances.expand(dim)
        centre, root = (one[:-1][shares > 0] for one in self._coefficients(dim))
        size = (centre.square() + squares(root)).sqrt()
        centre, root = centre / size, pad(root / size[:, None], (0, prior.loadings.shape[-1] - dim - 1))

        # Each sparse coefficient becomes one more arm, which only made-up pulls reach.
        means = torch.cat([prior.means, centre.expand(runs, -1)], 1)
        joint = Beliefs(means, torch.cat([prior.loadings, root.expand(runs, -1, -1)], 1))
        joint = joint.given(*(pad(one, (0, len(size))) for one in (counts, sums / unit)))
        evidence = sparse_evidence(joint[num_arms:], centre, shares[shares > 0], variances[shares > 0])
        return joint.given(*(pad(one, (num_arms, 0)) for one in evidence))[:num_arms]

    @contextmanager
    def as_gaussian(self) -> Iterator[None]:
        """Set sparsity aside for a while."""
        shares, self.idle_shares = self.idle_shares, torch.zeros_like(self.idle_shares)
        try:
            yield
        finally:
            self.idle_shares = shares

    def _coefficients(self, dim: int) -> tuple[Tensor, Tensor]:
        """The mean `[dim + 1]` and a root of the covariance."""
        if self.dim is not None:
            return self.centre, self.root
        which = pad(torch.zeros(dim, dtype=torch.int64, device=self.root.device), (0, 1), value=1)
        return self.centre[which], self.root.diagonal()[which].diag()

    @torch.no_grad()
    def fit(self, envs: Sequence[Environment]) -> None:
        """Match the instances of `envs`, which all have runs."""
        fits = [_moments(pad(env.arms, (0, 1), value=1.0), env.means) for env in envs]
        mean_squares = torch.cat([fit[-1][:, :-1].reshape(-1, self.dim or 1) for fit in fits])
        self.idle_shares, self.idle_variances = idleness(mean_squares)
        moments = [(*(fit[:2] if self.dim else _made_alike(*fit[:2])), fit[2]) for fit in fits]
        centres, covariances, effects = (torch.stack(column) for column in zip(*moments, strict=True))
        covariance = covariances.mean(0) + _second_moment(centres - centres.mean(0))
        scale = covariance.diagonal().sqrt().clamp_min(1e-100)
        sizes, directions = torch.linalg.eigh(covariance / scale / scale[:, None])
        root = scale[:, None] * directions * sizes.clamp_min(0).sqrt()
        self.root.copy_(scale.diag() if self.dim is None else root)
        self.centre.copy_(centres.mean(0))
        self.effect.copy_(effects.mean().sqrt())


def _moments(design: Tensor, means: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """From `design` `[n, K, p]`: the coefficients' mean `[p]` and covariance, the effects' variance, and
    each instance's expected squares of its coefficients, `[n, p]`.
    """
    scale, size = design.square().mean((0, 1)).sqrt(), means.square().mean().sqrt().clamp_min(1e-100)
    scale = scale.where(scale > 0, 1.0)
    design, means, scale = design / scale, means / size, size / scale
    gram, reach, eye = design.mT @ design, matvec(design.mT, means), identity(design)
    inverse = torch.linalg.pinv(gram, rtol=1e-11, hermitian=True)
    spare = means.numel() - (inverse * gram).sum().round()
    effect = (means - matvec(design, matvec(inverse, reach))).square().sum() / spare.clamp_min(1)
    effect = effect * (effect > _LEAST_EFFECT**2)

    # Expectation and maximisation, since an instance with few arms does not show all its coefficients.
    centre, root, misfit = torch.zeros_like(scale), eye, effect.clamp_min(_LEAST_EFFECT**2)
    for _ in range(_FITTING_STEPS):
        left = root @ torch.linalg.inv(eye + root.mT @ gram @ root / misfit) @ root.mT
        found = centre + matvec(left, reach - gram @ centre) / misfit
        centre = found.mean(0)
        covariance = _second_moment(found - centre) + left.mean(0)
        sizes, directions = torch.linalg.eigh(covariance)
        root = directions * sizes.clamp_min(0).sqrt()
    mean_squares = (found.square() + left.diagonal(0, -2, -1)) * scale.square()
    return centre * scale, covariance * scale * scale[:, None], effect * size**2, mean_squares


def _made_alike(centre: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean `[2]` and covariance `[2, 2]` of any one coefficient, and of the intercept."""
    slopes, variances = centre[:-1], covariance.diagonal()
    spread = variances[:-1].mean() + squares(slopes - slopes.mean()) / len(slopes)
    return torch.stack([slopes.mean(), centre[-1]]), torch.stack([spread, variances[-1]]).diag()


def _second_moment(rows: Tensor) -> Tensor:
    return rows.mT @ rows / len(rows)
