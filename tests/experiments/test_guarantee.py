import numpy as np
import pytest
import torch
from PIL import Image

import torchbandit as tb
from experiments import guarantee
from experiments.benchmarks.problems import faint, orthogonal
from experiments.reports import worst_case
from experiments.reports.methods import named
from experiments.runner.settings import random_arms


def test_the_problems_have_the_gaps_asked_for():
    env = faint(9, 3, 0.01, runs=2)
    theta = torch.linalg.lstsq(env.arms, env.means[..., None]).solution
    assert theta.norm(dim=(1, 2)).tolist() == pytest.approx([0.01] * 2)
    assert orthogonal(3, 0.4).means.tolist() == [0, 0, 0.4]
    with pytest.raises(ValueError, match="undo length"):
        faint(9, 3, 0.01, noise="bernoulli")


def test_the_report_has_the_worst_length_and_tunes_on_another_seed(tmp_path, monkeypatch):
    monkeypatch.setattr(worst_case, "HORIZONS", (400,))
    monkeypatch.setattr(worst_case, "_methods", lambda _: named("soft_blae"))
    monkeypatch.setattr(guarantee, "EASY", guarantee.EASY[:1])
    monkeypatch.setattr(guarantee, "PAPER_SETTINGS", [random_arms("uniform", 6, 2, 400)])
    monkeypatch.setattr(guarantee, "TRIED", {"soft_blae": {"shrink": (3,)}})
    assert guarantee.main(["worst", "easy", "tuning", "--folder", str(tmp_path), "--runs", "3"]) == 0

    def regret(env, seed=0, **options):
        return float(tb.simulate(tb.policies.SoftBLAE(env.arms, 400, **options), env, seed).regret.mean())

    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    worst = np.max([regret(faint(30, 4, length, runs=3)) for length in (0.3, 0.9, 1)]) / 40
    assert f"| Soft BLAE | {worst:.1f} ± " in report
    assert f"shrink=3 | {regret(tb.envs.uniform(6, 2, runs=3, seed=1000), 1000, shrink=3):.0f} |" in report
    assert "| 1,250 ± 0 |" in report  # BLAE's first batch: half of sqrt(T) pulls, at a gap of a quarter.
    with Image.open(tmp_path / "worst_case.png") as picture:
        assert len(picture.getcolors(10**6)) > 10


def test_an_unknown_part_gets_one_line(tmp_path, capsys):
    assert guarantee.main(["worse", "--folder", str(tmp_path)]) == 1
    assert "did you mean 'worst'" in capsys.readouterr().err
