"""The speed of the default policy for contexts, and the speed and memory of its rule."""

from collections.abc import Callable, Iterator
from functools import partial

import torch

import torchbandit as tb
from experiments.benchmarks.measuring import Row, peak_bytes, seconds

ARMS, DIM, ROUNDS, CONTEXTS = 10, 64, 10_000, 10**6


def measure() -> Iterator[Row]:
    env = tb.envs.contextual_linear(ARMS, DIM)

    def run(horizon: int, policy: type[tb.contextual.Policy] = tb.contextual.NeuralEnsemble) -> None:
        tb.simulate(policy(ARMS, DIM, horizon), env)

    ours, peer = seconds(partial(run, ROUNDS), partial(run, ROUNDS, tb.contextual.LinUCB), repeats=3)
    measured = f"{ours:.1f} s; {ours / peer:.1f}x LinUCB with frequent updates"
    yield f"NeuralEnsemble, {ROUNDS:,} rounds, K={ARMS}, d={DIM}", "at most 5 s", measured, ours <= 5
    (longer,) = seconds(partial(run, 10 * ROUNDS), repeats=1)
    yield "the same, ten times the rounds", "at most 10x", f"{longer / ours:.1f}x", longer <= 10 * ours

    rule, contexts = _rule(), torch.randn(CONTEXTS, DIM, dtype=torch.float64)
    tenth, whole = seconds(
        lambda: rule.choose(contexts[: CONTEXTS // 10]), lambda: rule.choose(contexts), repeats=1
    )
    measured = f"{whole:.1f} s; {whole / tenth:.1f}x a tenth of them"
    yield f"its rule chooses for 10^6 contexts, d={DIM}", "under 10 s", measured, whole < 10
    extra = peak_bytes(_choosing, CONTEXTS) / 2**20
    measured = f"{extra:.0f} MiB, of which the result is {16 * CONTEXTS / 2**20:.0f}"
    yield "the same: extra memory", "under 100 MiB", measured, extra < 100


def _rule() -> tb.contextual.Rule:
    policy = tb.contextual.NeuralEnsemble(ARMS, DIM, 10**6, steps=5)
    contexts = torch.randn(500, DIM)
    actions, chances = policy.propose().choose(contexts)
    policy.observe(contexts, actions, contexts[:, 0] * actions, chances)
    return policy.propose()


def _choosing(count: int) -> Callable[[], object]:
    return partial(_rule().choose, torch.randn(count, DIM))
