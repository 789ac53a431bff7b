"""Batches that are small beside the number of arms, planned pull by pull on joint beliefs."""

import math
from collections.abc import Callable, Sequence
from itertools import count

import torch
from torch import Tensor

from torchbandit._random import quick_normal
from torchbandit.models.posterior import Gaussians, Posterior
from torchbandit.policies.bayesian.counts import in_order
from torchbandit.policies.bayesian.lookahead.shortfall import overtaking

# The arms to choose from, at least and for each pull; and the most steps, beyond which each takes several.
LISTED, LISTED_PER_PULL, MOST_STEPS = 400, 1.5, 96
MOST_PULLS = 1000
# So many pulls are placed with care. Further ones cover as well at random.
MOST_COVERING = 200
# The simulated outcomes of a batch, and the level of the interval by whose upper end arms are listed.
OUTCOMES, HOPE = 128, 0.95
# Set with `python -m experiments.trust`: how many later looks a first one is credited with; and the length
# of the shortlist, with the worth of a gain there beside one at the top.
FOLLOW_UP, SHORTLIST, SHORTLIST_WORTH = 4.0, 8, 2.0


def suits(posterior: Posterior, size: Tensor, room: Tensor) -> Tensor:
    """The runs `[runs]` whose batches are small enough to plan pull by pull."""
    return (size <= (2 * (room > 0).sum(-1)).clamp_max(MOST_PULLS)) & posterior.is_local


def covering(
    posterior: Posterior, size: int, issued: Tensor, room: Tensor, generator: torch.Generator
) -> Tensor:
    """A pull each `[K]` for the arms that take the most variance from all others, in one run.

    These lie amid the others, where a linear design picks corners. Arms with pulls `issued` count as seen.
    """
    keys = torch.rand(len(room), generator=generator, dtype=posterior.unit.dtype, device=room.device)
    open_arms = keys.masked_fill(room == 0, -1).topk(min(LISTED, int((room > 0).sum()))).indices
    seen = keys.masked_fill(issued == 0, -1).topk(min(LISTED, int((issued > 0).sum()))).indices
    listed = torch.cat([open_arms, seen]).unique()
    covariance, noise = _dense(posterior.joint(listed[None]))
    for arm in issued[listed].nonzero()[:, 0]:
        _condition(covariance, arm, noise[arm])
    pulls = torch.zeros_like(room)
    for _ in range(min(size, MOST_COVERING)):
        gains = covariance.square().sum(0) / (covariance.diagonal() + noise)
        # Ties are broken at random, since the order of a table is seldom innocent.
        arm = (gains * (1 + 1e-6 * keys[listed])).masked_fill(pulls[listed] >= room[listed], -1).argmax()
        _condition(covariance, arm, noise[arm])
        pulls[listed[arm]] += 1
    return pulls + in_order(keys[None], (size - pulls.sum())[None], (room - pulls)[None])[0]


def improving(
    posterior: Posterior,
    size: int,
    counts: Tensor,
    pending: Tensor,
    room: Tensor,
    later: int,
    generator: torch.Generator,
) -> Tensor:
    """Pulls `[K]` that each add the most to the best estimate among the arms tried, in one run.

    New arms and repeats compete in that one currency. The estimates that the pulls so far may lead to are
    simulated, and a further pull's gain on each outcome has a closed form.
    """
    means, tried = posterior.means()[0], counts + pending > 0
    tried[means.argmax()] |= ~tried.any()
    hopes = (posterior.interval(HOPE)[1, 0] + 1e-3 * means).masked_fill(room == 0, -math.inf)
    leaders = means.masked_fill(~tried, -math.inf).topk(min(32, int(tried.sum()))).indices
    awaited = means.masked_fill(pending == 0, -math.inf).topk(min(LISTED, int((pending > 0).sum()))).indices
    listed = torch.cat(
        [hopes.topk(min(list_length(size), int((room > 0).sum()))).indices, leaders, awaited]
    ).unique()
    tried, room, outlook = (
        tried[listed],
        room[listed],
        Outlook(posterior.joint(listed[None]), size, generator),
    )
    ceiling = math.inf if posterior.ceiling is None else float(posterior.ceiling)
    worth = worth_of_a_pull(tried, later)

    def gains() -> Tensor:
        # Where nothing is left to gain, the runners-up get their turn.
        left = outlook.variances / (outlook.variances + outlook.noise)
        turn = 1e-12 * (hopes[listed] - hopes[listed].amax()).exp() * left
        return _gains(outlook.estimates, outlook.moves(worth), tried, ceiling) + turn

    pulls = one_by_one([outlook], gains, size, worth=worth, tried=tried, pending=pending[listed], room=room)
    return torch.zeros_like(counts).index_copy_(0, listed, pulls)


class Outlook:
    """The `estimates` `[S, C]` that some pulls may lead to, and the `variances` `[C]` that they leave."""

    def __init__(self, beliefs: Gaussians, size: int, generator: torch.Generator) -> None:
        self._covariance, self.noise = _dense(beliefs)
        self.estimates, self.variances = (
            beliefs.means[0].repeat(OUTCOMES, 1),
            self._covariance.diagonal().clone(),
        )
        # What each pull has taken from the covariance, which is cheaper than to change all of that.
        self._taken = self.noise.new_zeros(size + len(self.noise), len(self.noise))
        self._steps, self._generator = count(), generator

    def moves(self, times: Tensor) -> Tensor:
        """The sd of the change in each arm's estimate `[C]`, were it pulled so many `times`."""
        return self.variances / (self.variances + self.noise / times).sqrt()

    def pull(self, arm: Tensor, times: Tensor) -> None:
        step = next(self._steps)
        change = self._covariance[arm] - self._taken[:step, arm] @ self._taken[:step]
        self._taken[step] = change = change / (self.variances[arm] + self.noise[arm] / times).sqrt()
        self.variances.sub_(change.square()).clamp_min_(1e-30)
        luck = quick_normal((OUTCOMES // 2,), change, self._generator)
        self.estimates.addr_(torch.cat([luck, -luck]), change)


def worth_of_a_pull(tried: Tensor, later: int) -> Tensor:
    """In pulls `[C]`. While `later` batches can follow a first look up, it is worth more than it shows."""
    return 1 + FOLLOW_UP * (later > 0) * (~tried).double()


def one_by_one(
    outlooks: Sequence[Outlook],
    gains: Callable[[], Tensor],
    size: int,
    *,
    worth: Tensor,
    tried: Tensor,
    pending: Tensor,
    room: Tensor,
) -> Tensor:
    """Pulls `[C]`, each where `gains` `[C]` are largest. It updates the `outlooks` and `tried` as it goes."""

    def pull(arm: Tensor, times: float) -> None:
        for outlook in outlooks:
            outlook.pull(arm, times * worth[arm])
        tried[arm] = True

    for arm in pending.nonzero()[:, 0]:
        pull(arm, float(pending[arm]))
    pulls = torch.zeros_like(room)
    while left := min(size - int(pulls.sum()), int((pulls < room).sum())):
        for arm in (
            gains().masked_fill(pulls >= room, -1).topk(min(left, math.ceil(size / MOST_STEPS))).indices
        ):
            pull(arm, 1)
            pulls[arm] += 1
    return pulls


def _gains(estimates: Tensor, moves: Tensor, tried: Tensor, ceiling: float) -> Tensor:
    """What a pull that `moves` `[C]` an arm's estimate adds to the best of `estimates` `[S, C]` tried."""
    among = estimates.masked_fill(~tried, -1e30)
    best, winner = among.max(-1, keepdim=True)
    gaps = (best - estimates).scatter_(
        -1, winner, best - among.scatter(-1, winner, -1e30).amax(-1, keepdim=True)
    )
    gains = overtaking(gaps.abs(), moves) + (-gaps).clamp_min(0)
    if ceiling < math.inf:
        beyond = ceiling - estimates
        lost = (overtaking(beyond.abs(), moves) + (-beyond).clamp_min(0)).minimum(gains)
        gains -= (1 - 1e-3) * lost
    # A new arm is also worth what it adds to the best few, near which the best of all tends to lie.
    behind = among.topk(min(SHORTLIST, int(tried.sum()))).values[:, -1:] - estimates
    joins = (overtaking(behind.abs(), moves) + (-behind).clamp_min(0)).mean(0)
    return gains.mean(0).clamp_min(0) + SHORTLIST_WORTH * joins * ~tried


def list_length(size: int) -> int:
    return max(LISTED, int(LISTED_PER_PULL * size))


def _dense(beliefs: Gaussians) -> tuple[Tensor, Tensor]:
    """The covariance `[C, C]` of one belief, and the variance of each arm's reward `[C]`."""
    loadings, noise = beliefs.loadings[0, 0], beliefs.noise[0, 0].square()
    covariance = noise * (loadings @ loadings.mT + beliefs.own[0, 0].diag())
    return covariance, noise.expand(len(loadings)) / (
        1 if beliefs.precisions is None else beliefs.precisions[0, 0]
    )


def _condition(covariance: Tensor, arm: Tensor, noise: Tensor) -> None:
    """Take from `covariance` what a result of `arm` will tell."""
    change = covariance[arm] / (covariance[arm, arm].clamp_min(0) + noise).sqrt()
    covariance.addr_(change, change, alpha=-1)
