"""A ridge regression for each head, from running sums, in standard units."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit._linalg import identity, matvec
from torchbandit._memory import require_memory
from torchbandit._random import normal
from torchbandit.contextual.models.base import Model, Parts, exceeds_rounding

DRAWS = 128


class Linear(Model):
    """Means and widths of `parts["theta"]` `[H, m]`; or draws, where `errors` `[m, S]` are given."""

    @property
    def sampling(self) -> str:
        """The way to explore by Thompson sampling that fits what `score` gives."""
        return "draws" if "errors" in self.parts else "thompson"

    def score(self, inputs: Tensor, with_widths: bool) -> tuple[Tensor, Tensor | None]:
        parts = self.parts
        design = pad((self._features(inputs) - parts["origin"]) * parts["inverse_spread"], (1, 0), value=1.0)
        means = design @ parts["theta"].mT
        if not with_widths:
            return means, None
        if "errors" in parts:
            return means, (design @ parts["errors"])[:, None]
        return means, (design @ parts["whitener"]).norm(dim=-1).mT

    def _features(self, inputs: Tensor) -> Tensor:
        return inputs


def add_moments(sums: Parts, inputs: Tensor, heads: Tensor, rewards: Tensor, num_heads: int) -> Parts:
    """`sums`, which may be empty, with more rows: each head's products of (1, inputs, reward).

    They are taken around the first row, so that large offsets do not cancel.
    """
    values = torch.cat([inputs, rewards[:, None]], 1)
    if not sums:
        size = values.shape[1] + 1
        what = f"{num_heads:,} regressions on {size - 2:,} features"
        require_memory(48 * num_heads * size**2, what, "use fewer features")
        sums = {"first": values[0].clone(), "products": values.new_zeros(num_heads, size, size)}
    values, products = pad(values - sums["first"], (1, 0), value=1.0), sums["products"].clone()
    for head in heads.unique().tolist():
        own = values[heads == head]
        products[head] += own.mT @ own
    return {"first": sums["first"], "products": products}


def fit_ridge(sums: Parts, regularization: float, generator: torch.Generator | None = None) -> Parts:
    """The parts of a `Linear`, whose widths are posterior standard deviations.

    With a `generator`, a single head gets draws of its error, since the arms that share it are correlated.
    """
    pooled = sums["products"].sum(0)
    count = pooled[0, 0]
    mean = pooled[0, 1:] / count
    spread = (pooled.diagonal()[1:] / count - mean.square()).clamp_min(0).sqrt()
    origin = sums["first"] + mean
    inverse = torch.where(exceeds_rounding(spread, origin), 1 / spread, 0.0)
    centred = sums["products"].clone()
    centred[:, 1:] -= mean[:, None] * centred[:, :1]
    centred[:, :, 1:] -= centred[:, :, :1] * mean
    factors = pad(inverse, (1, 0), value=1.0)
    moments = centred * factors * factors[:, None]
    gram, cross = moments[:, :-1, :-1], moments[:, :-1, -1]
    # A ridge below the sums' rounding error would leave them indefinite.
    ridge = (1e-10 * count).clamp_min(regularization)
    factor = torch.linalg.cholesky(gram + ridge * identity(gram), upper=True)
    whitener = torch.linalg.solve_triangular(factor, identity(factor), upper=True)
    explained = matvec(whitener.mT, cross)
    # A few imagined rows of pure noise keep a perfect early fit from ending exploration.
    noise = ((count - explained.square().sum()).clamp_min(0) + 4).div(count + 4).sqrt()
    parts = {"origin": origin[:-1], "inverse_spread": inverse[:-1], "theta": matvec(whitener, explained)}
    if generator is None or len(gram) > 1:
        return parts | {"whitener": noise * whitener}
    half = noise * whitener[0] @ normal((gram.shape[-1], DRAWS // 2), gram, generator)
    return parts | {"errors": torch.cat([half, -half], 1)}
