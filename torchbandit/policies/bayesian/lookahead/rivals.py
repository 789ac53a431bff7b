"""How often a challenger that beats the leader is also the best arm, and whom it has to beat for that.

Counting winners in plain draws would miss the rare upsets, which cost the most. So each draw is moved
along the line on which one challenger's lead varies. The challenger is best on one stretch of that
line, over which its lead is integrated in closed form.
"""

import math

import torch
from torch import Tensor

from torchbandit._random import quick_normal
from torchbandit.models.posterior import Gaussians
from torchbandit.policies.bayesian.lookahead.tuning import LEAST_SHARE, LEAST_TIES

DRAW_PAIRS = 6
# A challenger has to beat the first RIVALS arms, and the best few of the others in each draw.
RIVALS, OTHER_RIVALS = 28, 4
TINY = 1e-100


def density(score: Tensor) -> Tensor:
    return (score.square() / -2).exp() / math.sqrt(2 * math.pi)


def lead_beyond(start: Tensor, gap: Tensor) -> Tensor:
    """E (z - gap) 1{z > start} for a standard normal z."""
    return density(start) - gap * torch.special.erfc(start / math.sqrt(2)) / 2


def contests(beliefs: Gaussians, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """For J `beliefs` about C arms, of which the first is the leader:

    Returns:
        The share of each challenger's expected lead that comes when it is best, `[runs, J, C - 1]`.
        How often each of the first arms is the one that it ties with at the top, `[runs, J, C - 1, RIVALS]`.
    """
    *leading, num_arms, rank = beliefs.loadings.shape
    is_leader = torch.arange(num_arms, device=beliefs.own.device) == 0
    # From here on, an arm's value is its lead over the leader, whose own effect is one more loading.
    leaders_effect = beliefs.own[..., :1, None].sqrt() * ~is_leader[:, None]
    loadings = torch.cat([beliefs.loadings - beliefs.loadings[..., :1, :], leaders_effect], -1)
    own = beliefs.own * ~is_leader
    variances = loadings.square().sum(-1) + own + is_leader
    gaps = ((beliefs.means[..., :1] - beliefs.means) / beliefs.noise)[:, :, None]

    leads = quick_normal((*leading, DRAW_PAIRS, rank + 1), own, generator) @ loadings.mT
    leads += quick_normal((*leading, DRAW_PAIRS, num_arms), own, generator) * own.sqrt()[:, :, None]
    leads = torch.cat([leads, -leads], -2) - gaps

    def stretch(rivals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The leads `[runs, J, draws, C]` between which each arm beats `rivals`, and who sets the lower."""
        theirs = loadings[:, :, None].take_along_dim(rivals[..., None], -2)
        follows = (loadings / variances[..., None])[:, :, None] @ theirs.mT
        itself = rivals[..., None, :] == torch.arange(num_arms, device=rivals.device)[:, None]
        gains = (1 - follows).masked_fill_(itself, 0)
        ties = (leads.take_along_dim(rivals, -1)[..., None, :] - follows * leads[..., None]).div_(gains)
        low, rival = ties.where(gains > 0, -math.inf).max(-1)
        return low, ties.where(gains < 0, math.inf).amin(-1), rival

    first = min(num_arms, RIVALS)
    low, high, rival = stretch(torch.arange(first, device=own.device).view(1, 1, 1, -1))
    if num_arms > first:
        others = stretch(first + leads[..., first:].topk(min(OTHER_RIVALS, num_arms - first)).indices)
        low, high = low.maximum(others[0]), high.minimum(others[1])

    deviations = variances.sqrt()[:, :, None]
    low, high, gaps = (low + gaps) / deviations, (high.maximum(low) + gaps) / deviations, gaps / deviations
    when_best = (lead_beyond(low, gaps) - lead_beyond(high, gaps)).mean(-2)
    shares = ((when_best + TINY) / (lead_beyond(gaps, gaps)[:, :, 0] + TINY))[..., 1:].clamp(0, 1)
    ties = own.new_zeros(*leading, num_arms, first).scatter_add_(
        -1, rival.mT, (density(low) * (high > low)).mT
    )
    ties = ties[:, :, 1:] / (ties[:, :, 1:].sum(-1, keepdim=True) + TINY)
    ties[..., 0] += LEAST_TIES
    return shares + LEAST_SHARE * shares.mean(-1, keepdim=True), ties
