"""Gradient descent on a batch's counts, taken as real numbers.

With R pulls and b batches left after it, a batch that leaves the shortfall S' is followed by a regret of
about b A ((1 + R S' / A)^(1/b) - 1). A = (the batch's regret) / (S / S' - 1) is what learning has cost in
this batch, and is held constant in the gradient. For b = 1 that is R S', which is exact.

Regret differs tenfold between the scenarios for the model's scales. The descent is on its expected
logarithm, so that an unlikely hard scenario does not tax every easy problem.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit._linalg import matvec
from torchbandit.policies.bayesian.base import by_stage
from torchbandit.policies.bayesian.counts import scale_within
from torchbandit.policies.bayesian.lookahead import tuning
from torchbandit.policies.bayesian.lookahead.rivals import TINY
from torchbandit.policies.bayesian.lookahead.shortfall import Shortfall


@dataclass
class Situation:
    """What a batch is planned in, for C arms of which the first is the leader, under J scenarios.

    Attributes:
        chances, past: each scenario's probability, and the regret so far against the leader, `[runs, J]`.
        room, pending: `[runs, C]`.
        size, free: the scheduled size, and whether the batch may have another, `[runs]`.
        issued, remaining, later: pulls so far, pulls left, and batches after this one, `[runs]`.
    """

    shortfall: Shortfall
    chances: Tensor
    past: Tensor
    room: Tensor
    pending: Tensor
    size: Tensor
    free: Tensor
    issued: Tensor
    remaining: Tensor
    later: Tensor

    def outcome(self, pulls: Tensor, final: Tensor) -> tuple[Tensor, Tensor]:
        """The shortfall after `pulls`, and what to descend on, `[runs, J]` each.

        They are the same where the batch is the `final` one to learn from, `[runs]`.
        """
        left = self.shortfall.variance_left(pulls.requires_grad_() + self.pending)
        after, tangent = self.shortfall.after(left).sum(-1), self.shortfall.tangent(left).sum(-1)
        return after.detach().clamp_min(TINY), after.where(final[:, None], tangent)


def least_shortfall(at: Situation) -> Tensor:
    """The pulls `[runs, C]` that leave the least expected shortfall."""
    stakes = (at.chances[..., None] * at.shortfall.now).sum(1) + TINY
    shares = pad(stakes / stakes.sum(-1, keepdim=True), (1, 0), value=1).sqrt() + 1e-4
    pulls = scale_within(shares, at.size, at.room)
    velocity = torch.zeros_like(pulls)
    for _ in range(tuning.STEPS):
        benefit = _benefit(at.chances * at.outcome(pulls, at.later == 0)[1], pulls)
        pulls, velocity = _step(at, pulls.detach(), velocity, benefit, torch.zeros_like(benefit))
    return pulls


def least_regret(at: Situation) -> Tensor:
    """The pulls `[runs, C]` with the least expected regret in this batch and after it."""
    shortfall, later = at.shortfall, at.later[:, None].to(at.chances)
    means, now = shortfall.beliefs.means, shortfall.now.sum(-1).clamp_min(TINY)
    gaps = means.amax(-1, keepdim=True) - means + now[..., None]
    past = (at.past + at.issued[:, None] * gaps[..., 0]).clamp_min(TINY)
    pulls = _generous_start(at, (at.chances[..., None] * gaps).sum(1))
    velocity = torch.zeros_like(pulls)
    for _ in range(tuning.STEPS):
        after, objective = at.outcome(pulls, at.later == 1)
        with torch.no_grad():
            spent = matvec(gaps, pulls)
            rest = (at.remaining - pulls.sum(-1)).clamp_min(1)[:, None]
            future = rest * after * _mean_discount(_reach(now, after, spent, rest), later)
            weights = at.chances / (past + spent + future)
            weights = weights / weights.sum(-1, keepdim=True)
            averages = (weights * torch.stack([now, after, spent])).sum(-1, keepdim=True)
            reach = _reach(averages[0], averages[1], averages[2], rest)
            # The further off the end, the more that estimate leans on the geometric schedule.
            trust = 2 / (later + 1)
            discount = (reach**trust * (1 + rest / at.size[:, None]) ** (1 - trust)) ** (1 / later - 1)
            price = weights * rest * discount * by_stage(tuning.PRICES, at.later, later)[:, None]
            # A pull now is one pull less later, which saves what the leader will lose by then.
            saving = (discount * after).minimum(0.99 * now)
            cost = (weights[..., None] * (gaps - saving[..., None])).sum(1)
        benefit = _benefit(price * objective, pulls)
        pulls, velocity = _step(at, pulls.detach(), velocity, benefit, cost)
    # Nearly free pulls of the leader test the model, in case it is sure and wrong.
    affordable = tuning.FILL_COST * (at.chances * past).sum(-1) / (at.chances * gaps[..., 0]).sum(-1)
    pulls[:, 0] += (at.size - pulls.sum(-1)).clamp_min(0).minimum(affordable)
    return pulls


def _reach(now: Tensor, after: Tensor, spent: Tensor, rest: Tensor) -> Tensor:
    """1 + R S' / A."""
    return 1 + rest * after * (now / after - 1).clamp_min(1e-3) / spent


def _mean_discount(reach: Tensor, later: Tensor) -> Tensor:
    """The future regret over R S'."""
    excess = (reach - 1).clamp_min(1e-12)
    return later * (excess.log1p() / later).expm1() / excess


def _generous_start(at: Situation, gaps: Tensor) -> Tensor:
    """As many pulls as each arm could be worth. A few teach next to nothing, so none would grow from few."""
    stakes = pad((at.chances[..., None] * at.shortfall.now).sum(1), (1, 0), value=1.0)
    next_size = at.size * (at.remaining / at.size) ** (1 / at.later.to(gaps))
    decisive = 2 + tuning.DECISIVE * (at.shortfall.beliefs.noise.mean(1) / gaps).square()
    pulls = (next_size[:, None] * stakes / gaps).minimum(decisive).minimum(at.size[:, None])
    return _feasible(at, pulls.clamp_min(1e-3))


def _benefit(costs: Tensor, pulls: Tensor) -> Tensor:
    """What one more pull of each arm saves, `[runs, C]`."""
    return torch.autograd.grad(-costs.sum(), pulls)[0].clamp_min(0)


def _step(
    at: Situation, pulls: Tensor, velocity: Tensor, benefit: Tensor, cost: Tensor
) -> tuple[Tensor, Tensor]:
    """A step on the log counts, along log(benefit / cost): the gradient, scaled to have no units."""
    # In a batch of fixed size, a pull also displaces an average other one.
    movable = pulls * (pulls < at.room) + TINY
    level = ((movable * (benefit - cost)).sum(-1) / movable.sum(-1) * ~at.free)[:, None]
    ratio = (benefit - level.clamp_max(0) + TINY) / (cost + level.clamp_min(0) + TINY)
    velocity = tuning.MOMENTUM * velocity + tuning.RATE * ratio.log().clamp(
        -tuning.LONGEST_STEP, tuning.LONGEST_STEP
    )
    return _feasible(at, (pulls * velocity.exp()).clamp_min(1e-4)), velocity


def _feasible(at: Situation, pulls: Tensor) -> Tensor:
    """Within each arm's room, and of the scheduled size or else leaving some pulls for later."""
    pulls = torch.where(at.free[:, None], pulls.minimum(at.room), pulls)
    size = torch.where(at.free, pulls.sum(-1).minimum(tuning.LARGEST_SHARE * at.remaining), at.size)
    return scale_within(pulls, size, at.room)
