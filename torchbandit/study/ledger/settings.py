"""What a study is to do, as decided when it is created."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from torchbandit._options import choice, number, positive, whole

OBJECTIVES = ("best", "regret")
MOST_BATCHES = 10_000
MOST_TRIALS = 10**12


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
}


@dataclass(frozen=True)
class Settings:
    """See `Study.create`. Once `checked`, `budget` and `objective` are set. Studies store these fields."""

    policy: str
    batches: int | None
    budget: int
    batch_size: int | None
    objective: str
    minimize: bool
    cap: int | None
    control: str | None
    control_trials: int
    noise: float | None
    seed: int
    bounds: Sequence[float | None] | None = None

    @property
    def planner(self) -> Planner:
        return PLANNERS[self.policy]

    @property
    def sign(self) -> int:
        """Times this, more is better."""
        return -1 if self.minimize else 1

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
            budget = whole("`budget`", budget, batches * (self.control_trials + 1), MOST_TRIALS)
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
        direction = "lowest" if self.minimize else "highest"
        aim = {
            "best": f"to find the candidate with the {direction} reward",
            "regret": f"for the {direction} total reward over all trials",
        }
        within = "" if self.bounds is None else "; rewards lie from {:g} to {:g}".format(*self.possible)
        return f"{size}, planned by {self.policy} {aim[self.objective]}{within}"


def checked_settings(
    *,
    policy: str,
    batches: int | None,
    budget: int | None,
    batch_size: int | None,
    objective: str | None,
    minimize: bool,
    cap: int | None,
    control: str | None,
    control_trials: int | None,
    noise: float | None,
    seed: int,
    bounds: Sequence[float | None] | None,
) -> Settings:
    if PLANNERS[choice("`policy`", policy, PLANNERS)].eliminates:
        refusals = {
            "batches": (batches, "sets its own batches"),
            "batch_size": (batch_size, "sets its own batch sizes"),
            "cap": (cap, "must be free to repeat a candidate as often as its bounds need"),
            "control": (control, "spends no trial outside its design"),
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
    if control is not None:
        control_trials = whole("`control_trials`", 1 if control_trials is None else control_trials)
        if (control_trials + 1) * (batches or 1) > budget:
            raise ValueError(
                "the control would fill every batch; lower `control_trials`, or allow more trials"
            )
    elif control_trials is not None:
        raise ValueError("`control_trials` needs `control`, the id of the control")
    if not isinstance(minimize, bool):
        raise ValueError(f"`minimize` must be true or false, not {minimize!r}")
    # Fixed batches suggest a lab that wants a winner; a budget suggests traffic that earns as it goes.
    objective = objective or ("regret" if batch_size is None else "best")
    return Settings(
        policy=policy,
        batches=batches,
        budget=budget,
        batch_size=batch_size,
        objective=choice("`objective`", objective, OBJECTIVES),
        minimize=minimize,
        cap=None if cap is None else whole("`cap`", cap, 1, MOST_TRIALS),
        control=control,
        control_trials=control_trials or 0,
        noise=noise,
        seed=whole("`seed`", seed, 0, 2**63 - 1),
        bounds=None if bounds is None else _checked_bounds(bounds),
    )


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
