"""A target or a limit is absolute, so other units or a batch that reads off can change the answer."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchbandit.study.ledger.facts import Facts
from torchbandit.study.output.advice import some

if TYPE_CHECKING:
    from torchbandit.study.beliefs import Beliefs
    from torchbandit.study.question import Limit

# Results of at most 1 may be fractions of a percentage in this range.
_PERCENTAGES = (10, 100)


def on_units(facts: Facts, limits: "Sequence[Limit]") -> Iterator[str]:
    """On a target or a limit that seems to be in percent, where results are fractions."""
    target = facts.settings.target
    if target is not None and _is_percentage(facts, target):
        yield (
            f"The target is {target:g}, but every result lies from 0 to 1. If {target:g}% is meant, "
            f"start a study with the target {target / 100:g}, and record the same files."
        )
    for limit in (limit for limit in limits if _is_percentage(limit.facts, limit.low)):
        yield (
            f"The limit is {limit.requirement}, but every result of {limit.requirement.name} lies from "
            "0 to 1. If those are fractions, amend them to percentages."
        )


def _is_percentage(facts: Facts, number: float) -> bool:
    rows, (least, most) = facts.observed, _PERCENTAGES
    are_rates = facts.binary and bool((rows["count"] > 1).any())
    are_fractions = ((rows["mean"] >= 0) & (rows["mean"] <= 1)).all() and rows["mean"].any()
    return bool(are_fractions and (1 if are_rates else least) < number <= most)


def on_terms(
    facts: Facts, table: pd.DataFrame, beliefs: "Beliefs", limits: "Sequence[Limit]"
) -> Iterator[str]:
    """On evident shifts, in whose terms the first of the ranked `table` would not be the answer."""
    settings = facts.settings
    rivals = table.index[facts.competing[table.index] & (table["observations"] > 0)].to_numpy()
    if settings.target is not None:
        rivals = rivals[[all(limit.chances[one] >= 0.5 for limit in limits) for one in rivals]]

        def nearest(means: np.ndarray) -> set[int]:
            return {*rivals[np.argsort(-settings.scores(means[rivals]), kind="stable")[: settings.top]]}

        own = nearest(beliefs.means)
        nearer: dict[str, list[str]] = {}
        for batch, means in _in_other_terms(beliefs):
            if new := sorted(nearest(means) - own):
                nearer.setdefault(facts.candidates.ids[new[0]], []).append(batch)
        for id, batches in [*nearer.items()][:2]:
            yield f"In the terms of {some(batches)}, {id} would be nearer to the target."
    for limit in limits if len(rivals) else []:
        picked = rivals[: settings.top][limit.chances[rivals[: settings.top]] >= 0.5]
        others = _in_other_terms(limit.beliefs) if limit.beliefs else []
        if batches := [batch for batch, means in others if not limit.holds(means[picked]).all()]:
            yield f"In the terms of {some(batches)}, the pick would break {limit.requirement}."


def _in_other_terms(beliefs: "Beliefs") -> Iterator[tuple[str, np.ndarray]]:
    for place in np.flatnonzero(beliefs.shifts()["evident"]).tolist():
        yield beliefs.fitted.blocks.names[place], beliefs.means + beliefs.moves(place, slice(None))
