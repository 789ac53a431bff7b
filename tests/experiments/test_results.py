"""What a result records of its code and inputs, and how `load_results` and `compare` use that."""

import importlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import torchbandit as tb
from experiments import compare
from experiments.runner import provenance
from tests.support import ROOT
from torchbandit.tracking import results

QUICK = ("policy=random", "logger=[]", "horizon=50", "runs=2")
POLICY = """
import torchbandit as tb

class Mine(tb.policies.Random):
    def __init__(self, *args, checkpoint=None, **kwargs):
        from ideas.parts import helper
        super().__init__(*args, **kwargs)
"""


@pytest.fixture
def compared(monkeypatch, capsys):
    """The labels of the rows that compare prints, and its notes."""
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)

    def call(*words):
        assert compare.main(words) == 0
        output, notes = capsys.readouterr()
        cells = [line.split(" | ")[0][2:] for line in output.splitlines() if line.startswith("| ")]
        return [cell for cell in cells if cell not in ("policy", "---")], notes

    return call


@pytest.fixture
def notes(monkeypatch):
    """The warnings of `load_results`. Hydra removes caplog's handler."""
    monkeypatch.setattr(results._log, "warning", (lines := []).append)
    return lines


@pytest.fixture
def mine(run):
    """Runs a user's policy as a new process would, after writing the module that it imports."""
    Path("ideas/parts").mkdir(parents=True)
    Path("ideas/policy.py").write_text(POLICY)

    def forget():
        for name in [name for name in sys.modules if name.startswith("ideas")]:
            del sys.modules[name]
        importlib.invalidate_caches()

    def call(helper, seed, *words):
        forget()
        Path("ideas/parts/helper.py").write_text(helper)
        words = (*QUICK, "policy._target_=ideas.policy.Mine", f"seed={seed}", *words)
        assert run(*words, f"hydra.run.dir=out/{seed}")[0] == 0

    yield call
    forget()


def test_results_of_edited_code_are_kept_apart_unless_only_a_comment_changed(mine, compared, notes):
    mine("RATE = 1", 0)
    mine("RATE  =  1  # Why.", 1)
    assert compared("out") == (["Mine"], "")
    mine("RATE = 200", 2)
    labels, printed = compared("out")
    assert len(labels) == 2 and all(label.startswith("Mine code=") for label in labels)
    assert "Mine ran with code that differs in ideas.parts.helper (" in printed
    assert compared("out", "--any-code")[0] == ["Mine"]
    assert sorted(tb.tracking.load_results("out").groupby("code").size()) == [2, 4]
    assert "differs in ideas.parts.helper" in "".join(notes)


def test_a_checkpoint_counts_by_what_it_holds(mine, compared):
    for seed, (name, text) in enumerate([("a.pt", "1"), ("copy.pt", "1"), ("a.pt", "2")]):
        Path(name).write_text(text)
        mine("", seed, f"+policy.checkpoint={name}")
    # SHA-256 of "1" and of "2".
    assert compared("out")[0] == ["Mine checkpoint=a.pt@6b86b27", "Mine checkpoint=a.pt@d4735e3"]


def test_an_edit_of_torchbandit_and_a_release_that_recorded_no_code_are_kept_apart(
    run, compared, monkeypatch
):
    words = ("policy=random", "logger=[]", "horizon=2000", "runs=3", "env.num_arms=10")
    shutil.copytree(ROOT / "tests/tracking/format1", "old")
    run(*words, "hydra.run.dir=new")
    Path("edited.py").write_text("")
    monkeypatch.setattr(provenance, "library_sources", lambda: [Path("edited.py")])
    monkeypatch.setattr(provenance, "_library_hash", provenance._library_hash.__wrapped__)
    run(*words, "hydra.run.dir=edited")
    assert "differs in torchbandit" in compared("new", "edited")[1]
    labels, notes = compared("old", "new")
    assert len(labels) == 2 and "was not always recorded" in notes
    curves = tb.tracking.load_results("old", curves=True)
    assert curves.regret.tolist() == json.loads(Path("old/summary.json").read_text())["regret"]
    # The last digit depends on the processor.
    np.testing.assert_allclose(curves.regret, tb.tracking.load_results("new").regret, rtol=1e-12)
    assert curves["round"].tolist() == [2000] * 3


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_the_commit_of_the_working_directory_is_recorded(run):
    identity = ["-c", "user.name=a", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=false"]
    for words in (["init"], [*identity, "commit", "--allow-empty", "-m", "Start"]):
        subprocess.run(["git", *words], check=True, capture_output=True)
    run(*QUICK, "hydra.run.dir=out")
    commit = subprocess.check_output(["git", "log", "--format=%H"], text=True).strip()
    assert json.loads(Path("out/summary.json").read_text())["code"]["own_commit"] == commit


def test_instances_from_a_file_count_once_whatever_the_seed(run, notes):
    np.savez("own.npz", arms=np.eye(2), theta=[[0, 1], [0, 2]])
    np.savez("shared.npz", arms=np.eye(2), theta=[0, 1])
    run("-m", *QUICK, "env=arrays", "env.path=own.npz,shared.npz", "seed=0,1", "hydra.sweep.dir=out")
    assert tb.tracking.load_results("out").groupby("env.path").size().to_dict() == {
        "own.npz": 2,
        "shared.npz": 4,
    }
    assert "on the same instances" in "".join(notes)


def test_the_frame_has_each_runs_figures_and_curve(run):
    run("-m", *QUICK[1:], "policy=blae", "env.dim=2,3", "hydra.sweep.dir=out")
    ends, curves = (
        tb.tracking.load_results("out", Path("out").resolve(), curves=long) for long in (False, True)
    )
    assert (len(ends), len(curves)) == (4, 200)
    env = tb.envs.uniform(50, 3, runs=2)
    result = tb.simulate(tb.policies.BLAE(env.arms, 50), env)
    assert ends[ends["env.dim"] == 3].simple_regret.tolist() == result.simple_regret.tolist()
    for name, expected in (("regret", result.regret_curve), ("batches", result.batch_curve)):
        np.testing.assert_array_equal(
            curves[curves["env.dim"] == 3].pivot(index="run", columns="round", values=name), expected
        )
    next(Path("out").rglob("curves.npz")).write_bytes(b"PK")
    with pytest.raises(ValueError, match="missing or damaged"):
        tb.tracking.load_results("out", curves=True)
