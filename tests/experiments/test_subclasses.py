"""Whatever passes its keywords on is given what their receiver would be."""

import sys
from pathlib import Path

import pytest

import torchbandit as tb
from experiments.build import build_env, build_loggers, build_policy, configure, uses_network

SOURCE = """
from functools import partial

import torchbandit as tb
from torchbandit.policies import BLAE

class Plain(BLAE):
    def __init__(self, arms, horizon, factor=2, **kwargs):
        super().__init__(arms, horizon, **kwargs)

class Bare(Plain):
    pass

class Deep(Bare):
    def __init__(self, *args, **rest):
        super().__init__(*args, **rest)

class Mixin:
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)

class Mixed(Mixin, BLAE):
    pass

class ByName(BLAE):
    def __init__(self, *args, **kwargs):
        tb.policies.BLAE.__init__(self, *args, **kwargs)

class Merging(BLAE):
    def __init__(self, *args, **kwargs):
        self.factor = kwargs.pop("factor", 2)
        options = {"width_scale": 0.5} | kwargs
        super().__init__(*args, **options)

class Doubled(BLAE):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, noise_scale=2 * kwargs.pop("noise_scale", 1), **kwargs)

class Own(BLAE):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, noise_scale=7, **kwargs)

class BelowOwn(Own):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)

class Closed(BLAE):
    def __init__(self, arms, horizon, seed):
        super().__init__(arms, horizon, seed=seed)

def function(arms, horizon, **options):
    return Deep(arms, horizon, **options)

preset = partial(Deep, width_scale=0.5)

class Uniform(Mixin, tb.policies.Random):
    pass

class Neural(Mixin, tb.policies.NeuralUCB):
    pass

class Learned(Mixin, tb.models.LearnedFeatures):
    pass

class Ensemble(Mixin, tb.contextual.NeuralEnsemble):
    pass

class OwnFolder(tb.tracking.Plot):
    def __init__(self, **kwargs):
        super().__init__("there", **kwargs)

class Files(Mixin, tb.tracking.CSV):
    pass
"""
SMALL = ("horizon=50", "runs=1", "env.num_arms=4", "env.noise_scale=3")


@pytest.fixture(autouse=True)
def variants(run):
    Path("variants.py").write_text(SOURCE)
    Path("conf/policy").mkdir(parents=True)
    Path("conf/policy/mine.yaml").write_text("_target_: ???\n")
    yield
    sys.modules.pop("variants", None)


def built(name, *words):
    cfg = configure(["policy=mine", f"policy._target_=variants.{name}", *SMALL, *words])
    return cfg, build_policy(cfg, build_env(cfg))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *(
            (name, 3)
            for name in ("Plain", "Bare", "Deep", "Mixed", "ByName", "Merging", "function", "preset")
        ),
        ("Doubled", 6),
        ("Own", 7),
        ("BelowOwn", 7),
    ],
)
def test_the_noise_scale_reaches_blae_unless_the_subclass_passes_its_own(name, expected):
    assert built(name)[1].noise_scale == expected


def test_options_still_win_and_null_still_defers():
    assert built("Deep", "+policy.noise_scale=0.5", "+policy.factor=3")[1].noise_scale == 0.5
    assert built("Deep", "+policy.noise_scale=null")[1].noise_scale == 3
    assert built("Own", "+policy.noise_scale=null")[1].noise_scale == 7
    assert built("Merging", "+policy.factor=3")[1].factor == 3
    cfg, policy = built("Uniform")
    assert isinstance(policy, tb.policies.Random) and not uses_network(cfg)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("Neural", []),
        ("Uniform", ["features=learned", "features._target_=variants.Learned"]),
        ("Ensemble", ["env=contextual_linear"]),
    ],
)
def test_the_chosen_network_reaches_a_subclass(name, words, monkeypatch):
    widths, start = [], tb.models.MLP.__init__

    def noted(self, *args, **options):
        widths.append(options.get("hidden"))
        start(self, *args, **options)

    monkeypatch.setattr(tb.models.MLP, "__init__", noted)
    cfg, _ = built(name, "network.hidden=[7]", *words)
    assert uses_network(cfg) and widths and all(one == [7] for one in widths)


def test_a_loggers_subclass_gets_the_folder_unless_it_passes_its_own():
    targets = ["logger.csv._target_=variants.Files", "logger.plot._target_=variants.OwnFolder"]
    cfg = configure(["logger=[csv,plot]", *targets])
    env = tb.envs.uniform(3, 2)
    tb.simulate(tb.policies.Random(env.arms, 5), env, loggers=build_loggers(cfg, folder="here", name="x"))
    assert Path("here/runs.csv").is_file() and Path("there/regret.png").is_file()


@pytest.mark.parametrize(
    ("name", "word", "code", "message"),
    [
        ("Deep", "+policy.facter=1", 1, "no option 'facter'; did you mean 'factor'?"),
        ("Deep", "+policy.width_scal=1", 1, "did you mean 'width_scale'?"),
        ("Deep", "+policy.width_scale=-1", 1, "width_scale must be a finite number above 0"),
        ("Own", "+policy.noise_scale=1", 1, "sets noise_scale in its own code"),
        ("Closed", "seed=0", 0, "is not given the environment's noise_scale of 3"),
    ],
)
def test_what_cannot_be_passed_on_gets_one_line(run, name, word, code, message):
    outcome, _, errors = run("policy=mine", f"policy._target_=variants.{name}", word, *SMALL, "logger=[]")
    assert (outcome, errors.count("\n")) == (code, 1) and message in errors
