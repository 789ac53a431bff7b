import ctypes
import re
import struct
import sys
from types import SimpleNamespace

import pytest

import torchbandit as tb
from torchbandit import _memory

GIB = 2**30


@pytest.fixture
def windows(monkeypatch):
    """Pretends to be Windows with these totals, or with a call that fails."""

    def pretend(physical=64 * GIB, commit=64 * GIB, virtual=2**47, succeeds=True):
        def fill(pointer):
            assert ctypes.string_at(pointer, 4) == struct.pack("I", 64), "the call needs the structure's size"
            ctypes.memmove(pointer, struct.pack("2I7Q", 64, 50, physical, 1, commit, 1, virtual, 1, 0), 64)
            return succeeds

        library = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
        monkeypatch.setattr(ctypes, "windll", library, raising=False)
        monkeypatch.setattr(_memory, "sys", SimpleNamespace(platform="win32"))
        monkeypatch.setitem(sys.modules, "resource", None)

    return pretend


@pytest.mark.parametrize("limit", ["physical", "commit", "virtual"])
def test_on_windows_the_smallest_total_is_the_limit(windows, limit):
    windows(**{limit: 2 * GIB})
    _memory.require_memory(2 * GIB, "this", "ask for less")
    with pytest.raises(ValueError, match=r"3\.0 GiB of memory, and 2\.0 GiB is available; ask for less"):
        _memory.require_memory(3 * GIB, "this", "ask for less")


def test_where_windows_does_not_answer_nothing_is_refused(windows):
    windows(physical=GIB, succeeds=False)
    assert _memory._memory_limit() == float("inf")
    assert _memory.require_memory_for_runs(10**6, GIB, "this") is None


def test_a_simulation_that_does_not_fit_names_a_number_of_runs_that_does(windows):
    def simulate(runs):
        env = tb.envs.Environment([[1.0], [2.0]], [[1.0, 2.0]] * runs)
        return tb.simulate(tb.policies.Random(env.arms, 1000), env)

    windows(physical=64 * 2**20)
    with pytest.raises(ValueError, match="5,000 runs on 2 arms") as refusal:
        simulate(5000)
    fitting = int(re.search(r"use runs=(\d+) or fewer", str(refusal.value))[1])
    assert fitting == 600 and simulate(fitting).complete
    with pytest.raises(ValueError, match="use fewer arms or features"):
        _memory.require_memory_for_runs(2, GIB, "this")
