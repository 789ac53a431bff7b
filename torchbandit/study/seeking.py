"""Batches for a question with limits, a target or several winners, which a policy does not know of."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbandit.policies.bayesian import search
from torchbandit.policies.bayesian.counts import apportion, in_order
from torchbandit.policies.bayesian.lookahead.shortfall import overtaking
from torchbandit.study.beliefs import Beliefs
from torchbandit.study.question import Question

# On each simulated outcome of a batch, so many results of one more trial are simulated.
RESULTS = 4
# From an outcome's estimates and their variances, in standard units, to its factor in a candidate's worth.
Factor = Callable[[Tensor, Tensor], Tensor]


def next_trials(
    question: Question,
    size: int,
    pending: np.ndarray,
    room: np.ndarray,
    later: int,
    generator: torch.Generator,
) -> np.ndarray:
    """The trials `[K]` of a batch of `size`, with `later` batches to learn for."""
    settings, sizes, rooms = question.settings, torch.tensor([size]), torch.from_numpy(room)[None]
    for_best, counts = settings.objective == "best", torch.zeros_like(rooms)
    if (
        for_best
        and settings.policy == "lookahead"
        and search.suits(question.beliefs.fitted.posterior, sizes, rooms)
    ):
        counts[0] = _one_by_one(question, size, pending, room, later, generator)
    elif for_best or later:
        counts = apportion(
            torch.from_numpy(_by_chance(question, size, pending))[None], sizes, rooms, generator
        )
    ranks = torch.from_numpy(np.argsort(question.order))[None]
    return (counts + in_order(-ranks, sizes - counts.sum(), rooms - counts))[0].numpy()


def _by_chance(question: Question, size: int, pending: np.ndarray) -> np.ndarray:
    """Shares `[K]` by the chance of being a winner; or to find the winners, by the doubt about that."""
    chances = question.contest.top
    shares = chances * (1 - chances) if question.settings.objective == "best" else chances
    # Where nothing is in doubt, or nothing allowed, the nearest to changing that get their turn.
    hopes = np.where(question.eligible, question.hopes, -np.inf)
    shares = shares + 1e-4 * question.eligible / (1 + np.argsort(np.argsort(-hopes, kind="stable"))) ** 2
    return (shares / shares.sum() * (size + pending.sum()) - pending).clip(0)


def _one_by_one(
    question: Question,
    size: int,
    pending: np.ndarray,
    room: np.ndarray,
    later: int,
    generator: torch.Generator,
) -> Tensor:
    """Each trial goes where it adds the most to the worth of the winners among the candidates tried."""
    awaited = question.order[pending[question.order] > 0][: search.LISTED]
    some = np.union1d(question.shortlist(room > 0, search.list_length(size)), awaited)
    listed, tried = torch.from_numpy(some), torch.from_numpy((question.tried | (pending > 0))[some])
    outlooks, factors = [], []
    for beliefs, level, factor in _outcomes(question):
        joint = beliefs.fitted.posterior.joint(listed[None], torch.tensor([beliefs.standard(level)]).double())
        outlooks.append(search.Outlook(joint, size, generator))
        factors.append(factor)
    fixed = np.prod([np.ones(len(room)), *(one.chances for one in question.limits if not one.beliefs)], 0)
    count, worth = RESULTS * search.OUTCOMES, search.worth_of_a_pull(tried, later)
    quantiles = torch.special.ndtri((torch.arange(count).double() + 0.5) / count)
    luck = [quantiles[torch.randperm(count, generator=generator)].view(RESULTS, -1, 1) for _ in outlooks]
    turn = 1e-12 / (1 + torch.from_numpy(-question.hopes[some]))

    def gains() -> Tensor:
        now = after = torch.from_numpy(fixed[some])
        for outlook, factor, results in zip(outlooks, factors, luck, strict=True):
            moves = outlook.moves(worth)
            left = (outlook.variances - moves.square()).clamp_min(1e-30)
            now = now * factor(outlook.estimates, outlook.variances)
            after = after * factor(torch.addcmul(outlook.estimates, results, moves), left)
        unknown = outlooks[0].variances / (outlooks[0].variances + outlooks[0].noise)
        return _gains(now, after, tried, question.settings.top) + turn * unknown

    pulls = search.one_by_one(
        outlooks,
        gains,
        size,
        worth=worth,
        tried=tried,
        pending=torch.from_numpy(pending[some]),
        room=torch.from_numpy(room[some]),
    )
    return pulls.new_zeros(len(room)).index_copy_(0, listed, pulls)


def _gains(now: Tensor, after: Tensor, tried: Tensor, top: int) -> Tensor:
    """What a trial adds to the `top` tried, if it turns a worth `now` `[S, C]` into `after` `[R, S, C]`."""
    longer = top + search.SHORTLIST - 1
    ranked = torch.nn.functional.pad(now * tried, (0, longer + 1)).topk(longer + 1).values
    is_in = tried & (now >= ranked[:, top - 1, None])
    changes = torch.where(is_in, ranked[:, top, None] - after, after - ranked[:, top - 1, None])
    # A new candidate is also worth what it adds to the next few, near which better ones tend to lie.
    joins = (after - ranked[:, longer - 1, None]).clamp_min_(0).mean((0, 1))
    return changes.clamp_min_(0).mean((0, 1)) + search.SHORTLIST_WORTH * joins * ~tried


def _outcomes(question: Question) -> list[tuple[Beliefs, float, Factor]]:
    """For the reward and each limit: the beliefs, the value near which they matter, and the factor."""
    beliefs, settings = question.beliefs, question.settings
    posterior = beliefs.fitted.posterior
    if settings.target is None:
        level, least = settings.sign * question.level, beliefs.standard(settings.sign * question.penalty)
        ceiling = math.inf if posterior.ceiling is None else float(posterior.ceiling)
        found = [(beliefs, level, _height(least, ceiling))]
    else:
        factor = _nearness(beliefs.standard(settings.target), question.penalty / float(posterior.unit))
        found = [(beliefs, settings.target, factor)]
    for limit in question.limits:
        if limit.beliefs:
            ends = [end for end in (limit.low, limit.high) if math.isfinite(end)]
            factor = _chance_within(*sorted(map(limit.beliefs.standard, (limit.low, limit.high))))
            found.append((limit.beliefs, sum(ends) / len(ends), factor))
    return found


def _height(least: float, ceiling: float) -> Factor:
    # A trace of what lies above the ceiling keeps candidates there apart.
    return lambda means, _: (means.lerp(means.clamp_max(ceiling), 0.999) - least).clamp_min(0)


def _nearness(target: float, least: float) -> Factor:
    def factor(means: Tensor, variances: Tensor) -> Tensor:
        gaps = (means - target).abs()
        return (-gaps - 2 * overtaking(gaps, variances.sqrt()) - least).clamp_min(0)

    return factor


def _chance_within(low: float, high: float) -> Factor:
    def factor(means: Tensor, variances: Tensor) -> Tensor:
        above = torch.special.ndtr((means - low) / variances.sqrt())
        return above if high == math.inf else above - torch.special.ndtr((means - high) / variances.sqrt())

    return factor
