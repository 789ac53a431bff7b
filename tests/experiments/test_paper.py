import numpy as np
import pytest
from PIL import Image

import torchbandit as tb
from experiments import paper
from experiments.reports.paper import figures, plan
from experiments.runner import grid
from experiments.runner.grid import play
from experiments.runner.settings import END_OF_OPTIMISM, random_arms

SMALL = {
    "PAPER_SETTINGS": [random_arms("uniform", 6, 2, 400), random_arms("gaussian", 6, 2, 400)],
    "END_OF_OPTIMISM": END_OF_OPTIMISM[:1],
    "TIMED_SETTINGS": [random_arms("gaussian", 4, 2, 50)],
    "REFERENCES": [plan.Reference(random_arms("sphere", 4, 2, 50), "e4", 10)],
}


@pytest.fixture
def command(tmp_path, monkeypatch):
    """The command on a few small settings. `command.played` lists the methods that it simulated."""
    for name, small in SMALL.items():
        monkeypatch.setattr(plan, name, small)

    def counted(overrides):
        if len(run.played) == run.interrupt_at:
            raise KeyboardInterrupt
        run.played.append(overrides["policy"])
        return play(overrides)

    def run(*words, interrupt_at=None):
        run.played, run.interrupt_at = [], interrupt_at
        defaults = {"--folder": str(tmp_path), "--runs": "3", "--only": "e4"}
        unset = [word for flag, value in defaults.items() if flag not in words for word in (flag, value)]
        return paper.main([*unset, *words])

    monkeypatch.setattr(grid, "play", counted)
    monkeypatch.setattr(plan, "CHECK_FACTOR", 1)
    return run


def test_resumes_after_an_interruption_and_reports_what_was_simulated(command, tmp_path, capsys):
    assert command(interrupt_at=4) == 130
    assert capsys.readouterr().err.endswith("run the command again to resume\n")
    assert command() == 0
    assert len(command.played) == 10 - 4

    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    envs = [generate(6, 2, runs=3) for generate in (tb.envs.uniform, tb.envs.gaussian)]
    regret = {
        name: np.array([tb.simulate(policy(env.arms, 400), env).regret for env in envs])
        for name, policy in (("blae", tb.policies.BLAE), ("e4", tb.policies.E4))
    }
    cells = (f"{runs[0].mean():,.0f} ± {runs[0].std(ddof=1) / 3**0.5:,.0f}" for runs in regret.values())
    assert f"| uniform, K=6, d=2 | {' | '.join(cells)} |" in report
    assert "| {:.2f} | {:.2f} |".format(*regret["e4"].mean(1) / regret["blae"].mean(1)) in report
    for name in ("regret", "uniform", "gaussian", "end_of_optimism"):
        with Image.open(tmp_path / f"{name}.png") as picture:
            assert picture.info["Software"] == f"torchbandit {tb.__version__}, format 1"


def test_redo_simulates_only_the_methods_named(command, monkeypatch):
    monkeypatch.setattr(figures, "save_figures", lambda *_: [])
    assert command() == command("--redo", "e4") == 0
    assert command.played == ["e4"] * 4


def test_bad_input_gets_one_line(command, tmp_path, capsys):
    (tmp_path / "file").touch()
    for words, message in [
        (["--only", "lookahed"], "did you mean 'lookahead'"),
        (["--redo", "ruan"], "choose from: blae, e4"),
        (["--folder", str(tmp_path / "file")], "cannot use"),
        (["--runs", "1"], "from 2 to"),
        (["--seed", "x"], "--seed"),
    ]:
        try:
            code = command(*words)
        except SystemExit as stop:
            code = stop.code
        (line,) = capsys.readouterr().err.splitlines()
        assert code != 0 and message in line
