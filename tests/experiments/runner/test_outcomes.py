import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

import torchbandit as tb
from experiments import build
from experiments.runner.grid import Choice, Grid, fill
from experiments.runner.outcomes import code_hash, read_outcome
from experiments.runner.settings import random_arms

# Written by the first release's `paper` and `neural`, whose recipes hold no hash of the code.
RELEASED = Path(__file__).with_name("format1")


@pytest.mark.parametrize(
    ("file", "env", "policy"),
    [
        ("outcomes/uniform-5-2-50/rs_oful-runs3-seed0.npz", "uniform", "rs_oful"),
        ("cosine-blae.npz", "cosine", "blae"),
    ],
)
def test_a_released_outcome_opens_whole_and_is_neither_trusted_nor_touched(tmp_path, file, env, policy):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    released = asdict(read_outcome(tmp_path / file))
    with np.load(RELEASED / file) as stored:
        assert {*stored} == {"format", *released}
        assert all(np.array_equal(stored[name], array) for name, array in released.items())

    grid = Grid([random_arms(env, 5, 2, 50)], {policy: Choice("", {"policy": policy})}, runs=3, seed=0)
    fill([grid], tmp_path)
    (today,) = grid.outcomes.values()
    assert code_hash() in str(today.recipe)
    # Arms on a circle have many optimal designs, and rounding picks one.
    comparable = {"curve_rounds"} if env == "cosine" else released.keys() - {"recipe", "seconds"}
    for name in comparable:
        np.testing.assert_allclose(getattr(today, name), released[name], atol=1e-9)
    assert (tmp_path / file).read_bytes() == (RELEASED / file).read_bytes()


@pytest.mark.parametrize(
    ("file", "matters"),
    [
        ("torchbandit/simulation.py", True),
        ("torchbandit/design/problem.py", True),
        ("torchbandit/envs/__init__.pyi", True),
        ("conf/policy/blae.yaml", True),
        ("build.py", True),
        ("torchbandit/study/__init__.py", False),
        ("torchbandit/tracking/plots.py", False),
    ],
)
def test_the_hash_follows_what_a_simulation_depends_on_wherever_it_lies(tmp_path, monkeypatch, file, matters):
    before = code_hash()
    for folder in (Path(tb.__file__).parent, build.CONF):
        shutil.copytree(folder, tmp_path / folder.name, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(tb, "__file__", str(tmp_path / "torchbandit" / "__init__.py"))
    monkeypatch.setattr(build, "__file__", shutil.copy(build.__file__, tmp_path))
    monkeypatch.setattr(build, "CONF", tmp_path / "conf")
    assert code_hash() == before
    (tmp_path / file).write_bytes((tmp_path / file).read_bytes() + b"# changed\n")
    assert (code_hash() != before) == matters
