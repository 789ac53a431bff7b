import argparse
import json
import logging
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbandit as tb
from experiments.build import CONF, build_env, build_policy, configure
from experiments.runner import job
from experiments.runner.errors import explain
from torchbandit import _memory
from torchbandit.envs import synthetic

SMALL = ("horizon=200", "runs=2")
COMMAND = (sys.executable, "-m", "experiments.run")


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_the_default_run_is_the_papers_first_setting(run):
    code, output, errors = run("policy=blae")
    (folder,) = Path("outputs").iterdir()
    assert (code, errors) == (0, "")
    assert folder.name.startswith("blae_")
    assert f"Results: {folder}" in output
    assert "tensorboard --logdir outputs" in output
    assert {"regret.png", "regret.csv", "runs.csv"} < {path.name for path in folder.iterdir()}
    env = tb.envs.uniform(50, 5, runs=10)
    result = tb.simulate(tb.policies.BLAE(env.arms, 100_000), env)
    stored = summary(folder)
    assert (stored["regret"], stored["batches"]) == (result.regret.tolist(), result.batches.tolist())
    assert (stored["format"], stored["config"]["env"]["dim"]) == (1, 5)
    assert stored["versions"]["torchbandit"] == tb.__version__


# The neural preset is slow, and has a test of its own.
FILES = {path.relative_to(CONF).as_posix() for path in CONF.glob("*/*.yaml")} - {"experiment/neural.yaml"}
# So do those that need a training.
FILES = {file for file in FILES if not file.startswith(("planner/", "policy/learned"))}


@pytest.mark.parametrize("file", sorted(FILES))
def test_every_file_in_conf_runs(run, file):
    group, name = Path(file).parent.name, Path(file).stem
    Path("t.csv").write_text("colour,size,y\nred,1,3\nblue,2,5\nred,4,1\nblue,3,2\n")
    np.savez("p.npz", arms=np.eye(3), theta=[1, 2, 3])
    words = {"logger": "console", group: name}
    words |= {"env.path": "p.npz"} if name == "arrays" else {}
    words |= {"env.path": "t.csv", "env.target": "y"} if name == "table" else {}
    words |= (
        {"env.path": "t.csv", "env.target": "colour", "policy.steps": 2} if name == "classification" else {}
    )
    words |= (
        {"env": "contextual_linear", "policy.steps": 2} if name in ("neural_ensemble", "squarecb") else {}
    )
    words |= {"policy": "neural_linear"} if group == "network" else {}
    words |= {"policy.steps": 5} if "neural" in words.get("policy", "") else {}
    folders = ("hydra.run.dir=out", "hydra.sweep.dir=out")
    code, _, errors = run(
        *(f"{key}={value}" for key, value in words.items()), "horizon=60", "runs=1", *folders
    )
    assert code == 0, errors
    assert {tuple(summary(path.parent)["rounds"]) for path in Path("out").rglob("summary.json")} == {(60,)}


@pytest.mark.parametrize(("launcher", "shown"), [("cores", "JoblibLauncher"), ("slurm", "SlurmLauncher")])
def test_the_shipped_launchers_compose(run, launcher, shown):
    pytest.importorskip("submitit")
    code, output, _ = run(f"hydra/launcher={launcher}", "--cfg", "hydra")
    assert code == 0
    assert shown in output


def test_policies_get_the_environments_noise_unless_told_otherwise():
    for words, expected in (([], 3), (["policy.noise_scale=0"], 0), (["env.noise=bernoulli"], 0.5)):
        cfg = configure(["env.noise_scale=3", *words])
        assert build_policy(cfg, build_env(cfg)).noise_scale == expected


@pytest.mark.parametrize("launcher", ["basic", "cores", "submitit_local"])
def test_each_job_of_a_sweep_equals_that_job_alone(run, launcher):
    pytest.importorskip("submitit")
    Path("experiments").mkdir()  # A user's own package of that name must not get in the way.
    Path("experiments/__init__.py").touch()
    policies = ["blae", "random"] if launcher == "basic" else ["blae"]
    sweep = [
        "-m",
        f"policy={','.join(policies)}",
        "seed=0,1",
        *SMALL,
        "logger=tensorboard",
        "hydra.sweep.dir=sweep",
    ]
    if launcher == "basic":
        code, output, errors = run(*sweep)
    else:
        script = Path(sys.executable).with_name("torchbandit-run")
        done = subprocess.run([script, *sweep, f"hydra/launcher={launcher}"], capture_output=True, text=True)
        code, output, errors = done.returncode, done.stdout, done.stderr
    assert code == 0, errors
    assert output.count("python -m experiments.compare sweep") == 1
    for number, (policy, seed) in enumerate((policy, seed) for policy in policies for seed in (0, 1)):
        folder = Path(f"sweep/{policy}_seed={seed}_horizon=200_runs=2_{number}")
        run(f"policy={policy}", f"seed={seed}", *SMALL, "logger=[]", "hydra.run.dir=alone")
        assert summary(folder)["regret"] == summary("alone")["regret"]
        (events,) = folder.glob("events.*")
        assert EventAccumulator(str(events)).Reload().Scalars("regret/mean")[-1].step == 200


def test_a_network_that_nothing_uses_is_pointed_out(run):
    assert "blae uses no network" in run("network.hidden=[4]", *SMALL, "logger=[]")[2]
    assert run("network.hidden=[4]", "features=frozen", *SMALL, "logger=[]")[2] == ""


def test_a_users_own_fault_keeps_its_traceback_and_a_hidden_file_is_refused(run):
    Path("conf/policy").mkdir(parents=True)
    Path("faulty.py").write_text("def build(arms, horizon, seed):\n    return int('x')\n")
    for name in ("faulty", "e4"):
        Path(f"conf/policy/{name}.yaml").write_text("_target_: faulty.build\n")
    with pytest.raises(ValueError, match="invalid literal"):
        run("policy=faulty")
    assert "conf/policy/e4.yaml has the name of a built-in file" in run("policy=e4")[2]


def test_a_sweep_takes_an_option_that_the_default_policy_lacks(run):
    code, _, errors = run("-m", "policy=ruan,zhang", "policy.width_scale=0.5", *SMALL, "logger=[]")
    assert code == 0, errors
    stored = [summary(path.parent) for path in Path("outputs").rglob("summary.json")]
    assert [one["config"]["policy"]["width_scale"] for one in stored] == [0.5, 0.5]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("policy=blea", "did you mean 'blae'? Choose from: batch_neural_ucb"),
        ("env=sphere env.dims=3", "env=sphere has no option 'dims'; did you mean 'dim'?"),
        ("-m policy=e4,blae policy.gamma=1", "policy=blae has no option 'gamma'"),
        ("horizn=3", "did you mean 'horizon'?"),
        ("polcy=blae", "did you mean 'policy'?"),
        ("+policy.ridge=1", "regularization"),
        ("+env.size=1", "no option 'size'"),
        ("logger=[console,board]", "console, csv, plot, tensorboard"),
        ("policy=blae,e4", "add -m"),
        ("blae", "write key=value"),
        ("policy.solver=exact", "autograd, newton"),
        ("policy._target_=nowhere.Mine", "cannot import nowhere.Mine"),
        ("env=table", "add env.path=... env.target=..."),
        ("env=table env.path=gone.csv env.target=y", "gone.csv"),
        ("env=table env.path=t.csv env.target=yeild", "did you mean 'yield'?"),
        ("env=table env.path=t.csv env.target=yield env.sheet=a", "leave out env.sheet"),
        ("device=tpu", "auto, cpu"),
        ("horizon=1.5", "horizon must be a whole number"),
        ("seed=-1", "seed must be a whole number"),
        ("env.num_arms=1e12", "GiB of memory"),
        ("env.dim=1e6 env.num_arms=2 runs=1", "GiB of memory"),
        ("hydra.run.dir=t.csv/out", "cannot use t.csv"),
    ],
)
def test_a_mistake_gets_one_line_with_the_remedy(run, words, message):
    Path("t.csv").write_text("size,yield\n1,3\n2,5\n")
    code, _, errors = run(*words.split())
    assert (code, errors.count("\n")) == (1, 1), errors
    assert message in errors


def test_the_command_starts_where_argparse_checks_each_help_as_python_3_14_does(run, monkeypatch):
    add = argparse._ActionsContainer._add_action

    def checked(container, action):
        if action.help and "%" in action.help:  # A TypeError for Hydra's lazy object.
            argparse.HelpFormatter("run")._expand_help(action)
        return add(container, action)

    monkeypatch.setattr(argparse._ActionsContainer, "_add_action", checked)
    assert run(*SMALL, "logger=[]")[0] == 0


def test_folders_are_quoted_for_the_shell_of_windows(monkeypatch):
    monkeypatch.setattr(job, "sys", SimpleNamespace(platform="win32"))
    assert [job._shown(Path(name)) for name in ("out\\a", "my runs\\a")] == ["out\\a", '"my runs\\a"']


def test_too_many_runs_are_refused_before_they_are_drawn(run, monkeypatch):
    drawn, make = [], synthetic.make_generator
    monkeypatch.setattr(_memory, "_memory_limit", lambda: 8_000_000 * 1024)
    monkeypatch.setattr(synthetic, "make_generator", lambda *a, **k: drawn.append(a) or make(*a, **k))
    code, _, errors = run("runs=1000000")
    assert (code, len(drawn)) == (1, 2)
    assert errors == (
        "error: 1,000,000 runs on 50 arms with 5 features would need about 57.7 GiB of memory, "
        "and 7.6 GiB is available; use runs=60000 or fewer\n"
    )


def test_many_runs_show_progress_while_they_are_drawn(caplog, monkeypatch):
    monkeypatch.setattr(synthetic, "_RUNS_PER_NOTE", 2)
    with caplog.at_level(logging.INFO):
        env = build_env(configure(["runs=101"]))
    assert caplog.messages == [f"Drew {count} of 101 instances" for count in range(2, 101, 2)]
    assert env.means.tolist() == tb.envs.uniform(runs=101).means.tolist()


@pytest.mark.parametrize(
    "name",
    sorted(
        path.stem
        for path in CONF.glob("policy/*.yaml")
        if "\nbatches:" in path.read_text() and not re.search(r"\.contextual\.|Learned", path.read_text())
    ),
)
def test_a_batch_for_every_round_runs_with_one_note(run, name):
    words = [f"policy={name}", "policy.batches=1000000000", *["policy.steps=1"] * ("neural" in name)]
    code, _, errors = run(*words, "horizon=3", "runs=2", "env.num_arms=3", "logger=[]", "hydra.run.dir=out")
    assert (code, errors.count("\n"), summary("out")["batches"]) == (0, 1, [3, 3])
    assert "a batch for every round, 3 in all" in errors and "lower policy.batches" in errors


@pytest.mark.parametrize(
    ("batches", "said"),
    [(5, ""), (None, ""), ([100_000], ""), (5e4, "every 2.0 rounds"), (10**5, "every round")],
)
def test_only_very_many_batches_get_a_note(batches, said, capsys):
    job._note_many_batches(batches, 100_000)
    errors = capsys.readouterr().err
    assert said in errors and bool(errors) == bool(said)


def test_a_missing_launcher_says_what_to_install():
    from hydra.errors import MissingConfigException

    assert "[sweeps]" in explain(MissingConfigException("", "hydra/launcher/joblib"), [])
    assert "hydra-optuna-sweeper" in explain(MissingConfigException("", "hydra/sweeper/optuna"), [])


def test_a_sweeper_gets_each_jobs_mean_regret(run, monkeypatch):
    returned = []
    monkeypatch.setattr(
        job.SweepHints, "on_job_end", lambda *_, job_return, **__: returned.append(job_return)
    )
    assert run("-m", "policy=blae,random", *SMALL, "logger=[]", "hydra.sweep.dir=out")[0] == 0
    means = [np.mean(summary(folder)["regret"]) for folder in sorted(Path("out").glob("*_[01]"))]
    assert [one.return_value for one in returned] == pytest.approx(means) and len(means) == 2


@pytest.mark.parametrize(
    ("key", "value", "short"),
    [
        ("policy.checkpoint", "'/a/outputs/train_1/planner.pt'", "train_1-planner"),
        ("policy.checkpoint", "planner.pt", "planner"),
        ("env.theta", "data/theta.npy", "theta"),
        ("policy.delta", "0.123456789012", "0.1235"),
        ("policy.delta", "0.12345", "0.12345"),
    ],
)
def test_a_folders_name_has_short_forms_of_files_and_of_a_sweepers_numbers(key, value, short):
    assert job._short(key, value) == short


def test_ctrl_c_leaves_readable_results(tmp_path):
    words = ["policy=linucb", "policy.growth=0", "horizon=200000", "runs=2", f"hydra.run.dir={tmp_path}"]
    with subprocess.Popen(
        [*COMMAND, *words], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        while process.poll() is None and not any(
            b"regret/mean\x15" in path.read_bytes() for path in tmp_path.glob("events.*")
        ):
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate()
    assert process.returncode == 130
    assert "Traceback" not in errors
    assert "Results so far" in output
    assert not summary(tmp_path)["complete"]
    assert summary(tmp_path)["curve"]["rounds"][0] == 200
    assert (tmp_path / "regret.png").is_file()


def test_a_linear_run_loads_neither_lightning_nor_pandas(tmp_path):
    script = (
        "import sys, torchbandit as tb; env = tb.envs.uniform();"
        "tb.simulate(tb.policies.BLAE(env.arms, 99), env);"
        "assert not {'hydra', 'tensorboard', 'matplotlib'} & {*sys.modules};"
        "from experiments.run import main; assert main() == 0;"
        "assert not {'pytorch_lightning', 'pandas', 'torch._dynamo'} & {*sys.modules}"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *SMALL], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
