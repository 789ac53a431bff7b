import json
from pathlib import Path

import numpy as np
import pytest

from experiments import neural, planners
from experiments.build import configure
from experiments.runner import grid as engine
from experiments.runner.grid import Choice, Grid, configuration, fill, play
from experiments.runner.outcomes import FORMAT
from experiments.runner.settings import METHODS, random_arms

SMALL = random_arms("uniform", 5, 2, 50)


@pytest.fixture
def played(monkeypatch):
    """The overrides of each simulation so far."""
    seen = []
    monkeypatch.setattr(engine, "play", lambda overrides: seen.append(overrides) or play(overrides))
    return seen


def outcome(folder, setting=SMALL, seed=0, redo=()):
    grid = Grid([setting], {"e4_gamma1": METHODS["e4_gamma1"]}, runs=3, seed=seed)
    fill([grid], folder, redo)
    return grid.outcomes[setting, "e4_gamma1"]


def words(overrides):
    return [f"{key}={json.dumps(value)}".replace('"', "") for key, value in overrides.items()]


def table(path):
    return Choice("table", {"env": "table", "env.path": str(path), "env.target": "y", "horizon": 50})


def test_an_outcome_records_the_overrides_that_give_it_on_the_command_line(run, tmp_path):
    stored = outcome(tmp_path, seed=2)
    assert run(*words(json.loads(str(stored.recipe))["overrides"]), "logger=[]", "hydra.run.dir=out")[0] == 0
    assert json.loads(Path("out/summary.json").read_text())["regret"] == stored.regret.tolist()


def test_a_configuration_is_what_hydra_composes_whatever_came_before():
    grids = [section.grid for section in planners.sections(Path("data"), runs=2, seed=1)]
    cells = [grid.overrides(grid.settings[-1], [*grid.methods][-1]) for grid in grids]
    cells += [neural.METHODS["blae+learned"], METHODS["e4_gamma1"].overrides, {"policy": "e4"}, {}]
    for overrides in cells:
        assert configuration(overrides) == configure(words(overrides))
    with pytest.raises(AttributeError, match="gama"):
        configuration({"policy": "e4", "policy.gama": 1})


def test_each_cell_is_simulated_once_and_read_back_exactly(tmp_path, played):
    first, other, again = (outcome(tmp_path, seed=seed) for seed in (0, 1, 0))
    assert first.regret_curve.tolist() == again.regret_curve.tolist() != other.regret_curve.tolist()
    assert len(played) == len([*(tmp_path / "outcomes").iterdir()]) == 2


@pytest.mark.parametrize("why", ["code", "redo", "empty", "cut short", "text"])
def test_a_stale_or_damaged_file_is_replaced(tmp_path, monkeypatch, played, why):
    outcome(tmp_path)
    (path,) = tmp_path.rglob("*.npz")
    damage = {"empty": b"", "cut short": path.read_bytes()[:500], "text": b"hello"}
    path.write_bytes(damage.get(why, path.read_bytes()))
    if why == "code":
        monkeypatch.setattr(engine, "code_hash", lambda: "another")
    outcome(tmp_path, redo=["e4_gamma1"] * (why == "redo"))
    outcome(tmp_path)
    assert len(played) == 2 and [*tmp_path.rglob("*.npz")] == [path]


def test_a_table_counts_by_what_it_holds(tmp_path, played):
    for name, last, simulations in (("a.csv", 2, 1), ("b.csv", 2, 1), ("b.csv", 9, 2)):
        (tmp_path / name).write_text(f"x,y\n1,1\n2,3\n3,{last}\n")
        outcome(tmp_path, table(tmp_path / name))
        assert len(played) == simulations


def test_a_wrong_table_fails_before_anything_else_is_simulated(tmp_path):
    (tmp_path / "t.csv").write_text("x,z\n1,1\n2,3\n")
    with pytest.raises(ValueError, match="'y'"):
        fill([Grid([SMALL, table(tmp_path / "t.csv")], METHODS, runs=2, seed=0)], tmp_path)
    assert not [*tmp_path.rglob("*.npz")]


def test_a_later_format_is_refused_and_left_alone(tmp_path):
    outcome(tmp_path)
    (path,) = tmp_path.rglob("*.npz")
    np.savez(path, format=FORMAT + 1)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="upgrade torchbandit"):
        outcome(tmp_path, redo=["e4_gamma1"])
    assert path.read_bytes() == before
