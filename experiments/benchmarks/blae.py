"""Speed and memory of BLAE, and the speed of Soft BLAE beside it."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import torchbandit as tb
from experiments.benchmarks.measuring import Row, peak_bytes, seconds
from experiments.benchmarks.peers import numpy_blae
from experiments.runner.settings import HORIZON

_RUNS, _PEER_RUNS = 100, 10
_SOFT_CASES = (
    (tb.envs.uniform, 50, 5, 1),
    (tb.envs.uniform, 50, 5, _RUNS),
    (tb.envs.gaussian, 400, 10, _RUNS),
    (tb.envs.gaussian, 20_000, 10, 10),
)


def measure() -> Iterator[Row]:
    for num_arms, dim in ((50, 5), (400, 10)):
        env = tb.envs.uniform(num_arms, dim, runs=_RUNS)
        ours, peer = seconds(partial(_play, env, HORIZON), partial(_play_peer, env), repeats=3)
        ours, peer = ours / _RUNS, peer / _PEER_RUNS
        measured = f"{peer / ours:.0f}x ({1e3 * ours:.1f} ms a run against {1e3 * peer:.0f} ms)"
        case = f"BLAE, {_RUNS} runs, K={num_arms}, d={dim}"
        yield case, "10x faster than NumPy with CVXPY", measured, peer / ours >= 10

    for generate, num_arms, dim, runs in _SOFT_CASES:
        problem = generate(num_arms, dim, runs=runs)
        soft, plain = seconds(partial(_play_soft, problem), partial(_play, problem, HORIZON), repeats=3)
        case = f"Soft BLAE, {runs} run{'s' * (runs > 1)}, {generate.__name__}, K={num_arms:,}, d={dim}"
        measured = (
            f"{soft / plain:.2f}x ({1e3 * soft / runs:.1f} ms a run against {1e3 * plain / runs:.1f} ms)"
        )
        yield case, "at most 2x BLAE's time", measured, soft <= 2 * plain

    times = seconds(partial(_play, env, 10**9), partial(_play, env, 10**5), repeats=3)
    memory = [peak_bytes(_simulation, 400, 10, _RUNS, horizon) for horizon in (10**9, 10**5)]
    for what, (long, short) in (("time", times), ("memory", memory)):
        yield f"BLAE, T=10^9 against 10^5: {what}", "at most 2x", f"{long / short:.2f}x", long <= 2 * short

    runs, num_arms = 200, 20_000
    used, bound = peak_bytes(_simulation, num_arms, 10, runs, HORIZON), 2**28 + 200 * runs * num_arms
    case, target = f"BLAE, {runs} runs, K={num_arms:,}, d=10: extra memory", "256 MiB + 200 B per run and arm"
    yield case, target, f"{used / 2**20:,.0f} MiB of {bound / 2**20:,.0f}", used <= bound

    large = [generate(10**6, 20) for generate in (tb.envs.uniform, tb.envs.sphere)]
    uniform, sphere = seconds(*(partial(_play, env, HORIZON) for env in large), repeats=1)
    measured = f"{uniform:.1f} s uniform, {sphere:.1f} s sphere"
    yield "BLAE, one run, K=10^6, d=20", "under a minute", measured, max(uniform, sphere) < 60


def _play(env: "tb.envs.Environment", horizon: int) -> None:
    tb.simulate(tb.policies.BLAE(env.arms, horizon), env)


def _play_soft(env: "tb.envs.Environment") -> None:
    tb.simulate(tb.policies.SoftBLAE(env.arms, HORIZON), env)


def _play_peer(env: "tb.envs.Environment") -> None:
    for run in range(_PEER_RUNS):
        numpy_blae(env.arms[run].numpy(), env.means[run].numpy(), HORIZON, np.random.default_rng(run))


def _simulation(num_arms: int, dim: int, runs: int, horizon: int) -> Callable[[], object]:
    _play(tb.envs.uniform(), 1000)  # Loads the libraries' code, which is no working memory.
    return partial(_play, tb.envs.uniform(num_arms, dim, runs=runs), horizon)
