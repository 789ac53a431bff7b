from experiments import bench
from experiments.benchmarks import design


def test_the_table_shows_a_miss(tmp_path, monkeypatch):
    monkeypatch.setattr(design, "measure", lambda: [("a", "2x", "3x", True), ("b", "2x", "1x", False)])
    assert bench.main(["design", "-o", str(tmp_path / "bench.md")]) == 0
    assert (tmp_path / "bench.md").read_text().splitlines()[2:] == [
        "| a | 2x | 3x | yes |",
        "| b | 2x | 1x | no |",
    ]
