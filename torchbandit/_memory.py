"""Bound temporary memory by chunks, and refuse sizes that cannot fit. Needs no torch."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

CHUNK_BYTES = 32 * 2**20


def chunks(count: int, item_bytes: int, budget: int = CHUNK_BYTES) -> Iterator[slice]:
    """Split `count` items into slices of at most `budget` bytes, and at least one item."""
    step = max(1, budget // max(1, item_bytes))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def require_memory(needed_bytes: float, what: str, remedy: str) -> None:
    """Raise before allocating more than this process could ever hold."""
    if needed_bytes > CHUNK_BYTES and needed_bytes > (limit := _memory_limit()):
        raise ValueError(
            f"{what} would need about {needed_bytes / 2**30:,.1f} GiB of memory, "
            f"and {limit / 2**30:,.1f} GiB is available; {remedy}"
        )


def require_memory_for_runs(runs: int, bytes_per_run: float, what: str) -> None:
    """`require_memory`, with a number of runs that fits as the remedy."""
    if runs * bytes_per_run > CHUNK_BYTES:
        # Half, since the libraries take their part and sizes are estimates.
        most = int(min(runs, _memory_limit() / 2 / bytes_per_run))
        fitting = most - most % 10 ** (len(str(most)) - 1)
        remedy = f"use runs={fitting} or fewer" if fitting else "use fewer arms or features"
        require_memory(runs * bytes_per_run, what, remedy)


def _memory_limit() -> float:
    limits = [math.inf]
    if sys.platform == "win32":
        status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status)):
            limits += [status.physical, status.commit, status.virtual]
    else:
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int(Path("/sys/fs/cgroup", container_limit).read_text()))
    return min(limit for limit in limits if limit > 0)


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("free_physical", ctypes.c_uint64),
        ("commit", ctypes.c_uint64),
        ("free_commit", ctypes.c_uint64),
        ("virtual", ctypes.c_uint64),
        ("free_virtual", ctypes.c_uint64),
        ("reserved", ctypes.c_uint64),
    )
