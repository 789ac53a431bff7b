"""Soft BLAE as a planner: the same prices and design, with parameters for its constants."""

import warnings

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbandit._linalg import matvec
from torchbandit._options import number, whole
from torchbandit.design.approximate import ConvergenceWarning, optimal_design, warn_if_unsolved
from torchbandit.design.ties import scramble_for
from torchbandit.planners.beliefs import narrowing, squares
from torchbandit.policies.elimination import soft_steps as steps

_STARTS = {"exploration": 0.3, "knee": 1.0, "ridge": 1.0, "softness": 0.1}
_SHRINK, _FIRST_SHARE = 15.0, 0.4
# A sharper last batch would hide its mistakes from the gradient.
_LEAST_SOFTNESS = 0.25
_TIE_BREAK, _ROUNDING = 0.05, 3.0


class RelaxedSoftBLAE(nn.Module):
    """Soft BLAE with trainable constants, batch sizes and features. Its guarantee does not carry over.

    It starts from the defaults of `tb.policies.SoftBLAE`, without its clamps and its elimination.

    Args:
        batches: each but the last gets a parameter for its size.
        features: a module from arms `[..., d]` to features `[..., m]`, trained with the rest.
        noise_scale: the standard deviation of a reward.
    """

    noise_scale: Tensor

    def __init__(
        self, batches: int = 5, features: nn.Module | None = None, *, noise_scale: float = 1.0
    ) -> None:
        super().__init__()
        if not isinstance(features, nn.Module | None):
            raise ValueError(f"features must be an instance of an nn.Module, or None, not {features!r}")
        self.features = nn.Identity() if features is None else features
        noise_scale = number("noise_scale", noise_scale, 0, 1e50)
        self.register_buffer("noise_scale", torch.tensor(noise_scale, dtype=torch.float64))
        self.log_constants = nn.Parameter(torch.tensor([*_STARTS.values()], dtype=torch.float64).log())
        self.log_sizes = nn.Parameter(torch.zeros(max(1, whole("batches", batches, 1, 10**4) - 1)))
        self.double()

    def forward(
        self, arms: Tensor, counts: Tensor, sums: Tensor, remaining: Tensor, batches_left: int
    ) -> Tensor:
        exploration, knee, ridge, softness = self.log_constants.exp()
        features = self.features(arms)
        rank = torch.full_like(remaining, min(features.shape[-2:]))
        norm = squares(features).mean(-1) + 1e-100
        noise = self.noise_scale.hypot(1e-4 * norm.sqrt())
        ridge = ridge / (noise**-2 + rank / norm)

        # In these coordinates, what is known is the identity.
        points = features / ridge[:, None, None].sqrt()
        points = points @ narrowing(points.mT @ (counts[..., None] * points))
        estimates, pulled = matvec(points, matvec(points.mT, sums)), counts.sum(-1)
        if batches_left == 1:
            width = (softness + _LEAST_SOFTNESS) * noise * (rank / (pulled + 1)).sqrt()
            return remaining[:, None] * (estimates / width[:, None]).softmax(-1)

        horizon, count = pulled + remaining, len(self.log_sizes)
        last = rank + horizon / _SHRINK
        first = rank + _FIRST_SHARE * (rank * last / (1 + norm / noise**2)).sqrt()
        batch = max(1, count + 2 - batches_left)
        size = steps.batch_size(first, last, torch.full_like(last, batch), count)
        size = rank + (size - rank) * self.log_sizes[batch - 1].exp()
        radius = noise * (2 * (2 * arms.shape[-2] * (count + 1) * horizon).log()).sqrt() + ridge.sqrt()
        gaps = (estimates.amax(-1, keepdim=True) - estimates) / (exploration * radius)[:, None]
        prices = steps.price(gaps, rank / size, knee.square() * rank / last)
        # Equally long arms have many optimal designs, and only a single one has a gradient.
        prices = prices * (1 + _TIE_BREAK * scramble_for(prices))
        shares = rank[:, None] * _design(points / prices[..., None].sqrt(), 1 / rank)
        # An arm that the design needs gets about a whole pull, or training would learn to rely on fractions.
        return shares / prices + (_ROUNDING * shares).tanh() * (-shares / prices).exp()


class FeatureNetwork(nn.Module):
    """A smooth network from arms `[..., dim]` to `width` features, of which the last is constant."""

    def __init__(self, dim: int, width: int = 16, hidden: int = 64) -> None:
        super().__init__()
        dim, width, hidden = (
            whole("dim", dim),
            whole("width", width, 2, 4096),
            whole("hidden", hidden, 1, 4096),
        )
        self._layers = nn.Sequential(nn.Linear(dim, hidden), nn.SiLU(), nn.Linear(hidden, width - 1)).double()
        # Wide enough for the units to bend, on features of about unit size.
        nn.init.normal_(next(self._layers.parameters()))

    def forward(self, arms: Tensor) -> Tensor:
        return pad(self._layers(arms), (0, 1), value=1.0)


def _design(points: Tensor, ridge: Tensor) -> Tensor:
    """Weights `[runs, K]`, as exact as rounding allows, since their gradient is that of the exact optimum."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        design = optimal_design(points, ridge, "D", "newton", 1e-12, max_steps=200)
    warn_if_unsolved(design.gap.detach(), steps.DESIGN_TOL)
    return design.weights
