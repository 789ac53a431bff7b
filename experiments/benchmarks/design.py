"""Speed and memory of `optimal_design`, on uniform arms in float64."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchbandit as tb
from experiments.benchmarks.measuring import Row, peak_bytes, seconds
from experiments.benchmarks.peers import cvxpy_design
from torchbandit._linalg import identity, squared_norms

_INSTANCES = 10


def measure() -> Iterator[Row]:
    many = tb.envs.uniform(400, 10, runs=100).arms
    cvxpy_design(many[0].numpy())
    for solver, tol, target in (("newton", 1e-6, 8), ("autograd", 1e-3, 5)):
        times = []
        for arms in many[:_INSTANCES]:
            # The first call finds the processor's caches filled by the peer, and the second by itself.
            ours = partial(tb.optimal_design, arms, solver=solver, tol=tol)
            times.append(seconds(partial(cvxpy_design, arms.numpy()), ours, ours, repeats=7))
        theirs, first, again = np.array(times).T
        cold, warm = np.median(theirs / first), np.median(theirs / again)
        each = f"{1e3 * np.median(first):.1f} ms against {1e3 * np.median(theirs):.0f} ms"
        measured = f"{cold:.1f}x ({each}); {warm:.1f}x in a loop ({1e3 * np.median(again):.1f} ms)"
        yield (
            f"K=400, d=10: `{solver}`, gap {tol:g}",
            f"{target}x faster than CVXPY",
            measured,
            cold >= target,
        )

    peer, together = seconds(
        lambda: [cvxpy_design(arms.numpy()) for arms in many[:_INSTANCES]],
        partial(tb.optimal_design, many),
        repeats=5,
    )
    peer, together = peer / _INSTANCES, together / len(many)
    measured = f"{peer / together:.1f}x ({1e3 * together:.1f} ms against {1e3 * peer:.0f} ms)"
    yield (
        "K=400, d=10: `autograd`, 100 problems at once",
        "10x faster than CVXPY",
        measured,
        peer >= 10 * together,
    )
    yield from _training_steps()
    yield from _large_sets()


def _training_steps() -> Iterator[Row]:
    def solve(arms: Tensor) -> Tensor:
        return tb.optimal_design(arms, 0.2, tol=0.03).weights.square().sum()

    def differentiate(arms: Tensor) -> None:
        solve(arms.clone().requires_grad_()).backward()  # type: ignore[no-untyped-call]

    for dim in (5, 16):
        arms = tb.envs.uniform(50, dim, runs=64).arms
        both, forward = seconds(partial(differentiate, arms), partial(solve, arms), repeats=9)
        measured = f"{both / forward:.2f}x ({1e3 * both:.0f} ms against {1e3 * forward:.0f} ms)"
        case = f"64 problems, K=50, d={dim}, with a ridge, gap 0.03: with the weights' gradient"
        yield case, "at most 2x without", measured, both <= 2 * forward


def _large_sets() -> Iterator[Row]:
    sizes = (10**4, 10**5, 10**6)
    sets = [_arms(size) for size in sizes]
    one_pass, *times = seconds(
        partial(squared_norms, sets[-1], identity(sets[-1])),
        *(partial(tb.optimal_design, arms) for arms in sets),
        repeats=3,
    )
    memory = [peak_bytes(_design_of, size) for size in sizes]
    passes, copies = times[-1] / one_pass, memory[-1] / sets[-1].nbytes
    case = "K=10^6, d=20"
    yield f"{case}: time", "25 leverage passes", f"{passes:.1f} passes ({times[-1]:.2f} s)", passes <= 25
    yield f"{case}: extra memory", "under 3x the arms", f"{copies:.2f}x", copies < 3
    for what, figures, unit, scale in (("time", times, "s", 1), ("extra memory", memory, "MiB", 2**20)):
        listed = ", ".join(f"{figure / scale:.3g}" for figure in figures)
        growth = figures[-1] / figures[0]
        yield (
            f"K=10^4, 10^5, 10^6: {what}",
            "at most 100x in all",
            f"{growth:.0f}x ({listed} {unit})",
            growth <= 100,
        )


def _arms(num_arms: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.empty(num_arms, 20, dtype=torch.float64).uniform_(-1, 1, generator=generator)


def _design_of(num_arms: int) -> Callable[[], object]:
    tb.optimal_design(_arms(100))  # Loads the libraries' code, which is no working memory.
    return partial(tb.optimal_design, _arms(num_arms))
