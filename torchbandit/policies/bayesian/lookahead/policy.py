"""Lookahead's steps: `listing` picks the arms, `shortfall` says what a batch teaches, `descent` sizes it."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchbandit._memory import chunks
from torchbandit.policies.bayesian import search
from torchbandit.policies.bayesian.base import BayesianPolicy
from torchbandit.policies.bayesian.lookahead import listing, tuning
from torchbandit.policies.bayesian.lookahead.descent import Situation, least_regret, least_shortfall
from torchbandit.policies.bayesian.lookahead.shortfall import Shortfall
from torchbandit.policies.parts.allocation import best_among


class Lookahead(BayesianPolicy):
    """Chooses each batch's counts and size by gradient descent on expected regret.

    It has no worst-case guarantee. See `BayesianPolicy` for the arguments.
    """

    _first_pulls = tuning.FIRST_PULLS

    def _first_share(self) -> float:
        # A kernel has more to learn than the slopes, and was not tuned for less.
        plenty = 1.0 if self._posterior.is_local else (self.schedule.count or 1) / tuning.USUAL_BATCHES
        return max(1.0, plenty) ** -tuning.FIRST_DECAY

    def _allocate(self, runs: Tensor, means: Tensor, size: Tensor, free: Tensor) -> Tensor:
        pulls, room = torch.zeros_like(means), self._room
        small = search.suits(self._posterior, size, room[runs]) & (self.objective == "best")
        for row in small.nonzero()[:, 0].tolist():
            run = int(runs[row])
            pulls[row] = search.improving(
                self._posterior[run : run + 1],
                int(size[row]),
                counts=self.earlier.counts[run] + self.totals.counts[run],
                pending=self.pending[run],
                room=room[run],
                later=int(self._batches_left[run]) - 1,
                generator=self.generator,
            )
        if not small.all():
            pulls[~small] = self._descend(runs[~small], means[~small], size[~small], free[~small])
        return pulls

    def _descend(self, runs: Tensor, means: Tensor, size: Tensor, free: Tensor) -> Tensor:
        posterior, room, pending = self._posterior[runs], self._room[runs], self.pending[runs]
        size, remaining, later = size.to(means), self.remaining[runs].to(means), self._batches_left[runs] - 1
        counts = (self.earlier.counts + self.totals.counts)[runs].to(means)
        leader = best_among(means, room > 0)[:, None]
        threats, past = listing.survey(posterior, counts, leader, room > 0, self.arms.shape[-1])
        if self.objective == "best":
            threats, length = listing.for_best(threats, counts, size, later, self.generator)
        else:
            gaps = (means.gather(-1, leader) - means).abs()
            length = listing.for_regret(threats, gaps, size, free, remaining, later) * (
                (room > 0).sum(-1) > 1
            )
        order, length = listing.with_pending(threats, length, leader, pending, room)

        pulls = _by_rank(means, room > 0) * (size * (length == 0))[:, None]
        descend = least_regret if self.objective == "regret" else least_shortfall
        for rows, arms in self._groups(order, length):
            listed, part = (rows[:, None], arms), posterior[rows]
            with torch.inference_mode(False), torch.enable_grad():
                situation = Situation(
                    shortfall=Shortfall(part.scenarios(arms), self.generator),
                    chances=part.chances(),
                    past=past[rows],
                    room=room[listed].to(means),
                    pending=pending[listed].to(means),
                    size=size[rows],
                    free=free[rows],
                    issued=counts[rows].sum(-1),
                    remaining=remaining[rows],
                    later=later[rows],
                )
                planned = descend(situation)
            pulls[listed] = planned
        return pulls

    def _groups(self, order: Tensor, length: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Runs `[n]` whose lists are equally long and fit the cache together, and their arms `[n, C]`."""
        for count in length[length > 0].unique().tolist():
            group, run_bytes = (length == count).nonzero()[:, 0], 24 * count * (32 + self.arms.shape[-1])
            for part in chunks(len(group), run_bytes, listing.CACHE_BYTES):
                yield group[part], order[group[part], :count]


def _by_rank(means: Tensor, allowed: Tensor) -> Tensor:
    """Shares `[runs, K]` for a batch that has nothing left to settle: the leader and the runners-up."""
    ranks = means.masked_fill(~allowed, -math.inf).argsort(dim=-1, descending=True, stable=True).argsort()
    shares = allowed / ranks.clamp_min(1).to(means).square()
    return shares / shares.sum(-1, keepdim=True)
