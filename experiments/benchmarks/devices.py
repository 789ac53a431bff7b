"""The same work on one thread of the CPU and on a CUDA GPU, by the clock on the wall."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import torch

import torchbandit as tb
from experiments.benchmarks.measuring import Row, seconds
from experiments.devices import choose_device
from experiments.runner.settings import HORIZON

# The work, and its runs, arms and features.
CASES = (
    ("optimal_design", 1, 400, 10),
    ("optimal_design", 100, 400, 10),
    ("optimal_design", 1, 10**6, 20),
    ("BLAE", 10, 400, 10),
    ("BLAE", 1000, 400, 10),
    ("Lookahead", 100, 400, 10),
)


def measure() -> Iterator[Row]:
    try:
        gpu = choose_device("cuda", lambda: 0)
    except ValueError as error:
        reason = str(error).partition(";")[0]
        yield "CPU against CUDA", "", f"not measured, since {reason}", None
        return
    for name, runs, num_arms, dim in CASES:
        env = tb.envs.uniform(num_arms, dim, runs=runs)
        actions = [_work(name, env, device) for device in (torch.device("cpu"), gpu)]
        actions[1]()  # Loads the GPU's kernels.
        # Processor time would miss the waits for the GPU.
        on_cpu, on_gpu = seconds(*actions, repeats=3, clock=time.perf_counter)
        measured = f"CUDA is {on_cpu / on_gpu:.2f}x as fast ({on_gpu:.3f} s against {on_cpu:.3f} s)"
        yield f"{name}, {runs:,} run{'s' * (runs > 1)}, K={num_arms:,}, d={dim}", "", measured, None


def _work(name: str, env: "tb.envs.Environment", device: torch.device) -> Callable[[], object]:
    """It ends by copying its result to the CPU, which waits for the device."""
    env = tb.envs.Environment(env.arms.to(device), env.means.to(device))
    if name == "optimal_design":
        return lambda: tb.optimal_design(env.arms).weights.sum().cpu()
    build = partial(getattr(tb.policies, name), env.arms, HORIZON)
    return lambda: tb.simulate(build(), env).regret.cpu()
