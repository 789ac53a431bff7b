"""LinUCB and LinTS updating every round, beside NumPy loops."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import torchbandit as tb
from experiments.benchmarks.measuring import Row, seconds
from experiments.benchmarks.peers import numpy_lints, numpy_linucb

ARMS, DIM, ROUNDS, RUNS = 400, 10, 5_000, 10


def measure() -> Iterator[Row]:
    many, one = tb.envs.uniform(ARMS, DIM, runs=RUNS), tb.envs.uniform(ARMS, DIM)
    for name in ("LinUCB", "LinTS"):
        peer, together, alone = seconds(
            partial(_play_peer, name, many), partial(_play, name, many), partial(_play, name, one), repeats=5
        )
        peer /= RUNS
        for runs, ours, most in ((f"{RUNS} runs", together / RUNS, 1.5), ("1 run", alone, 15)):
            each = f"{1e6 * ours / ROUNDS:.1f} us a round against {1e6 * peer / ROUNDS:.1f} us"
            yield (
                f"{name} every round, {runs}, K={ARMS}, d={DIM}",
                f"at most {most:g}x a NumPy loop, for each run",
                f"{ours / peer:.2f}x ({each})",
                ours <= most * peer,
            )


def _play(name: str, env: "tb.envs.Environment") -> None:
    tb.simulate(getattr(tb.policies, name)(env.arms, ROUNDS, growth=0), env)


def _play_peer(name: str, env: "tb.envs.Environment") -> None:
    random = np.random.default_rng(0)
    for arms, means in zip(env.arms.numpy(), env.means.numpy(), strict=True):
        noise = random.standard_normal(ROUNDS)
        if name == "LinUCB":
            numpy_linucb(arms, means, noise)
        else:
            numpy_lints(arms, means, noise, random.standard_normal((ROUNDS, DIM)))
