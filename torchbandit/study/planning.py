"""Build a fresh policy from a study's facts, and ask it for the next batch."""

import math

import numpy as np
import torch

from torchbandit import policies
from torchbandit._random import derive_seed
from torchbandit.models.ridge import Ridge
from torchbandit.study import reserving
from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.oddities import always_failing, repeats_agree
from torchbandit.study.ledger.settings import MOST_TRIALS
from torchbandit.study.modelling import Fitted, fitted, gains, likely_to_fail
from torchbandit.tables.columns import linear_arms

# How many studies long the winner is taken to be used afterwards.
AFTERWARDS = 50


def next_counts(facts: Facts) -> np.ndarray:
    """The trials of each candidate in the next batch, `[K]`."""
    return _by_elimination(facts) if facts.settings.planner.eliminates else _bayesian(facts)


def _bayesian(facts: Facts) -> np.ndarray:
    settings, left, model = facts.settings, facts.batches_left or 0, fitted(facts)
    eligible, controls = facts.active & ~always_failing(facts), np.zeros(len(facts.candidates), np.int64)
    if settings.control is not None:
        controls[facts.candidates.require([settings.control])] = settings.control_trials
    controls *= facts.active
    horizon, room = _room(facts, model, eligible, left * controls)
    full = None if settings.batch_size is None else settings.batch_size - int(controls.sum())
    size = math.ceil(horizon / left) if full is None else min(full, horizon)

    reserved, room = _reserved(facts, model, size, room)
    if reserved.sum() == size:
        return controls + reserved
    horizon = int(min(horizon - reserved.sum(), room.sum(dtype=float)))
    batches: int | list[int] = left
    if full is not None:
        first = size - int(reserved.sum())
        batches = [first, *(min(full, horizon - start) for start in range(first, horizon, full))][:left]
        if settings.objective == "regret" and settings.cap is None:
            # The winner is used after the study too, so even the last batch is worth learning from.
            batches.append(min(AFTERWARDS * settings.budget, MOST_TRIALS))
            room = (room > 0) * sum(batches)
        horizon = sum(batches)
    policy = getattr(policies, settings.planner.policy)(
        model.arms,
        horizon,
        batches,
        derive_seed(settings.seed, "plan", len(facts.batches)),
        objective=settings.objective,
        earlier=gains(facts, model.used[eligible[model.used["candidate"]]]),
        pending=facts.pending + controls + reserved,
        capacity=room,
        model=lambda arms, batches: model.posterior,
    )
    return policy.propose().numpy() + controls + reserved


def _room(facts: Facts, model: Fitted, eligible: np.ndarray, controls: np.ndarray) -> tuple[int, np.ndarray]:
    """The trials left beside those of `controls` `[K]`, and the most that each candidate may get `[K]`."""
    cap, horizon = facts.settings.cap, max(1, facts.trials_left - int(controls.sum()))
    room = np.full(len(controls), horizon)
    if cap is not None:
        room = (cap - facts.per_candidate(facts.current) - facts.pending - controls).clip(0, horizon)
    room *= eligible if (room * eligible).any() else facts.active
    if not room.any():
        raise ValueError(f"every candidate has reached the cap of {cap:,} trials; add more candidates")
    safer = room * ~likely_to_fail(facts, model)
    room = safer if safer.sum(dtype=float) >= horizon else room
    return int(min(horizon, room.sum(dtype=float))), room


def _reserved(facts: Facts, model: Fitted, size: int, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The trials `[K]` of a batch of `size` that are not left to the policy, and the `room` left to it."""
    reserved = reserving.checks(facts, model, size, room)
    if facts.settings.objective == "best" and repeats_agree(model.used):
        untried = (room > reserved) & (facts.per_candidate(facts.observed) + facts.pending == 0)
        if untried.sum() > size - reserved.sum():
            return reserved, untried.astype(np.int64)
        reserved += untried
    elif facts.settings.objective == "best" or facts.settings.batch_size is not None:
        reserved += reserving.repeats(facts, model, size, room - reserved)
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
