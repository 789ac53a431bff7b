"""What a study is to do, as decided when it is created."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchbandit._options import choice, number, positive, whole
from torchbandit.study.ledger.requirements import Requirement, parse_requirements
from torchbandit.tables.numbers import read_number

OBJECTIVES = ("best", "regret")
MOST_BATCHES = 10_000
MOST_TRIALS = 10**12
MOST_TOP = 1_000


@dataclass(frozen=True)
class Planner:
    """The name of a class of `tb.policies`, and whether it `eliminates`.

    One that does has a guarantee, for which it sets its own batches and needs all candidates from the start.
    """

    policy: str
    eliminates: bool = False


PLANNERS = {
    "lookahead": Planner("Lookahead"),
    "batched_ts": Planner("BatchedThompson"),
    "blae": Planner("BLAE", eliminates=True),
    "soft_blae": Planner("SoftBLAE", eliminates=True),
}


@dataclass(frozen=True)
class Settings:
    """See `Study.create`. Once `checked`, `budget` and `objective` are set. Studies store these fields.

    Attributes:
        controls: ids. Each gets `control_trials` of every batch, or else `control_share` of it.
        references: those of them that cannot win.
    """

    policy: str
    batches: int | None
    budget: int
    batch_size: int | None
    objective: str
    minimize: bool
    cap: int | None
    controls: Sequence[str]
    control_trials: int
    noise: float | None
    seed: int
    bounds: Sequence[float | None] | None = None
    references: Sequence[str] = ()
    control_share: float = 0.0
    floor: float = 0.0
    require: Sequence[Requirement] = ()
    target: float | None = None
    top: int = 1

    @classmethod
    def stored(cls, fields: dict[str, Any]) -> "Settings":
        """Format 1 has at most one control."""
        fields = {**fields, "require": [Requirement(**one) for one in fields.get("require", [])]}
        if "control" in fields:
            fields["controls"] = [id for id in [fields.pop("control")] if id is not None]
        return cls(**fields)

    @property
    def is_plain(self) -> bool:
        """Whether the question is which single candidate has the highest reward, or the lowest."""
        return not self.require and self.target is None and self.top == 1

    @property
    def smallest_batch(self) -> int:
        return self.control_trials * len(self.controls) + 1

    @property
    def planner(self) -> Planner:
        return PLANNERS[self.policy]

    @property
    def sign(self) -> int:
        """Times this, more is better."""
        return -1 if self.minimize else 1

    def scores(self, rewards: np.ndarray) -> np.ndarray:
        """How good `rewards` are, where more is better."""
        return self.sign * rewards if self.target is None else -abs(rewards - self.target)

    @property
    def possible(self) -> tuple[float, float]:
        """The `bounds`, with infinities for open ends."""
        low, high = self.bounds or (None, None)
        return -math.inf if low is None else low, math.inf if high is None else high

    def extended(self, batches: int, budget: int | None) -> "Settings":
        if self.batches is None:
            raise ValueError(
                f"{self.policy} sizes every batch from the budget it began with, so it cannot be extended"
            )
        batches = whole("`batches`", batches, 1, MOST_BATCHES)
        if self.batch_size is None:
            if budget is None:
                raise ValueError("this study has a budget, so give the further trials in `budget`")
            budget = whole("`budget`", budget, batches * self.smallest_batch, MOST_TRIALS)
        elif budget is not None:
            raise ValueError(f"this study's batches have {self.batch_size:,} trials each; leave out `budget`")
        return replace(
            self,
            batches=whole("the sum of all `batches`", self.batches + batches, 1, MOST_BATCHES),
            budget=whole(
                "the sum of all trials",
                self.budget + (budget or batches * (self.batch_size or 0)),
                1,
                MOST_TRIALS,
            ),
        )

    def __str__(self) -> str:
        if self.batch_size is not None:
            size = f"{counted(self.batches or 0, 'batch')} of {counted(self.batch_size, 'trial')}"
        else:
            batches = "batches" if self.batches is None else counted(self.batches, "batch")
            size = f"{counted(self.budget, 'trial')} in {batches} that the policy sizes"
        within = "" if self.bounds is None else "; rewards lie from {:g} to {:g}".format(*self.possible)
        return f"{size}, planned by {self.policy} {self.aim}{within}"

    @property
    def aim(self) -> str:
        direction = "lowest" if self.minimize else "highest"
        wanted = (
            f"the {direction} reward" if self.target is None else f"the reward nearest to {self.target:g}"
        )
        if self.objective == "best":
            aim = f"to find the {'candidate' if self.top == 1 else f'{self.top:,} candidates'} with {wanted}"
        elif self.target is None:
            aim = f"for the {direction} total reward over all trials"
        else:
            aim = f"for {wanted} over all trials"
        return aim + f", among those with {self.limits}" * bool(self.require)

    @property
    def limits(self) -> str:
        return " and ".join(map(str, self.require))


def checked_settings(
    *,
    policy: str,
    batches: int | None,
    budget: int | None,
    batch_size: int | None,
    objective: str | None,
    minimize: bool,
    cap: int | None,
    controls: Sequence[str],
    control_trials: int | None,
    references: Sequence[str],
    floor: float | str | None,
    require: str | Iterable[str] | None,
    target: float | None,
    top: int | None,
    noise: float | None,
    seed: int,
    bounds: Sequence[float | None] | None,
) -> Settings:
    limits = parse_requirements(require)
    if PLANNERS[choice("`policy`", policy, PLANNERS)].eliminates:
        refusals = {
            "batches": (batches, "sets its own batches"),
            "batch_size": (batch_size, "sets its own batch sizes"),
            "cap": (cap, "must be free to repeat a candidate as often as its bounds need"),
            "control": (controls or None, "spends no trial outside its design"),
            "reference": (references or None, "spends no trial outside its design"),
            "floor": (floor, "spends no trial outside its design"),
            "require": (limits or None, "looks at the reward alone"),
            "target": (target, "needs rewards that are linear in the features"),
            "top": (top, "keeps only what may be the very best"),
            "objective": (None if objective == "regret" else objective, "minimises regret"),
        }
        for option, (value, reason) in refusals.items():
            if value is not None:
                raise ValueError(f"{policy} {reason}; leave out `{option}`, or choose another `policy`")
        if budget is None or noise is None:
            raise ValueError(
                f"{policy} needs `budget`, the number of trials, and `noise`, the sd of one result"
            )
        noise = positive("`noise`", noise)
    elif noise is not None:
        raise ValueError(f"{policy} learns the noise from the results; leave out `noise`")
    elif batches is None or (budget is None) == (batch_size is None):
        raise ValueError("a study needs `batches`, and either `batch_size` or `budget` (all trials together)")
    else:
        batches = whole("`batches`", batches, 1, MOST_BATCHES)
    if batch_size is not None and batches is not None:
        batch_size = whole("`batch_size`", batch_size, 1, MOST_TRIALS // batches)
        budget = batch_size * batches
    budget = whole("`budget`", budget, batches or 1, MOST_TRIALS)
    if control_trials is not None and not (controls or references):
        raise ValueError("`control_trials` needs `control`, the id of the control")
    control_trials = 0 if control_trials is None else whole("`control_trials`", control_trials)
    if not isinstance(minimize, bool):
        raise ValueError(f"`minimize` must be true or false, not {minimize!r}")
    # Fixed batches suggest a lab that wants a winner; a budget suggests traffic that earns as it goes.
    objective = objective or ("regret" if batch_size is None and top is None else "best")
    settings = Settings(
        policy=policy,
        batches=batches,
        budget=budget,
        batch_size=batch_size,
        objective=choice("`objective`", objective, OBJECTIVES),
        minimize=minimize,
        cap=None if cap is None else whole("`cap`", cap, 1, MOST_TRIALS),
        controls=[*controls, *references],
        control_trials=control_trials,
        noise=noise,
        seed=whole("`seed`", seed, 0, 2**63 - 1),
        bounds=None if bounds is None else _checked_bounds(bounds),
        references=references,
        floor=0.0 if floor is None else _checked_floor(floor),
        require=limits,
        target=None if target is None else number("`target`", target, -1e40, 1e40),
        top=1 if top is None else whole("`top`", top, 1, MOST_TOP),
    )
    _require_one_question(settings)
    return settings


def _require_one_question(settings: Settings) -> None:
    (low, high), target = settings.possible, settings.target
    if target is not None and settings.minimize:
        raise ValueError("with `target`, the nearest reward is the best; leave out `minimize`")
    if target is not None and not low <= target <= high:
        raise ValueError(f"`target` is {target:g}, outside the `bounds` of {low:g} to {high:g}; correct one")
    if settings.top > 1 and settings.objective == "regret":
        raise ValueError("`top` spends trials on a list, not on the best total; leave out `objective`")


def _checked_floor(floor: float | str) -> float:
    reading = read_number(floor.strip()) if isinstance(floor, str) else None
    share = reading.value / (100 if reading.percent else 1) if reading else floor
    try:
        return number("`floor`", share, 0, 1)
    except ValueError:
        raise ValueError(f"`floor` is a share of each batch, such as 0.02 or 2%, not {floor}") from None


def _checked_bounds(bounds: Sequence[float | None]) -> list[float | None]:
    """An open end is stored as None, since JSON has no infinity."""
    ends = list(bounds) if isinstance(bounds, Iterable) and not isinstance(bounds, str) else []
    if len(ends) != 2:
        raise ValueError(f"`bounds` must be the lowest and the highest possible reward, not {bounds!r}")
    low, high = (
        None if end is None or end == open_end else number("each of `bounds`", end, -1e50, 1e50)
        for end, open_end in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if low is not None and high is not None and low >= high:
        raise ValueError(
            f"`bounds` are {low:g} and {high:g}; give the lower one first, and then a higher one"
        )
    return [low, high]


def counted(count: int, noun: str) -> str:
    """'1 batch', '2 batches'."""
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("ch") else "s")
