"""Lookahead: each batch minimises its own expected regret plus the regret expected after it.

This file picks the scenarios and the arms to plan with, `lookahead_shortfall` says what a batch would
teach, and `lookahead_descent` finds its counts.
"""

import math

import torch
from torch import Tensor

from torchbandit._memory import chunks
from torchbandit.models.hierarchical.fit import GRID_POINTS, Fit, Gaussians
from torchbandit.policies.bayesian.base import BayesianPolicy
from torchbandit.policies.bayesian.lookahead.descent import Situation, least_regret, least_shortfall
from torchbandit.policies.bayesian.lookahead.shortfall import Shortfall, duels, overtaking
from torchbandit.policies.parts.allocation import best_among

SCENARIOS = 3
FEWEST_ARMS, MOST_ARMS = 32, 4096
# An arm is planned with if it could win back this share of the cost of one pull.
CUTOFF = 0.3
# Real arm effects have heavier tails than a Gaussian's. The last scenario takes them to be this much wider.
OUTLIERS = 1.8
# A threat below this, in units of the spread of the rewards, is none.
SETTLED = 1e-9
_CACHE_BYTES = 2**21


class Lookahead(BayesianPolicy):
    """Chooses each batch's counts and size by gradient descent on expected regret.

    It has no worst-case guarantee. See `BayesianPolicy` for the arguments.
    """

    _first_pulls = 1.15

    def _allocate(self, runs: Tensor, means: Tensor, size: Tensor, free: Tensor) -> Tensor:
        posterior, room, pending = self._posterior[runs], self._room[runs], self.pending[runs]
        size, remaining = size.to(means), self.remaining[runs].to(means)
        later, issued = self._batches_left[runs] - 1, posterior.counts.sum(-1)
        leader = best_among(means, room > 0)[:, None]
        chances, points = _scenarios(posterior)
        threats, past = _survey(posterior, chances, points, leader)
        threats = threats.masked_fill(room == 0, -1).scatter(-1, leader, -1)

        if self.objective == "best":
            threats = _shuffled(threats, (posterior.counts == 0) & (threats > 0), self.generator)
            # Only as many as can be tried: against hundreds of unknowns, no runner-up would seem to matter.
            length = (0.8 * size * (later + 1).to(size).sqrt()).clamp(8, MOST_ARMS).long()
            in_doubt = threats.amax(-1) > SETTLED
        else:
            # Generously, the pulls over which finding a better arm would pay.
            payoff = remaining ** (2 / (later + 1).to(size)) ** 0.3
            gaps = (means.gather(-1, leader) - means).abs()
            worthwhile = 1 + (threats * payoff[:, None] > CUTOFF * gaps).sum(-1)
            length = torch.where(free, worthwhile, 5 * size).clamp(FEWEST_ARMS, MOST_ARMS)
            # Powers of two, so that runs fall into few groups that are planned together.
            length = length.log2().ceil().exp2().long()
            in_doubt = (room > 0).sum(-1) > 1
        # Arms with pending pulls are listed besides, for what they are about to teach.
        awaited = (pending > 0) & (room > 0)
        length = (length + awaited.sum(-1)).minimum((room > 0).sum(-1)) * in_doubt
        threats = threats.masked_fill(awaited, torch.finfo(threats.dtype).max).scatter(-1, leader, math.inf)
        order = threats.argsort(dim=-1, descending=True, stable=True)

        pulls = _by_rank(means, room > 0) * (size * ~in_doubt)[:, None]
        descend = least_regret if self.objective == "regret" else least_shortfall
        for count in length[in_doubt].unique().tolist():
            group = (length == count).nonzero()[:, 0]
            for part in chunks(len(group), 8 * SCENARIOS * count * (32 + self.arms.shape[-1]), _CACHE_BYTES):
                rows = group[part]
                listed = (rows[:, None], order[rows, :count])
                with torch.inference_mode(False), torch.enable_grad():
                    beliefs = _beliefs(posterior[rows].of_arms(order[rows, :count]), points[rows])
                    situation = Situation(
                        *(Shortfall(beliefs, self.generator), chances[rows], past[rows]),
                        *(room[listed].to(means), pending[listed].to(means), size[rows], free[rows]),
                        *(issued[rows], remaining[rows], later[rows]),
                    )
                    planned = descend(situation)
                pulls[listed] = planned
        return pulls


def _by_rank(means: Tensor, allowed: Tensor) -> Tensor:
    """Shares `[runs, K]` for a batch that has nothing left to settle: the leader and the runners-up."""
    ranks = means.masked_fill(~allowed, -math.inf).argsort(dim=-1, descending=True, stable=True).argsort()
    shares = allowed / ranks.clamp_min(1).to(means).square()
    return shares / shares.sum(-1, keepdim=True)


def _scenarios(posterior: Fit) -> tuple[Tensor, Tensor]:
    """Chances and grid points `[runs, SCENARIOS]` of no or small arm effects, of likely and of large ones."""
    small = posterior.weights[:, :GRID_POINTS].sum(-1, keepdim=True).clamp(0.35, 1 - 1e-6)
    chances = torch.cat([small, 0.8 * (1 - small), 0.2 * (1 - small)], -1)
    return chances, posterior.points_at(chances.cumsum(-1) - chances / 2, torch.full_like(chances, 0.75))


def _beliefs(posterior: Fit, points: Tensor) -> Gaussians:
    """Gaussians, widened to stand in for Student's t."""
    beliefs = posterior.gaussians(points)
    beliefs.noise = beliefs.noise * (1 + 3 / posterior.degrees)[:, None, None]
    established = 1 - posterior.weights[:, :GRID_POINTS].sum(-1, keepdim=True)
    widening, own = OUTLIERS ** (2 * established**4), beliefs.own[:, -1]
    beliefs.own[:, -1] = widening * own / (1 + (widening - 1) * posterior.counts * own)
    return beliefs


def _shuffled(threats: Tensor, untried: Tensor, generator: torch.Generator) -> Tensor:
    """`threats`, with those of the `untried` arms dealt out again by a lottery that favours the large ones.

    The top predictions are neighbours, and so are wrong together wherever the features mislead.
    """
    waits = torch.empty_like(threats).exponential_(generator=generator)
    drawn = (threats / waits**1.25).masked_fill(~untried, -2).argsort(dim=-1, descending=True, stable=True)
    places = threats.masked_fill(~untried, -2).sort(descending=True).values
    return torch.empty_like(threats).scatter_(-1, drawn, places).where(untried, threats)


def _survey(posterior: Fit, chances: Tensor, points: Tensor, leader: Tensor) -> tuple[Tensor, Tensor]:
    """One pass over all arms.

    Returns:
        The shortfall if each arm alone challenged the `leader` `[runs, 1]`, `[runs, K]`.
        Each scenario's regret so far against the leader, `[runs, SCENARIOS]`.
    """
    runs, num_arms, dim = posterior.features.shape
    threats, past = torch.zeros_like(posterior.counts), torch.zeros_like(chances)
    arms, arm_bytes = torch.arange(num_arms, device=leader.device), 8 * SCENARIOS * (dim + 1)
    for rows in chunks(runs, arm_bytes * (num_arms + dim), _CACHE_BYTES):
        for some in chunks(num_arms, arm_bytes, _CACHE_BYTES):
            listed = torch.cat([leader[rows], arms[some].expand(len(leader[rows]), -1)], -1)
            part = posterior[rows].of_arms(listed)
            beliefs = _beliefs(part, points[rows])
            threats[rows, some] = (chances[rows, :, None] * overtaking(*duels(beliefs))).sum(1)
            past[rows] += (part.counts[:, None] * (beliefs.means[..., :1] - beliefs.means)).sum(-1)
    return threats, past
