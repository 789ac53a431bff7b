"""The files and commands of docs/extending.md, as printed, in an empty folder."""

import json
import os
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from experiments import compare
from tests.support import ROOT

BLOCKS = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "extending.md").read_text("utf-8"), re.DOTALL)


@pytest.fixture(scope="module")
def walkthrough(tmp_path_factory):
    """The user's folder after all the commands, and what each printed."""
    folder, printed = tmp_path_factory.mktemp("mine"), []
    for language, text in BLOCKS:
        if language != "sh":
            path = folder / text.partition("\n")[0].removeprefix("# ")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
            continue
        for line in text.splitlines():
            python, *words = shlex.split(line)
            assert python == "python"
            if "outputs/doubling" in line:  # These run in this process, below, which is quicker.
                continue
            environment = os.environ | {"PYTHONPATH": str(ROOT)}
            done = subprocess.run(
                [sys.executable, *words], cwd=folder, env=environment, capture_output=True, text=True
            )
            assert done.returncode == 0, done.stderr
            printed.append(done.stdout + done.stderr)
    return folder, printed


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def scalars(folder, tag):
    return EventAccumulator(str(folder)).Reload().Scalars(tag)


def test_each_example_is_short():
    lengths = [text.count("\n") for language, text in BLOCKS if language == "python"]
    assert len(lengths) == 7 and max(lengths) <= 32


def test_the_policy_halves_the_arms_and_is_compared_with_blae(walkthrough):
    folder, printed = walkthrough
    (run,) = (folder / "outputs" / "halving").glob("halving*")
    assert [event.value for event in scalars(run, "state/active_arms")][:6] == [25, 13, 7, 4, 2, 1]
    assert scalars(run, "state/cutoff")
    assert re.search(r"\| halving \| 10 \|.* to .*\| 10 \|", printed[1])


def test_the_variant_of_blae_doubles_its_batches_and_drops_arms(run, tmp_path):
    (text,) = (text for _, text in BLOCKS if text.startswith("# doubling.py"))
    (tmp_path / "doubling.py").write_text(text)
    words = ["policy=blae", "policy._target_=doubling.Doubling", "horizon=6300", "runs=2", "logger=[]"]
    assert run(*words, "hydra.run.dir=out")[0] == 0 and text.count("\n") <= 14
    assert summary(tmp_path / "out")["batches"] == [6, 6]
    assert max(summary(tmp_path / "out")["regret"]) < 2000


def test_the_variant_ends_in_a_figure_and_a_table(run, tmp_path):
    (tmp_path / "conf" / "policy").mkdir(parents=True)
    for name in ("doubling.py", "conf/policy/doubling.yaml"):
        (tmp_path / name).write_text(next(text for _, text in BLOCKS if text.startswith(f"# {name}")))
    (commands,) = (text for _, text in BLOCKS if "outputs/doubling" in text)
    sweep, comparison = (shlex.split(line)[3:] for line in commands.splitlines())
    assert run(*sweep, "logger=[]")[0] == compare.main(comparison) == 0
    assert (tmp_path / "regret.pdf").read_bytes().startswith(b"%PDF")
    assert re.search(r"\ndoubling & .* & \\textbf", (tmp_path / "regret.tex").read_text())


def test_the_environment_with_contexts_is_learnt(run, tmp_path):
    (tmp_path / "conf" / "env").mkdir(parents=True)
    for name in ("nearest.py", "conf/env/nearest.yaml"):
        (tmp_path / name).write_text(next(text for _, text in BLOCKS if text.startswith(f"# {name}")))
    words = ["env=nearest", "policy=lints", "policy.batches=4", "horizon=1000", "runs=2", "logger=[]"]
    code, _, errors = run(*words, "hydra.run.dir=out")
    assert code == 0 and max(summary(tmp_path / "out")["regret"]) < 100, errors  # Uniform play loses 300.


def test_the_logger_records_blae_on_the_environment(walkthrough):
    run = walkthrough[0] / "outputs" / "bump"
    lines = [json.loads(line) for line in (run / "batches.jsonl").read_text().splitlines()]
    assert len(lines) == max(summary(run)["batches"])
    assert lines[-1]["regret"] == pytest.approx(summary(run)["regret"])


@pytest.mark.parametrize("name", ["gated", "fourier"])
def test_the_network_and_the_map_find_the_bump_that_linear_blae_misses(walkthrough, name):
    linear, curved = (summary(walkthrough[0] / "outputs" / run)["regret"] for run in ("bump", name))
    assert np.mean(curved) < np.mean(linear[: len(curved)]) / 3


def test_a_neural_run_logs_its_loss_and_leaves_no_trace_of_lightning(walkthrough):
    folder, printed = walkthrough
    assert len(scalars(folder / "outputs" / "gated", "state/training_loss")) == 5
    assert not re.search("lightning|gpu|tpu|warning", "".join(printed).replace("outputs", ""), re.IGNORECASE)
    assert {path.name for path in folder.iterdir() if path.is_dir()} <= {"conf", "outputs", "__pycache__"}
