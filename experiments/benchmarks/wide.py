"""More features than arms, as with embeddings, beside as many features as arms."""

from collections.abc import Callable, Iterator
from functools import partial

import torchbandit as tb
from experiments.benchmarks.measuring import Row, seconds
from experiments.runner.settings import HORIZON

ARMS, DIM = 150, 768


def measure() -> Iterator[Row]:
    cases: dict[str, Callable[[tb.envs.Environment], object]] = {
        **{name: partial(_play, name) for name in ("BLAE", "SoftBLAE", "Lookahead", "BatchedThompson")},
        "optimal_design": lambda env: tb.optimal_design(env.arms),
        "optimal_design, with a ridge": lambda env: tb.optimal_design(env.arms, 0.01),
        "exact_design, 96 trials with a ridge": lambda env: tb.exact_design(env.arms, 96, 0.01),
    }
    envs = [tb.envs.sphere(ARMS, dim) for dim in (DIM, ARMS)]
    for name, action in cases.items():
        wide, square = seconds(*(partial(action, env) for env in envs), repeats=5)
        measured = f"{wide / square:.2f}x ({1e3 * wide:.0f} ms against {1e3 * square:.0f} ms)"
        yield f"{name}, K={ARMS}, d={DIM}", f"at most 2x d={ARMS}", measured, wide <= 2 * square


def _play(name: str, env: "tb.envs.Environment") -> None:
    tb.simulate(getattr(tb.policies, name)(env.arms, HORIZON), env)
