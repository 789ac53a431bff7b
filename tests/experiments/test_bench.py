import re

import torch

from experiments import bench
from experiments.benchmarks import design, devices


def test_the_table_shows_a_miss(tmp_path, monkeypatch):
    monkeypatch.setattr(design, "measure", lambda: [("a", "2x", "3x", True), ("b", "2x", "1x", False)])
    assert bench.main(["design", "-o", str(tmp_path / "bench.md")]) == 0
    assert (tmp_path / "bench.md").read_text().splitlines()[2:] == [
        "| a | 2x | 3x | yes |",
        "| b | 2x | 1x | no |",
    ]


def test_without_a_gpu_it_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert bench.main(["devices", "-o", str(tmp_path / "bench.md")]) == 0
    assert "not measured, since device 'cuda' is not available here\n" in capsys.readouterr().out


def test_with_a_gpu_each_case_runs_on_both_devices(tmp_path, monkeypatch, capsys):
    stand_in, work, used = torch.device("cpu", 0), devices._work, []
    monkeypatch.setattr(devices, "choose_device", lambda *_: stand_in)
    monkeypatch.setattr(devices, "_work", lambda *case: used.append(case[-1]) or work(*case))
    monkeypatch.setattr(devices, "CASES", [("optimal_design", 1, 5, 2), ("BLAE", 2, 5, 2)])
    assert bench.main(["devices", "-o", str(tmp_path / "bench.md")]) == 0
    assert used == [torch.device("cpu"), stand_in] * 2
    assert len(re.findall(r"d=2: CUDA is [\d.]+x as fast", capsys.readouterr().out)) == 2
