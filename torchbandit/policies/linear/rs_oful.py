"""Rarely switching OFUL (Abbasi-Yadkori, Pal and Szepesvari, 2011, section 5.1).

The default radius is that of the code of Ren, Jin and Xu (2024), which the BLAE paper's settings
match. It is about ten times the textbook radius, and so is its regret.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchbandit._options import choice, number, positive
from torchbandit.models.ridge import Ridge
from torchbandit.policies.linear.base import RidgePolicy
from torchbandit.policies.parts.allocation import only


class RSOFUL(RidgePolicy):
    """Each batch repeats the most optimistic arm until det V has grown by a factor of 1 + C.

    Args:
        radius: "official", noise_scale * max(sqrt(128 d log t), 8/3 log t) after t rounds; or
            "textbook", the confidence ellipsoid of the 2011 paper at delta = 1 / horizon.
        switching: C.
        regularization: the ridge, lambda.
        noise_scale: the sub-Gaussian scale of the noise.
        theta_bound: a bound on the norm of theta, for the textbook radius.
    """

    def __init__(
        self,
        arms: Any,
        horizon: int,
        *,
        seed: int = 0,
        radius: str = "official",
        switching: float = 0.5,
        regularization: float = 1.0,
        noise_scale: float = 1.0,
        theta_bound: float = 1.0,
    ) -> None:
        super().__init__(arms, horizon, seed=seed, regularization=regularization, noise_scale=noise_scale)
        self.radius = choice("radius", radius, ("official", "textbook"))
        self.switching = positive("switching", switching)
        self.theta_bound = number("theta_bound", theta_bound, 0)

    def plan(self) -> Tensor:
        estimate = self._estimate()
        widths = estimate.widths()
        if self.radius == "official":
            radius, bonus_widths = self._official_radius(), self._official_widths(estimate, widths)
        else:
            radius = self._confidence_radius(estimate.log_det, 1 / self.horizon, self.theta_bound)
            bonus_widths = widths
        self.stats["radius"] = radius
        arm = (estimate.means() + radius[:, None] * bonus_widths).argmax(-1)
        # n pulls of x multiply det V by 1 + n |x|^2, in the norm of V^-1.
        length = self.switching / widths.gather(-1, arm[:, None])[:, 0].square()
        return only(arm, length.clamp_max(self.horizon).long() + 1, self.arms.shape[-2])

    def _official_radius(self) -> Tensor:
        log_rounds = self.rounds.clamp_min(1).to(self.arms.dtype).log()
        radius = torch.maximum((128 * self.arms.shape[-1] * log_rounds).sqrt(), 8 / 3 * log_rounds)
        return self.noise_scale * radius.masked_fill(self.rounds == 0, 1)

    def _official_widths(self, estimate: Ridge, widths: Tensor) -> Tensor:
        """That code adds 1e-5 I to V^-1 once its determinant is below 1e-12, which is early for d >= 5."""
        padded = widths.hypot(math.sqrt(1e-5) * torch.linalg.vector_norm(self.arms, dim=-1))
        return torch.where(estimate.log_det[:, None] > math.log(1e12), padded, widths)
