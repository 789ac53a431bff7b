"""Each candidate against the control, in the terms of one batch."""

from typing import TYPE_CHECKING

import numpy as np

from torchbandit.study.ledger.facts import Facts
from torchbandit.study.output.style import LEVEL

if TYPE_CHECKING:
    from torchbandit.study.beliefs import Beliefs

_NAMES = (
    "lift",
    "lift_low",
    "lift_high",
    "probability_beats_control",
    "difference",
    "difference_low",
    "difference_high",
)
# A ratio makes sense if the control's estimate is at least this many widths of its interval: about 3 sd.
_CLEAR_OF_ZERO = 0.9


def against_control(facts: Facts, beliefs: "Beliefs | None") -> dict[str, np.ndarray]:
    """Columns `[K]` of the ranking. They are empty until the first control has a result."""
    columns = {"control": facts.is_control} | {
        name: np.full(len(facts.candidates), np.nan) for name in _NAMES
    }
    control, ends = int(facts.controls[0]), [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
    if beliefs is None or control not in beliefs.fitted.used["candidate"]:
        return columns
    means, scores = beliefs.means, facts.settings.scores
    has_ratio = means[control] > _CLEAR_OF_ZERO * np.ptp(beliefs.interval(LEVEL)[:, control])

    def figures(draws: np.ndarray, own: np.ndarray) -> list[np.ndarray]:
        ratios = draws / own.clip(1e-9 * means[control]) if has_ratio else draws
        beats = (scores(draws) > scores(own)).mean(0)
        return [beats, *np.quantile(draws - own, ends, 0), *np.quantile(ratios - 1, ends, 0)]

    found = beliefs.averaged(figures, control)
    found[:, control] = 0
    columns["probability_beats_control"] = found[0]
    changes = {"difference": (means - means[control], *found[1:3])}
    if has_ratio:
        changes["lift"] = (means / means[control] - 1, *found[3:])
    for name, (change, low, high) in changes.items():
        columns |= {
            name: change,
            f"{name}_low": np.minimum(low, change),
            f"{name}_high": np.maximum(high, change),
        }
    return columns
