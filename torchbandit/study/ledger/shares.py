"""What controls and the floor take of every batch, and whether a study's sizes leave room for that."""

import math
from dataclasses import replace

import numpy as np

from torchbandit._options import whole
from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.settings import MOST_TRIALS, Settings, counted

# Batches are traffic from this size on, or from a smaller one that has so many trials for each candidate.
TRAFFIC, SMALL_TRAFFIC, TRIALS_EACH = 5_000, 200, 20
# What a control then gets by default, and all of them together at most.
CONTROL_SHARE, ALL_CONTROLS = 0.1, 0.3


def settled(settings: Settings, count: int) -> Settings:
    """`settings` with the controls' default, checked against `count` candidates, references included."""
    batches, controls = settings.batches or 1, len(settings.controls)
    size, rivals = settings.budget // batches, count - len(settings.references)
    if controls and not settings.control_trials:
        is_traffic = size >= min(TRAFFIC, max(SMALL_TRAFFIC, TRIALS_EACH * count)) and settings.cap is None
        share = min(CONTROL_SHARE, ALL_CONTROLS / controls) * is_traffic
        settings = replace(settings, control_trials=int(not is_traffic), control_share=share)
    if settings.smallest_batch > size:
        raise ValueError("the control would fill every batch; lower `control_trials`, or allow more trials")
    if rivals < 1:
        raise ValueError("every candidate is a `reference`, so none can win; add others")
    if settings.top > max(1, rivals - 1):
        raise ValueError(f"`top` is {settings.top:,}, of only {counted(rivals, 'candidate')}; lower it")
    if settings.cap is not None:
        fixed, others = settings.control_trials * batches, count - controls
        most = settings.cap * others + fixed * len(settings.references)
        most += max(settings.cap, fixed) * (rivals - others)
        if most < settings.budget:
            raise ValueError(
                f"{counted(count, 'candidate')} with a `cap` of {settings.cap:,} allow "
                f"{counted(most, 'trial')}, not {settings.budget:,}; raise the cap, or plan fewer trials"
            )
    each = least(settings.floor, size)
    of_control = max(each, settings.control_trials, least(settings.control_share, size))
    if (taken := each * (count - controls) + of_control * controls) > size:
        raise ValueError(
            f"a `floor` of {100 * settings.floor:g}% for {counted(count, 'candidate')} takes "
            f"{counted(taken, 'trial')}{' with the controls' * bool(controls)}, and a batch has {size:,}; "
            "lower it"
        )
    return settings


def checked_size(facts: Facts, size: int | None, is_issued: bool) -> int | None:
    """The `size` that is asked for one batch: the next, or the latest if that `is_issued` again."""
    settings, later = facts.settings, (facts.batches_left or 1) - 1
    if size is None:
        return None
    if settings.planner.eliminates:
        raise ValueError(f"{settings.policy} sets its own batch sizes; leave out `batch_size`")
    size = whole("`batch_size`", size, 1, MOST_TRIALS // (1 + later))
    if is_issued:
        batch = facts.batches[-1]
        if size != facts.steps[batch.step - 1].detail.get("batch_size", batch.size):
            raise ValueError(
                f"batch {batch.number} was issued with {counted(batch.size, 'trial')}, and is still open; "
                "run as many of those as you can, or use `next` for a new batch of this size"
            )
        return size
    if size < settings.smallest_batch:
        raise ValueError(
            f"the controls would fill the batch; raise `batch_size` to {settings.smallest_batch:,}"
        )
    most = settings.budget - sum(batch.size for batch in facts.batches) - later * settings.smallest_batch
    if settings.batch_size is None and facts.batches_left and size > most:
        raise ValueError(
            f"the budget leaves this batch at most {counted(most, 'trial')}; lower `batch_size`, or allow "
            "more with extend"
        )
    return size


def least_counts(facts: Facts, size: int, eligible: np.ndarray) -> np.ndarray:
    """What each candidate is owed of the next batch, `[K]`, at this `size`. A cap beats the floor."""
    settings = facts.settings
    counts = eligible * least(settings.floor, size)
    if settings.cap is not None:
        counts = np.minimum(
            counts, (settings.cap - facts.per_candidate(facts.current) - facts.pending).clip(0)
        )
    of_control = max(settings.control_trials, least(max(settings.control_share, settings.floor), size))
    return np.maximum(counts, facts.is_control * facts.active * of_control)


def least(share: float, size: int) -> int:
    """The fewest trials that are at least this `share` of a batch, where 7% of 100 is 7."""
    return math.ceil(share * size * (1 - 1e-14))
