"""Build a fresh policy from a study's facts, and ask it for the next batch."""

import numpy as np
import torch
from torch import Tensor

from torchbandit import policies
from torchbandit._random import derive_seed
from torchbandit.models.ridge import Ridge
from torchbandit.models.totals import Totals
from torchbandit.study.ledger.facts import Facts
from torchbandit.tables.columns import Features, linear_arms


def next_counts(facts: Facts) -> np.ndarray:
    """The trials of each candidate in the next batch, `[K]`."""
    return _by_elimination(facts) if facts.settings.planner.eliminates else _bayesian(facts)


def model_arms(features: Features) -> Tensor:
    """Arms `[K, d]` for the hierarchical model, which standardises them itself."""
    values = features.values if features.names else np.ones((len(features.values), 1))
    return torch.from_numpy(np.ascontiguousarray(values))


def gains(facts: Facts, rows: np.ndarray, origin: float = 0.0, unit: float = 1.0) -> Totals:
    """The totals of some observed `rows`, signed so that more is better."""
    counts, means, scatter, degrees = facts.totals(rows)
    sign = -1 if facts.settings.minimize else 1
    return Totals.of(counts, sign * counts * (means - origin) / unit, scatter / unit**2, degrees)


def _bayesian(facts: Facts) -> np.ndarray:
    settings, left = facts.settings, facts.batches_left or 0
    controls = np.zeros(len(facts.candidates), np.int64)
    if settings.control is not None:
        controls[facts.candidates.require([settings.control])] = settings.control_trials
    controls *= facts.active
    horizon = max(1, facts.trials_left - left * int(controls.sum()))
    capacity = np.full(len(controls), horizon)
    if settings.cap is not None:
        used = facts.per_candidate(facts.current) + facts.pending + left * controls
        capacity = (settings.cap - used).clip(0, horizon)
    capacity *= facts.active
    horizon = int(min(horizon, capacity.sum(dtype=float)))
    if not horizon:
        raise ValueError(
            f"every candidate has reached the cap of {settings.cap:,} trials; add more candidates"
        )
    batches: int | list[int] = left
    if settings.batch_size is not None:
        size = settings.batch_size - int(controls.sum())
        horizon = min(horizon, left * size)
        batches = [min(size, horizon - start) for start in range(0, horizon, size)]
    policy = getattr(policies, settings.planner.policy)(
        model_arms(facts.candidates.features()),
        horizon,
        batches,
        derive_seed(settings.seed, "plan", len(facts.batches)),
        objective=settings.objective,
        earlier=gains(facts, facts.observed),
        pending=facts.pending + controls,
        capacity=capacity,
    )
    return policy.propose().numpy() + controls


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
