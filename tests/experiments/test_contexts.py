import json
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbandit as tb
from experiments import compare, contexts
from experiments.build import build_env, build_policy, configure
from experiments.reports.contexts import logs, peers, regret


def test_a_policy_takes_the_form_that_fits_with_its_options():
    words = ["policy=neural_ucb", "policy.steps=7", "runs=2"]
    for env, form in (("uniform", tb.policies.NeuralUCB), ("clicks", tb.contextual.NeuralUCB)):
        cfg = configure([f"env={env}", *words, *["+policy.floor=0.01"] * (env == "clicks")])
        policy = build_policy(cfg, build_env(cfg))
        first, second = getattr(policy, "members", policy)
        assert isinstance(first, form)
    assert (first._steps, first._floor, first._network.keywords) == (7, 0.01, {"hidden": [64, 64]})
    assert first._seed != second._seed
    assert configure(["env=clicks"]).policy._target_.endswith("NeuralEnsemble")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (
            "env=clicks policy=blae",
            "from: lints, linucb, neural_ensemble, neural_linear, neural_ts, neural_ucb,",
        ),
        (
            "policy=neural_ensemble",
            "needs contexts, and this env has fixed arms; choose policy= from: batch_",
        ),
        ("env=clicks policy=linucb policy.delta=0.1", "policy.delta does not apply with contexts"),
        ("env=clicks policy=lints +policy.flor=0.1", "did you mean 'floor'"),
        ("env=clicks features=polynomial", "leave it out"),
        ("env=clicks policy.floor=0.5", "from 0 to 0.1"),
        ("env=classification", "add env.path=... env.target=..."),
    ],
)
def test_a_mistake_gets_one_line(run, words, message):
    code, _, errors = run(*words.split())
    assert (code, errors.count("\n")) == (1, 1) and message in errors, errors


def test_a_sweep_is_logged_and_compared(run, capsys):
    words = ["env=contextual_linear", "horizon=400", "runs=3", "env.noise_scale=0.1", "logger=tensorboard"]
    code, _, errors = run(
        "-m",
        "policy=lints,random",
        "++policy.floor=0.01",
        "++policy.batches=3",
        *words,
        "hydra.sweep.dir=out",
    )
    assert code == 0, errors
    path = min(Path("out").rglob("summary.json"))
    last = EventAccumulator(str(path.parent)).Reload().Scalars("regret/mean")[-1]
    assert (last.step, last.value) == (400, pytest.approx(np.mean(json.loads(path.read_text())["regret"])))
    assert compare.main(["out"]) == 0
    (row,) = [
        line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| random")
    ]
    assert float(row[5].split(" to ")[0]) > 0


def test_the_plain_linucb_peer_is_the_textbooks():
    random = np.random.default_rng(0)
    x = random.normal(size=(80, 3))
    labels, design, played = x.argmax(1), np.c_[x, np.ones(80)], np.full(80, -1)
    for now, context in enumerate(design):
        scores = []
        for own in (played == arm for arm in range(3)):
            solved = np.linalg.solve(np.eye(4) + design[own].T @ design[own], context)
            scores.append(solved @ design[own].T @ (labels == played)[own] + 0.25 * np.sqrt(solved @ context))
        played[now] = np.argmax(scores)
    assert peers.linucb(x, labels, 3) == (played != labels).sum()


def test_the_command_reports_what_a_simulation_gives(tmp_path, monkeypatch, capsys):
    methods = {"neural_ensemble": {"policy": "lints", "policy.batches": 2}}
    for name, value in (
        ("METHODS", methods),
        ("ON_CLICKS", methods),
        ("TABLE_ROUNDS", 60),
        ("CLICK_ROUNDS", 60),
    ):
        monkeypatch.setattr(regret, name, value)
    for name, value in (("LOGS", 2), ("TRUTH_ROUNDS", 100), ("CASES", dict([*logs.CASES.items()][:1]))):
        monkeypatch.setattr(logs, name, value)
    (path := tmp_path / "t.csv").write_text("x,label\n1,a\n2,b\n3,b\n")
    (peer := tmp_path / "peer.py").write_text(
        "def mistakes(contexts, labels, num_arms): return len(labels) + num_arms"
    )
    words = ["tables", "generators", "clicks", "coverage", "--folder", str(tmp_path), "--runs", "2"]
    assert contexts.main(words) == 1 and "--tables FILE" in capsys.readouterr().err
    assert contexts.main([*words, "--tables", str(path), "--peer", str(peer)]) == 0
    reading = ["env=classification", f"env.path={path}", "env.target=label"]
    env = build_env(cfg := configure([*reading, "policy=lints", "policy.batches=2", "horizon=60", "runs=2"]))
    expected, text = (
        tb.simulate(build_policy(cfg, env), env).regret.mean(),
        (tmp_path / "tables.md").read_text(),
    )
    assert f"| neural_ensemble | 2 | {expected:.0f} ±" in text and "| --peer |  | 62 ± 0 |" in text
    assert "the best single arm" in (tmp_path / "clicks.md").read_text()
