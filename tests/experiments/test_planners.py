import numpy as np
import pytest

import torchbandit as tb
from experiments import planners
from experiments.runner import grid
from experiments.runner.settings import random_arms


def test_the_ratio_is_a_geometric_mean_whose_error_matches_its_spread():
    assert planners.ratio(np.array([[1.0, 3], [8, 8]]), np.array([[1.0, 1], [1, 1]]))[0] == pytest.approx(4)
    random = np.random.default_rng(0)
    shared = random.exponential(size=(400, 3, 100))
    values, errors = zip(
        *map(planners.ratio, shared + random.exponential(size=shared.shape), 2 * shared), strict=True
    )
    assert np.mean(errors) == pytest.approx(np.std(values), rel=0.12)


def test_the_report_shows_what_was_simulated_and_resumes_without_simulating(tmp_path, monkeypatch):
    small = grid.Grid([random_arms("uniform", 6, 2, 300)], planners.EVERYONE, runs=3, seed=7)
    parts = [planners.Section("Small", small)]
    report = planners.compare(parts, tmp_path)
    env = tb.envs.uniform(6, 2, runs=3, seed=7)
    regret = tb.simulate(tb.policies.Lookahead(env.arms, 300, seed=7), env, 7).regret
    assert (
        f"d=2 | {regret.mean():.0f} ± {regret.std() / 3**0.5:.0f} ({regret.quantile(0.95):.0f}) |" in report
    )
    monkeypatch.setattr(grid, "play", lambda *_: pytest.fail("simulated again"))
    assert planners.compare(parts, tmp_path) == report


def test_a_folder_without_the_tables_is_refused_before_any_simulation(tmp_path, capsys):
    assert planners.main(["--folder", str(tmp_path / "out"), "--data", str(tmp_path)]) == 1
    assert "has no candy.csv" in capsys.readouterr().err and not (tmp_path / "out").exists()
