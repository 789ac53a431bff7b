"""The figures and tables of `experiments.compare`, from summaries whose numbers are written here."""

import csv
import itertools
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from experiments import compare

NUMBER = itertools.count()


def store(policy, regret, *, seed=0, horizon=100, dim=2, env="uniform", extra=(), **options):
    summary = {
        "format": 1,
        "complete": True,
        "regret": regret,
        "simple_regret": [value / 100 for value in regret],
        "batches": [3] * len(regret),
        "seconds": 6.0,
        "choices": {"policy": policy, "env": env},
        "config": {"horizon": horizon, "seed": seed, "policy": options, "env": {"dim": dim}},
        "curve": {"rounds": [horizon], "mean": [np.mean(regret)], "error": [stats.sem(regret)]},
    }
    (folder := Path("out", str(next(NUMBER)))).mkdir(parents=True)
    (folder / "summary.json").write_text(json.dumps(summary | dict(extra)))


@pytest.fixture
def draw(tmp_path, monkeypatch):
    """Compares out/, and returns the figure instead of writing it."""
    monkeypatch.chdir(tmp_path)

    def call(*words):
        figures = []
        with monkeypatch.context() as patch:
            patch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
            assert compare.main(["out", *words]) == 0
        return figures[0]

    return call


def points(axes):
    return [line.get_xydata().tolist() for line in axes.lines]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_seeds_are_pooled_once_and_nothing_else_is(draw):
    store("blae", [10, 20])
    store("blae", [10, 20, 30])  # The same instances, and one more.
    store("blae", [60, 80], seed=1, horizon=1e2)
    store("blae", [70, 90], horizon=1000)
    store("blae", [1, 3], dim=10)
    store("e4", [5, 7], horizon=20, gamma=1)
    store("e4", [7, 9], gamma=10)
    figure = draw("--against", "horizon", "--log", "xy", "--table", "t.csv")
    first, second = figure.axes
    assert [axes.get_title() for axes in figure.axes] == ["uniform dim=2", "uniform dim=10"]
    assert legend(figure) == ["blae", "e4 gamma=1", "e4 gamma=10"]
    assert sorted(points(first)) == [[[20, 6]], [[100, 8]], [[100, 40], [1000, 80]]]
    assert points(second) == [[[100, 2]]] and first.get_xscale() == first.get_yscale() == "log"
    error = stats.sem([10, 20, 30, 60, 80])
    corners = np.concatenate([path.vertices for band in first.collections for path in band.get_paths()])
    assert corners[corners[:, 0] == 100, 1].max() == pytest.approx(40 + 2 * error)

    with Path("t.csv").open() as file:
        rows = {(row["problem"], row["policy"], row["horizon"]): row for row in csv.DictReader(file)}
    pooled = rows["uniform dim=2", "blae", "100"]
    assert (pooled["runs"], float(pooled["standard_error"])) == ("5", pytest.approx(error))
    assert [key for key, row in rows.items() if row["best"] == "True"] == [
        ("uniform dim=2", "e4 gamma=10", "100")
    ]

    figure = draw("--against", "horizon", "--panels", "policy")
    assert [axes.get_title() for axes in figure.axes] == ["uniform, blae", "uniform, e4"]
    assert sorted(points(figure.axes[0])) == [[[100, 2]], [[100, 40], [1000, 80]]]


def test_a_policy_without_the_key_is_a_level_line_and_may_be_the_best(draw):
    for delta, regret in ((0.1, [8, 10]), (0.5, [5, 7]), (None, [3, 5])):
        store("blae", regret, delta=delta)
    store("e4", [1, 3])
    figure = draw("--against", "delta", "--table", "t.md", "--baseline", "blae delta=0.50")
    assert legend(figure) == ["blae", "blae delta=None", "e4"]
    assert sorted(list(line.get_ydata()) for line in figure.axes[0].lines) == [[2, 2], [4, 4], [9, 6]]
    assert Path("t.md").read_text("utf-8").splitlines()[:4:3] == [
        "| policy | delta = 0.1 | delta = 0.5 | no delta |",
        "| e4 |  |  | **2.00 ± 1.00** |",
    ]


def test_environments_on_one_axis_agree_in_their_options(draw):
    store("blae", [1, 3], env="sphere")
    store("blae", [5, 7], env="uniform")
    store("blae", [9, 9], env="gaussian", dim=3)
    assert [points(axes) for axes in draw("--against", "env").axes] == [[[[1, 2], [2, 6]]], [[[0, 9]]]]


@pytest.mark.parametrize(
    ("measure", "means"), [("simple_regret", [0.2, 0.06]), ("batches", [3, 3]), ("time", [3, 3])]
)
def test_another_measure_is_drawn_for_each_policy(draw, measure, means):
    store("blae", [10, 30])
    store("e4", [5, 7])
    (axes,) = draw("--measure", measure).axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["blae", "e4"]
    assert axes.lines[0].get_ydata() == pytest.approx(means)


def test_times_from_another_device_are_not_pooled(draw):
    store("blae", [1, 3], extra={"device": "cpu"})
    store("blae", [5, 7], seed=1, extra={"device": "cuda:0"})
    assert points(draw().axes[0]) == [[[0, 0], [100, 4]]]
    assert len(draw("--measure", "time").axes[0].get_xticklabels()) == 2


def test_users_text_stays_text_and_a_pdf_has_real_fonts(draw):
    name = r"_a&b%c#$x^$|*{\input}~<ε"
    store(name, [1, 3])
    store("=1+1", [5, 7])
    store("[e4", [5, 7])
    for suffix in ("md", "csv"):
        draw("--table", f"t.{suffix}")
    assert r"| \_a\&b%c#\$x^\$\|\*{\\input}\~\<ε | **2.00 ± 1.00** |" in Path("t.md").read_text("utf-8")
    assert ",'=1+1," in Path("t.csv").read_text("utf-8")
    assert compare.main(["out", "-o", "f.pdf", "--table", "t.tex", "--names", "=1+1=T=1", "regret=R_T"]) == 0
    assert b"/FontFile2" in Path("f.pdf").read_bytes() and b"/Type3" not in Path("f.pdf").read_bytes()
    latex = Path("t.tex").read_text()
    assert r"\_a\&b\%c\#\$x\textasciicircum{}\$" in latex and r"\textbf{2.00 $\pm$ 1.00}" in latex
    assert "\nT=1 & " in latex
    if shutil.which("pdflatex"):
        Path("paper.tex").write_text(r"\documentclass{article}\begin{document}\input{t}\end{document}")
        subprocess.run(["pdflatex", "-halt-on-error", "paper"], check=True, capture_output=True, input=b"")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--against horizn", "did you mean 'horizon'?"),
        ("--against horizon --panels horizon", "choose two keys"),
        ("--against policy --log x", "leave x out of --log"),
        ("--log y", "leave y out of --log"),
        ("--table t.xls", ".tex, .md or .csv"),
        ("--table nowhere/t.md", "no folder nowhere"),
        ("-o f.doc", "pdf"),
        ("--names blea=BLAE", "did you mean 'blae'?"),
    ],
)
def test_a_mistake_gets_one_line(draw, capsys, words, message):
    store("blae", [0, 0])
    store("blae", [0, 0], horizon=200)
    assert compare.main(["out", *words.split()]) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]
