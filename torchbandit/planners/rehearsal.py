"""A quieter gradient for `ArmNetwork`: it plays in its own prior, and is scored by its posterior.

Most regret comes from rare runs that settle on a wrong arm. Scored on true means, a step seldom holds such
a run, and training learns to explore too little. The posterior puts a price on that risk in every run.
"""

import math

import torch
from torch import Tensor

from torchbandit._linalg import identity, matvec, take_arms
from torchbandit._random import normal
from torchbandit.planners.arm_network import ArmNetwork
from torchbandit.planners.beliefs import Beliefs, narrowing, squares, total
from torchbandit.policies.learned.asking import fitted
from torchbandit.policies.parts.allocation import whole_counts

_DRAWS = 24
# Each batch tells this share more in every direction. A root of what it tells then has a finite derivative.
# That is information for free, so it fades once batches are large enough to span the features.
_BLUR, _EARLY_BLUR = 1e-3, 0.03


def rehearsed_regret(
    planner: ArmNetwork, arms: Tensor, horizon: int, batches: int, objective: str, generator: torch.Generator
) -> Tensor:
    """The expected regret `[runs]` with whole counts on arms `[runs, K, d]`, or the shortfall for "best"."""
    beliefs, unit = planner._prior(arms, planner.noise_scale)
    eye, shape = identity(beliefs.loadings), (len(arms), beliefs.loadings.shape[-1])
    # The true means are always beliefs.means + beliefs.loadings @ hidden.
    hidden = normal(shape, arms, generator)
    pulled, regret = arms.new_zeros(2, len(arms), 1)
    for left in range(batches + (objective == "best"), 1, -1):
        remaining = (horizon - pulled).detach().clamp_min(0)
        # A plan that is best for its beliefs does not change the regret, to first order, by following them.
        pulls = planner._allocate(beliefs.detach(), pulled.detach(), remaining, left)
        pulls = fitted(pulls, remaining[:, 0], is_last=objective == "best" and left == 2)
        if objective == "regret":
            gaps = beliefs.means.amax(-1, keepdim=True) - beliefs.means
            regret = regret + total(pulls * (gaps + expected_shortfall(beliefs, generator)))
        counts = _rounded(pulls, beliefs.detach(), generator)
        pulled = pulled + total(counts.detach() + pulls - pulls.detach())

        told = beliefs.loadings.mT @ (counts[..., None] * beliefs.loadings)
        blur = _BLUR + _EARLY_BLUR / (1 + pulled.detach()[..., None] / (10 * len(eye)))
        rounding = 1e-14 * told.detach().diagonal(0, -2, -1).sum(-1)[:, None, None]
        told = told + blur * (eye + told) + rounding * eye
        noise = matvec(torch.linalg.cholesky(told), normal(shape, arms, generator))
        narrower = narrowing(told)
        news, loadings = matvec(narrower.mT, matvec(told, hidden) + noise), beliefs.loadings @ narrower
        beliefs = Beliefs(beliefs.means + matvec(loadings, news), loadings)
        hidden = torch.linalg.solve_triangular(narrower, hidden[..., None], upper=True)[..., 0] - news
    rest = horizon - pulled if objective == "regret" else 1
    return unit * (regret + rest * expected_shortfall(beliefs, generator))[:, 0]


def expected_shortfall(beliefs: Beliefs, generator: torch.Generator) -> Tensor:
    """An unbiased estimate `[runs, 1]` of the best mean less the leader's, and of its gradient.

    Plain draws would miss rare upsets. So each draw is one in which a chosen arm beats the leader, and
    is weighted for that (Owen, Maximov and Chertkov, 2019).
    """
    top, leader = beliefs.means.max(-1, keepdim=True)
    gaps, loadings = top - beliefs.means, beliefs.loadings - take_arms(beliefs.loadings, leader)
    with torch.no_grad():
        deviations = loadings.norm(dim=-1) + 1e-100
        scores = (gaps / deviations).clamp_max(7)
        upsets = torch.special.erfc(scores / math.sqrt(2)) / 2
        chances = deviations * upsets / (1 + scores)
        chances /= total(chances)
        chosen = torch.multinomial(chances, _DRAWS, replacement=True, generator=generator)
        lines = take_arms(loadings, chosen) / deviations.gather(-1, chosen)[..., None]
        tails = upsets.gather(-1, chosen) * torch.empty_like(lines[..., 0]).uniform_(
            1e-12, generator=generator
        )
        draws = normal(lines.shape, lines, generator)
        draws -= lines * (torch.special.ndtri(tails)[..., None] + total(lines * draws))
        leads = torch.baddbmm(-gaps[:, None], draws, loadings.mT)
        winners = leads.argmax(-1)
        odds = matvec(leads.gt_(0), chances / upsets)
        weights = odds.reciprocal().where(odds > 0, 0.0)
    wins = torch.linalg.vecdot(draws, take_arms(loadings, winners)) - gaps.gather(-1, winners)
    return (weights * wins).mean(-1, keepdim=True)


def _rounded(pulls: Tensor, beliefs: Beliefs, generator: torch.Generator) -> Tensor:
    """Whole counts `[runs, K]`, whose gradient is that of adding or removing one whole pull."""
    with torch.no_grad():
        counts = whole_counts(pulls, generator)
        variances = squares(beliefs.loadings @ beliefs.narrowing(counts))
        # Sherman and Morrison: a whole pull moves the covariance by its derivative over this.
        saturation = (1 + variances.where(counts <= pulls, -variances)).clamp_min(1e-3)
    return counts + (pulls - pulls.detach()) / saturation
