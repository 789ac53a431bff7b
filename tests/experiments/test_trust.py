import numpy as np
import pandas as pd

from experiments import trust
from experiments.rehearsals import lifts, questions, tables, weeks

PEER = "def first(candidates, trial, seed):\n    return 0, range(len(candidates))\n"


def test_the_tables_part_scores_a_study_beside_a_peer(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(tables, "SOURCES", {"hill": tables.Source(["x"], "y", sign=-1)})
    monkeypatch.setattr(tables, "SIZE", 4)
    pd.DataFrame({"x": range(12), "y": (np.arange(12) - 7) ** 4 + 900 * (np.arange(12) != 7)}).to_csv(
        tmp_path / "hill.csv"
    )
    (tmp_path / "peer.py").write_text(PEER)
    flags = ["tables", "--runs", "2", "-o", str(tmp_path / "trust.md")]
    assert trust.main([*flags, "--data", str(tmp_path), "--peer", f"{tmp_path / 'peer.py'}:first"]) == 0
    lines = (tmp_path / "trust.md").read_text("utf-8").splitlines()
    assert lines[2] == "| table | a study | random trials | first |"
    assert lines[4].split(" | ")[2] == "1.0 ± 0.0, 0.000 ± 0.000" and lines[4].split(" | ")[3].startswith(
        "1.0 ± 0.0"
    )
    assert trust.main(flags) == 1 and "needs --data" in capsys.readouterr().err


def test_a_clear_winner_is_found_in_falling_weeks_and_identical_variants_have_none():
    levels = weeks.WEEKS["falls from 2.3 to 1.7%"]
    assert weeks.test(np.array([0, 0.5, 0.1]), levels, 0)[:3] == [True, True, False]
    assert not weeks.test(np.zeros(6), levels, 0)[1]


def test_a_lift_is_covered_by_its_own_truth_and_not_by_another():
    status, means = lifts._traffic(lambda _: np.array([0, 0.5]), 0.2)(0)
    assert lifts._covered(status, means) == [1, 1] and lifts._covered(status, means * [1, 2]) == [0, 0]


def test_a_pick_is_scored_against_the_best_that_is_allowed(tmp_path, monkeypatch):
    """Every method tries all six, and the three that are too large are by far the most efficient."""
    monkeypatch.setattr(questions, "BATCHES", 1)
    monkeypatch.setattr(tables, "NOISE", 0.001)
    rows = [[0, 0, 0, 0, x, 0, x**3, x] for x in range(6)]
    pd.DataFrame(rows).to_csv(tmp_path / "lipid_particles.csv", header=False, index=False)
    assert questions._limited(tmp_path)(0) == [0, 0, 0]
