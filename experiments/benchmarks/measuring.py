"""Processor time and peak memory, for the benchmarks."""

import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

# A case, its target, what was measured, and whether that meets the target, if it has one.
Row = tuple[str, str, str, bool | None]


def seconds(
    *actions: Callable[[], object], repeats: int, clock: Callable[[], float] = time.process_time
) -> list[float]:
    """Each action's median time. They take turns, so that a busy spell slows them alike."""

    def once(action: Callable[[], object]) -> float:
        started = clock()
        action()
        return clock() - started

    rounds = [[once(action) for action in actions] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def peak_bytes(prepare: Callable[..., Callable[[], object]], *arguments: Any) -> int:
    """How far the action that `prepare` returns raises the resident memory of a fresh process."""
    if not Path("/proc/self/clear_refs").exists():
        raise ValueError("peak memory is read from Linux's /proc; run the benchmarks on Linux")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak_bytes, prepare, arguments).result()


def _peak_bytes(prepare: Callable[..., Callable[[], object]], arguments: tuple[Any, ...]) -> int:
    import torch

    torch.set_num_threads(1)
    action = prepare(*arguments)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
    before = _high_water_mark()
    action()
    return _high_water_mark() - before


def _high_water_mark() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
