"""The arms that a batch is planned with. Per-arm tensors are `[runs, K]`, and a `leader` is `[runs, 1]`."""

import math

import torch
from torch import Tensor

from torchbandit._memory import chunks
from torchbandit.models.posterior import Posterior
from torchbandit.policies.bayesian.lookahead import tuning
from torchbandit.policies.bayesian.lookahead.shortfall import duels, overtaking

# A threat below this, in units of the spread of the rewards, is none.
SETTLED = 1e-9
CACHE_BYTES = 2**21


def survey(
    posterior: Posterior, counts: Tensor, leader: Tensor, allowed: Tensor, dim: int
) -> tuple[Tensor, Tensor]:
    """Each arm's threat, the shortfall if it alone challenged the leader; and the regret `[runs, J]`."""
    (runs, num_arms), chances = counts.shape, posterior.chances()
    threats, past = torch.zeros_like(counts), torch.zeros_like(chances)
    arms, arm_bytes = torch.arange(num_arms, device=leader.device), 8 * chances.shape[-1] * (dim + 1)
    for rows in chunks(runs, arm_bytes * (num_arms + dim), CACHE_BYTES):
        for some in chunks(num_arms, arm_bytes, CACHE_BYTES):
            listed = torch.cat([leader[rows], arms[some].expand(len(leader[rows]), -1)], -1)
            beliefs, pulls = posterior[rows].scenarios(listed), counts[rows].gather(-1, listed)
            threats[rows, some] = (chances[rows, :, None] * overtaking(*duels(beliefs))).sum(1)
            past[rows] += (pulls[:, None] * (beliefs.means[..., :1] - beliefs.means)).sum(-1)
    return threats.masked_fill(~allowed, -1).scatter(-1, leader, -1), past


def for_regret(
    threats: Tensor, gaps: Tensor, size: Tensor, free: Tensor, remaining: Tensor, later: Tensor
) -> Tensor:
    """How many arms `[runs]` could pay for their pulls."""
    payoff = remaining ** (2 / (later + 1).to(size)) ** tuning.PAYOFF_DECAY
    worthwhile = 1 + (threats * payoff[:, None] > tuning.CUTOFF * gaps).sum(-1)
    length = torch.where(free, worthwhile, tuning.ARMS_PER_PULL * size)
    # Powers of two, so that runs fall into few groups that are planned together.
    return length.clamp(tuning.FEWEST_ARMS, tuning.MOST_ARMS).log2().ceil().exp2().long()


def for_best(
    threats: Tensor, counts: Tensor, size: Tensor, later: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The threats, with those of untried arms dealt out again by a lottery; and how many to list `[runs]`.

    The top predictions are neighbours, and so are wrong together wherever the features mislead.
    """
    untried, waits = (
        (counts == 0) & (threats > 0),
        torch.empty_like(threats).exponential_(generator=generator),
    )
    tickets = (threats / waits**tuning.LOTTERY).masked_fill(~untried, -2)
    drawn = tickets.argsort(dim=-1, descending=True, stable=True)
    places = threats.masked_fill(~untried, -2).sort(descending=True).values
    threats = torch.empty_like(threats).scatter_(-1, drawn, places).where(untried, threats)
    # Only as many as can be tried: against hundreds of unknowns, no runner-up would seem to matter.
    length = tuning.BEST_ARMS_PER_PULL * size * (later + 1).to(size).sqrt()
    return threats, length.clamp(tuning.BEST_FEWEST_ARMS, tuning.MOST_ARMS).long() * (
        threats.amax(-1) > SETTLED
    )


def with_pending(
    threats: Tensor, length: Tensor, leader: Tensor, pending: Tensor, room: Tensor
) -> tuple[Tensor, Tensor]:
    """The arms in order, and how many to list: the leader, those with pending pulls, then the threats."""
    awaited = (pending > 0) & (room > 0)
    length = (length + awaited.sum(-1)).minimum((room > 0).sum(-1)) * (length > 0)
    threats = threats.masked_fill(awaited, torch.finfo(threats.dtype).max).scatter(-1, leader, math.inf)
    return threats.argsort(dim=-1, descending=True, stable=True), length
