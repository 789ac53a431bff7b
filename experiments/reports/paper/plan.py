"""Which simulations the reproduction runs, and the published figures that it is checked against."""

from dataclasses import dataclass

from experiments.runner.grid import Choice, Grid
from experiments.runner.settings import END_OF_OPTIMISM, HORIZON, PAPER_SETTINGS, random_arms

TIMED_SETTINGS = [random_arms("gaussian", 50, 5, horizon) for horizon in (500, 1000, 5000, HORIZON)]
TIMED_METHODS = ("ruan", "hanna", "zhang", "blae")
# The checks against the official code have this many times the runs.
CHECK_FACTOR = 20


@dataclass(frozen=True)
class Reference:
    """The mean regret of the code of E4's authors."""

    setting: Choice
    method: str
    regret: float


_SPHERE = random_arms("sphere", 50, 5)
REFERENCES = [
    Reference(_SPHERE, "phaelimd", 17_001),
    Reference(_SPHERE, "rs_oful", 15_825),
    Reference(_SPHERE, "e4_gamma1", 17_463),
]


class Plan:
    """The grids of the reproduction, for these `methods`."""

    def __init__(self, methods: dict[str, Choice], *, runs: int, seed: int) -> None:
        self.paper = Grid(PAPER_SETTINGS, methods, runs=runs, seed=seed)
        self.optimism = Grid(END_OF_OPTIMISM, methods, runs=runs, seed=seed)
        timed = {name: methods[name] for name in TIMED_METHODS if name in methods}
        # One run at a time, as the paper timed them.
        self.timed = [Grid(TIMED_SETTINGS, timed, runs=1, seed=seed + run) for run in range(runs)]
        self.checks = {
            Grid([one.setting], {one.method: methods[one.method]}, runs=CHECK_FACTOR * runs, seed=seed): one
            for one in REFERENCES
            if one.method in methods
        }
        self.grids = [self.paper, self.optimism, *self.timed, *self.checks]
