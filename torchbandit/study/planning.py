"""Build a fresh policy from a study's facts, and ask it for the next batch."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchbandit import policies
from torchbandit._random import derive_seed
from torchbandit.models.ridge import Ridge
from torchbandit.study import reserving
from torchbandit.study.beliefs import Beliefs
from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.oddities import always_failing, blanks, repeats_agree
from torchbandit.study.ledger.settings import MOST_TRIALS
from torchbandit.study.modelling import Fitted, fitted, gains, likely_to_fail
from torchbandit.study.question import Question
from torchbandit.study.seeking import next_trials
from torchbandit.tables.columns import linear_arms

# How many studies long the winner is taken to be used afterwards.
AFTERWARDS = 50
# A list of up to so many is sought as the best is, until the last batch.
SHORT_LIST = 16


def next_counts(facts: Facts, size: int | None = None) -> np.ndarray:
    """The trials of each candidate in the next batch, `[K]`, which may have a `size` of its own."""
    if facts.settings.planner.eliminates:
        return _by_elimination(facts)
    if size is not None and facts.settings.batch_size is not None:
        budget = facts.settings.budget + size - facts.settings.batch_size
        facts = replace(facts, settings=replace(facts.settings, budget=budget))
    eligible = facts.competing & ~always_failing(facts)
    return reserving.with_shares(facts, _bayesian(facts, eligible, size), eligible)


def _bayesian(facts: Facts, eligible: np.ndarray, asked: int | None) -> np.ndarray:
    settings, left, model = facts.settings, facts.batches_left or 0, fitted(facts)
    controls = facts.is_control * facts.active * settings.control_trials
    horizon, room = _room(facts, model, eligible, left * controls)
    fixed = asked or settings.batch_size
    size = math.ceil(horizon / left) if fixed is None else min(fixed - int(controls.sum()), horizon)
    has_question = _needs_its_question(facts, model, size) and bool(model.posterior.identified)
    question = Question(facts, Beliefs(facts, model), eligible) if has_question else None

    reserved, room = _reserved(facts, model, question, size, room)
    if (size := size - int(reserved.sum())) == 0:
        return controls + reserved
    horizon = int(min(horizon - reserved.sum(), room.sum(dtype=float)))
    batches: int | list[int] = left
    if fixed is not None or settings.objective == "best":
        batches = _sizes(facts, size, horizon, int(controls.sum()))
        if settings.objective == "regret" and settings.batch_size is not None and settings.cap is None:
            # The winner is used after the study too, so even the last batch is worth learning from.
            batches.append(min(AFTERWARDS * settings.budget, MOST_TRIALS))
            room = (room > 0) * sum(batches)
        horizon, left = sum(batches), len(batches)
    pending, seed = (
        facts.pending + controls + reserved,
        derive_seed(settings.seed, "plan", len(facts.batches)),
    )
    pending *= ~facts.candidates.is_reference
    policy = getattr(policies, "BatchedThompson" if question else settings.planner.policy)(
        model.arms,
        horizon,
        batches,
        seed,
        objective=settings.objective,
        earlier=gains(facts, model.used[eligible[model.used["candidate"]]]),
        pending=pending,
        capacity=room,
        model=lambda arms, batches: model.posterior,
    )
    if question is None:
        return policy.propose().numpy() + controls + reserved
    # The policy only sizes the batch, if that is left to it.
    size = int(policy.propose().sum()) if fixed is None and settings.objective == "regret" else size
    return (
        next_trials(question, size, pending * eligible, room, left - 1, policy.generator)
        + controls
        + reserved
    )


def _needs_its_question(facts: Facts, model: Fitted, size: int) -> bool:
    """A short list is sought as the best is, until the last batch: both must first find the best region."""
    settings, untried = facts.settings, (facts.competing & (facts.per_candidate(model.used) == 0)).sum()
    is_early = (facts.batches_left or 0) > 1 and untried > facts.trials_left
    is_short_list = replace(settings, top=1).is_plain and settings.top <= min(SHORT_LIST, size)
    return not (settings.is_plain or (is_short_list and is_early))


def _sizes(facts: Facts, first: int, horizon: int, controls: int) -> list[int]:
    """The trials of the next batch and the later ones, within the `horizon` and beside `controls` each."""
    later, usual = (facts.batches_left or 1) - 1, facts.settings.batch_size
    full = max(1, math.ceil((horizon - first) / max(1, later))) if usual is None else usual - controls
    return [first, *(min(full, horizon - start) for start in range(first, horizon, full)[:later])]


def _room(facts: Facts, model: Fitted, eligible: np.ndarray, controls: np.ndarray) -> tuple[int, np.ndarray]:
    """The trials left beside those of `controls` `[K]`, and the most that each candidate may get `[K]`."""
    cap, horizon = facts.settings.cap, max(1, facts.trials_left - int(controls.sum()))
    room = np.full(len(controls), horizon)
    if cap is not None:
        room = (cap - facts.per_candidate(facts.current) - facts.pending - controls).clip(0, horizon)
    room *= eligible if (room * eligible).any() else facts.competing
    if not room.any():
        raise ValueError(f"every candidate has reached the cap of {cap:,} trials; add more candidates")
    safer = room * ~likely_to_fail(facts, model)
    room = safer if safer.sum(dtype=float) >= horizon else room
    return int(min(horizon, room.sum(dtype=float))), room


def _reserved(
    facts: Facts, model: Fitted, question: Question | None, size: int, room: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The trials `[K]` of a batch of `size` that are not left to the policy, and the `room` left to it."""
    reserved = reserving.checks(facts, model, size, room)
    telling = model.used[~blanks(facts, model.used)[model.used["candidate"]]]
    if facts.settings.objective == "best" and repeats_agree(telling):
        untried = (room > reserved) & (facts.per_candidate(facts.observed) + facts.pending == 0)
        if untried.sum() > size - reserved.sum():
            return reserved, untried.astype(np.int64)
        reserved += untried
    elif facts.settings.objective == "best" or facts.settings.batch_size is not None:
        reserved += reserving.repeats(facts, model, question, size, room - reserved)
    return reserved, room - reserved


def _by_elimination(facts: Facts) -> np.ndarray:
    """Replay the policy batch by batch on the active candidates, in units of the noise."""
    settings, active = facts.settings, torch.from_numpy(facts.active)
    arms = torch.from_numpy(linear_arms(facts.candidates.features()))[active]
    by_batch = [facts.observed[facts.observed["batch"] == batch.number] for batch in facts.batches]
    if facts.batches and facts.open_counts.sum() == facts.batches[-1].size:
        raise ValueError(
            f"{settings.policy} plans each batch from the results of the one before; record some first"
        )
    first = next((rows for rows in by_batch if len(rows)), None)
    origin = 0.0 if first is None else float(np.average(first["mean"], weights=first["count"]))
    played = [gains(facts, rows, origin, settings.noise or 1.0)[active] for rows in by_batch if len(rows)]
    # The theory needs a bound on theta, which no user can give; the first batch's estimate stands in.
    size = float(Ridge(arms, played[0].counts, played[0].sums).theta.norm()) if played else 0.0

    class OnBudget(getattr(policies, settings.planner.policy)):  # type: ignore[misc]
        # Results beyond the plans sharpen the estimate, but use up no trials.
        remaining = torch.tensor([facts.trials_left])

    policy = OnBudget(arms, settings.budget, theta_bound=max(1.0, size))
    for batch in played:
        policy.observe(batch.counts, batch.sums)
    counts = np.zeros(len(facts.candidates), np.int64)
    counts[facts.active] = policy.plan()[0].numpy()
    return counts
