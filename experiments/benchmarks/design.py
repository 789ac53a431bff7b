"""Speed and memory of `optimal_design`, on uniform arms in float64."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

import torchbandit as tb
from experiments.benchmarks.measuring import Row, peak_bytes, seconds
from experiments.benchmarks.peers import cvxpy_design
from torchbandit._linalg import identity, squared_norms

_INSTANCES = 10


def measure() -> Iterator[Row]:
    many = tb.envs.uniform(400, 10, runs=100).arms
    some = many[:_INSTANCES]
    cvxpy_design(some[0].numpy())
    peer, newton, autograd, together = seconds(
        lambda: [cvxpy_design(arms.numpy()) for arms in some],
        lambda: [tb.optimal_design(arms, solver="newton", tol=1e-6) for arms in some],
        lambda: [tb.optimal_design(arms) for arms in some],
        lambda: tb.optimal_design(many),
        repeats=5,
    )
    peer /= _INSTANCES
    for case, ours, target in (
        ("`newton`, gap 1e-6", newton / _INSTANCES, 5),
        ("`autograd`, gap 1e-3", autograd / _INSTANCES, 2),
        ("`autograd`, 100 problems at once", together / len(many), 10),
    ):
        measured = f"{peer / ours:.1f}x ({1e3 * ours:.1f} ms against {1e3 * peer:.0f} ms)"
        yield f"K=400, d=10: {case}", f"{target}x faster than CVXPY", measured, peer / ours >= target
    yield from _large_sets()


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
