import json
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from experiments import compare, devices
from experiments.devices import SMALLEST_FOR_GPU, choose_device

LARGE = ("env.num_arms=10000", "env.dim=10", "runs=10")
QUICK = ("policy=random", "horizon=10", "logger=[]", "hydra.run.dir=out")


@pytest.fixture
def listed_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)


@pytest.fixture
def broken_gpu(listed_gpu, monkeypatch):
    def generator(device):
        raise RuntimeError("CUDA error: no kernel image is available\nCompile with more options")

    monkeypatch.setattr(devices, "torch", SimpleNamespace(**vars(torch) | {"Generator": generator}))


def stored():
    return json.loads(Path("out/summary.json").read_text())


def test_auto_takes_a_working_gpu_only_for_a_large_problem(listed_gpu, monkeypatch, capsys):
    assert devices._fault_of(torch.device("cpu")) is None
    monkeypatch.setattr(devices, "_fault_of", lambda _: None)
    assert choose_device("auto", lambda: SMALLEST_FOR_GPU).type == "cuda"
    assert choose_device("cuda:0", lambda: 1) == torch.device("cuda:0")
    assert capsys.readouterr().err == ""
    assert choose_device("auto", lambda: SMALLEST_FOR_GPU - 1).type == "cpu"


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ((), "this problem is small; device=cuda takes the GPU"),
        (LARGE, "the GPU does not work (CUDA error: no kernel image is available)"),
    ],
)
def test_auto_says_why_it_took_the_cpu_and_the_summary_has_it(run, broken_gpu, words, reason):
    code, _, errors = run(*QUICK, *words)
    assert (code, errors) == (0, f"note: using the CPU, since {reason}\n")
    assert (stored()["device"], stored()["config"]["device"]) == ("cpu", "auto")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("cuda", "does not work (CUDA error: no kernel image is available); use device=cpu"),
        ("cuda:1", "not available here"),
        ("mps", "'mps' has no float64"),
        ("mps:0", "'mps' has no float64"),
    ],
)
def test_a_named_device_that_cannot_serve_is_refused(run, broken_gpu, name, message):
    code, _, errors = run(*QUICK, f"device={name}")
    assert (code, errors.count("\n")) == (1, 1) and message in errors


def test_a_summary_without_a_device_still_opens(run):
    run(*QUICK)
    summary = stored()
    del summary["device"]
    Path("out/summary.json").write_text(json.dumps(summary))
    assert compare.main(["out"]) == 0
