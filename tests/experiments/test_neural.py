import json
import subprocess
import sys

import pytest
from tensorboard.backend.event_processing.event_multiplexer import EventMultiplexer

from experiments import neural, run
from experiments.build import build_env, build_policy, configure
from experiments.runner import grid
from tests.support import ROOT
from torchbandit import simulate

NEURAL = {path.stem for path in (ROOT / "conf" / "policy").glob("*neural*.yaml")} - {"neural_ensemble"}


def test_the_preset_overlays_blae_and_every_neural_policy_on_the_same_instances(tmp_path, monkeypatch):
    words = ["experiment=neural", "runs=1", "horizon=2", "logger=tensorboard", "hydra.sweep.dir=sweep"]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["run", *words])
    assert run.main() == 0
    events = EventMultiplexer().AddRunsFromDirectory("sweep").Reload()
    problems, with_loss = {}, set()
    for name, tags in events.Runs().items():
        summary = json.loads((tmp_path / "sweep" / name / "summary.json").read_text())
        policy = summary["choices"]["policy"]
        problems[policy] = repr([summary["config"][key] for key in ("env", "seed", "runs")])
        assert name.startswith(policy)
        assert [event.step for event in events.Scalars(name, "regret/mean")] == [1, 2]
        with_loss |= {policy} if "state/training_loss" in tags["scalars"] else set()
    assert problems.keys() == {"blae", *NEURAL} and len(set(problems.values())) == 1
    assert with_loss == NEURAL


def test_a_linear_run_never_imports_lightning():
    script = """
import sys
import torchbandit as tb
from experiments.build import build_env, build_policy, configure
for words in ([], ["features=polynomial"], ["features=frozen"]):
    cfg = configure(["runs=1", "horizon=100", "env.num_arms=8", *words])
    env = build_env(cfg)
    assert tb.simulate(build_policy(cfg, env), env).complete
assert not [name for name in sys.modules if "lightning" in name]
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


def test_the_table_holds_what_a_run_gives_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(neural, "METHODS", {"blae+polynomial": {"features": "polynomial"}})
    monkeypatch.setattr(neural, "PROBLEMS", [grid.Choice("cosine", {"env": "cosine", "env.dim": 2})])
    file = tmp_path / "a, b.csv"
    file.write_text("entry,dose,yield\n0,1,10\n1,2,30\n2,3,20\n")
    words = ["--folder", str(tmp_path), "--runs", "2", "--arylation", str(file)]
    assert neural.main(words) == 0
    first = capsys.readouterr().out
    assert first.startswith("| policy | cosine | arylation |")
    cfg = configure(["env=cosine", "env.dim=2", "features=polynomial", "runs=2"])
    env = build_env(cfg)
    assert f"| blae+polynomial | {simulate(build_policy(cfg, env), env).regret.mean():,.0f} ±" in first

    monkeypatch.setattr(grid, "play", lambda cfg: pytest.fail("simulated again"))
    assert neural.main(words) == 0 and capsys.readouterr().out == first
    assert neural.main([*words[:-1], str(tmp_path / "absent.csv")]) == 1
    assert "absent.csv" in capsys.readouterr().err
