"""`python -m experiments.train`, and playing what it wrote."""

import json
import shlex
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbandit as tb
from experiments import train as command
from experiments.build import CONF, configure
from experiments.training import recipe
from experiments.training.problems import problems
from experiments.training.steps import Training
from torchbandit.policies.learned.checkpoint import read_checkpoint

SMALL = ["env.num_arms=6", "env.dim=2", "horizon=300", "batches=3", "runs=4", "held_out=4", "steps=2"]
OWN = """
import torch
import torchbandit as tb


def close_call(**common):
    def draw(generator):
        return torch.eye(2).double(), 0.5 * torch.randperm(2, generator=generator).double()

    return tb.envs.from_instances(draw, **common)


def unseeded(seed, **common):
    return tb.envs.uniform(**common)


class Commit(torch.nn.Module):
    def __init__(self, noise_scale, start=6.0, fault=None):
        super().__init__()
        self.log_pulls, self.fault = torch.nn.Parameter(torch.tensor(start)), fault

    def forward(self, arms, counts, sums, remaining, batches_left):
        if batches_left == 1:
            return (10 * sums / (counts + 1e-9)).softmax(-1)
        pulls = self.log_pulls.exp().expand_as(counts)
        return {"detached": pulls.detach(), "root": pulls + (0 * pulls).sqrt()}.get(self.fault, pulls)
"""
MINE = ["env=close_call", "planner=commit", "horizon=1000", "batches=2"]


@pytest.fixture
def train(run, monkeypatch, capsys):
    monkeypatch.setattr(recipe, "_MOST_INSTANCES", 200)  # Enough to fit a prior on two features.

    def call(*words, folder="out"):
        monkeypatch.setattr(sys, "argv", ["train", *words, f"hydra.run.dir={folder}"])
        return command.main(), *capsys.readouterr()

    return call


@pytest.fixture
def own_files(run):
    Path("own_planner.py").write_text(OWN)
    for file, target in (("env/close_call", "close_call"), ("planner/commit", "Commit")):
        (path := Path(f"conf/{file}.yaml")).parent.mkdir(parents=True)
        path.write_text(f"_target_: own_planner.{target}\n")
    yield
    sys.modules.pop("own_planner", None)


def scalars(tag, folder="out"):
    return [event.value for event in EventAccumulator(folder).Reload().Scalars(tag)]


@pytest.mark.parametrize("planner", [path.stem for path in sorted(CONF.glob("planner/*.yaml"))])
def test_every_planner_trains_and_the_printed_command_plays_it(train, run, planner):
    code, out, _ = train(f"planner={planner}", *SMALL)
    assert code == 0 and torch.load("out/planner.pt", weights_only=True)["global_step"] == 2
    curves = ("step_regret", "held_out_played", "held_out_relaxed")
    assert [len(scalars(f"training/{name}")) for name in curves] == [2, 3, 3]
    assert len(EventAccumulator("out").Reload().Tags()["scalars"]) == 3
    assert (
        run(*shlex.split(out.split("experiments.run")[1]), "logger=console", "hydra.run.dir=played")[0] == 0
    )
    summary = json.loads(Path("played/summary.json").read_text())
    assert set(summary["rounds"]) == {300} and max(summary["batches"]) == 3


def test_a_users_planner_learns_the_known_optimum_of_a_users_problem(train, run, own_files):
    assert train(*MINE, "steps=150", "runs=128", "held_out=100", "learning_rate=0.1")[0] == 0
    # n + (1000 - 2 n) Phi(-0.5 sqrt(n / 2)) is least at n = 47, and within a tenth of that from 32 to 66.
    assert 32 < read_checkpoint("out/planner.pt").weights["log_pulls"].exp() < 75
    assert scalars("training/held_out_played")[-1] < scalars("training/held_out_played")[0] / 3
    del sys.modules["own_planner"]
    code, _, err = run("policy=learned", "policy.checkpoint=out/planner.pt", "env=close_call", "horizon=1000")
    assert code == 0 and "trained" not in err
    assert "was trained on" in run("policy=learned", "policy.checkpoint=out/planner.pt", "logger=console")[2]


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_an_interrupted_training_resumes_to_the_same_weights(train, monkeypatch, number, code):
    words, step = [*SMALL, "steps=6", "+vary.batches=[2,3]", "+vary.env.dim=[2,3]"], Training.training_step
    assert train(*words, folder="whole")[0] == 0

    def interrupted(self, batch):
        if self.global_step == 3:
            signal.raise_signal(number)
        return step(self, batch)

    with monkeypatch.context() as patch:
        patch.setattr(Training, "training_step", interrupted)
        ended, _, err = train(*words, folder="broken")
    assert ended == code and "resume=broken/planner.pt" in err.replace("\\", "/")
    assert "was not trained with batches=7" in train("resume=broken/planner.pt", "batches=7")[2]
    assert train("resume=broken/planner.pt")[0] == 0
    whole, broken, resumed = (
        read_checkpoint(f"{name}/planner.pt").weights for name in ("whole", "broken", "out")
    )
    assert all(torch.equal(whole[name], resumed[name]) for name in whole)
    assert not torch.equal(whole["_size.bias"], broken["_size.bias"])
    assert train("resume=out/planner.pt", folder="again")[0] == 0
    assert torch.equal(read_checkpoint("again/planner.pt").weights["_size.bias"], whole["_size.bias"])


def test_an_edited_planner_is_not_pooled_with_its_former_self(train, run, own_files):
    assert train(*MINE, "steps=0", "held_out=2")[0] == 0
    for seed in (0, 1):
        words = ["policy.checkpoint=out/planner.pt", "env=close_call", "logger=console", f"seed={seed}"]
        assert run("policy=learned", *words, f"hydra.run.dir=played/{seed}")[0] == 0
        Path("own_planner.py").write_text(OWN.replace("(10 * sums", "(-10 * sums"))
        del sys.modules["own_planner"]
    assert tb.tracking.load_results("played").code.nunique() == 2


def test_stored_instances_are_split_and_all_used(train):
    np.savez("many.npz", arms=np.eye(2), means=np.arange(40.0).reshape(20, 2))
    words = ["env=arrays", "env.path=many.npz"]
    assert "first 4 stored instances" in train(*words, "steps=1")[2]
    (problem,) = problems(configure(words, "train"), torch.device("cpu"))
    assert (problem.draw(500, 0, held_out=True).means[:, 0] / 2).tolist() == [0, 1, 2, 3]
    assert (problem.draw(500, 0, "training").means[:, 0] / 2).unique().tolist() == [*range(4, 20)]


def test_a_checkpoint_is_kept_and_played_as_it_was_trained(train, run):
    words = ["planner=soft_blae", "+planner.noise_scale=3", *SMALL, "+vary.horizon=[100,200]"]
    play = shlex.split(train(*words)[1].split("experiments.run")[1])
    assert "was not trained with" in train("resume=out/planner.pt", "planner=soft_blae_features")[2]
    assert read_checkpoint("out/planner.pt").planner(noise_scale=1.0).noise_scale == 3
    assert "horizon=100" in play and "note" not in run(*play, "logger=console")[2]
    assert "trained on horizon=100,200" in run(*play, "horizon=50", "logger=console")[2]
    assert "trained on env.noise_scale=1" in run(*play, "env.noise_scale=0.1", "logger=console")[2]
    assert "the raw arms" in run(*play, "features=polynomial", "logger=console")[2]
    assert "built for 3 batches, not 4" in run(*play, "policy.batches=4")[2]
    before = Path("out/planner.pt").read_bytes()
    assert train(*SMALL, "batches=1")[0] == 1
    assert Path("out/earlier1.pt").read_bytes() == before


def test_minutes_end_a_training(train):
    assert train(*SMALL, "steps=1000000", "minutes=0.002", "objective=best")[0] == 0
    assert 0 < torch.load("out/planner.pt", weights_only=True)["global_step"] < 1000
    assert read_checkpoint("out/planner.pt").objective == "best"


def test_it_rehearses_only_where_a_gaussian_prior_fits(train):
    assert "prior fits" in train("env=gaussian", *SMALL, "steps=0", "held_out=400")[1]
    sparse = ["env=gaussian", "env.dim=12", "env._target_=experiments.reports.learned.families.scattered"]
    assert "prior fits" in train(*sparse, "steps=0", "held_out=300")[1]
    assert read_checkpoint("out/planner.pt").weights["_prior.idle_shares"].all()
    family = [
        "env=end_of_optimism",
        "env.dim=5",
        "env._target_=experiments.reports.learned.families.shuffled",
    ]
    assert "does not fit" in train(*family, "steps=0", "held_out=200")[1]
    assert read_checkpoint("out/planner.pt").config["rehearse"] is False


def test_a_single_instance_is_pointed_out(train):
    assert "can memorise" in train("env=end_of_optimism", "steps=1", "held_out=2")[2]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["planner=network"], "arm_network"),
        (["planner.hiden=3"], "did you mean 'hidden'"),
        (["+planner.depth=3"], "planner has no option 'depth'"),
        (["env=clicks"], "fixed arms"),
        (["steps=-1"], "steps must be"),
        (["+vary.runs=[1,2]"], "cannot vary 'runs'"),
        (["vary.batches=[3,4]"], "+vary.batches="),
        ([*MINE, "env._target_=own_planner.unseeded"], "ignores its seed"),
        (["+vary.batches=5"], "must be a list"),
        (["+vary.env.noise_scale=[1,2]"], "built for one noise_scale"),
        (["planner=soft_blae_features", "+vary.env.dim=[2,3]"], "built for one dim"),
        (["planner=soft_blae", "+rehearse=true"], "only the planner arm_network"),
        (["resume=nowhere.pt"], "no checkpoint file"),
        ([*MINE, "+planner.fault=detached", "held_out=2"], "does not depend on the planner's parameters"),
        ([*MINE, "+planner.fault=root", "held_out=2", "steps=3"], "gradient is not finite"),
    ],
)
def test_mistakes_get_one_line(train, own_files, words, message):
    code, _, err = train(*words)
    assert code == 1 and message in err and err.count("\n") == 1
