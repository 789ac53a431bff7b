import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from experiments import compare
from experiments.reports.comparison.entries import entries_of
from experiments.reports.comparison.paired import t_quantile
from torchbandit.tracking.results import finished_simulations

QUICK = ("logger=[]", "horizon=2000", "env.num_arms=10", "runs=3")


def read_summary(path):
    return json.loads(path.read_text())


def regrets(pattern):
    return np.concatenate(
        [read_summary(path)["regret"] for path in sorted(Path("out").glob(f"{pattern}/summary.json"))]
    )


def test_differences_are_paired_by_seed_and_run(run, capsys):
    run("-m", "policy=blae,random", "seed=0,1", *QUICK, "hydra.sweep.dir=out")
    run("policy=blae", "policy.delta=0.5", "seed=1", *QUICK, "hydra.run.dir=other")
    run("policy=random", "env.dim=2", *QUICK, "hydra.run.dir=flat")
    run("policy=random", *QUICK, "runs=2", "hydra.run.dir=fewer")
    assert compare.main(["out", "other", "flat", "out", "fewer", "--baseline", "random"]) == 0
    output, notes = capsys.readouterr()
    assert notes.startswith("left out fewer, which out/random_seed=0")
    assert notes.count("left out") == 1 and "only the paired differences are on the same instances" in notes
    rows = {
        line.split(" | ")[0][2:]: line.split(" | ")
        for line in output.splitlines()
        if line.startswith("| blae")
    }
    low, high = stats.ttest_rel(regrets("blae*"), regrets("random*")).confidence_interval()
    assert rows["blae delta=None"][-2:] == [f"{low:+,.0f} to {high:+,.0f}", "6 |"]
    assert rows["blae delta=0.5"][-1] == "3 |"
    assert "uniform dim=2\n" in output
    assert Path("compare.png").stat().st_size > 10_000

    pooled = entries_of(finished_simulations(["out"], print), ())[0].curve()
    assert (pooled.mean[-1], pooled.error[-1]) == pytest.approx(
        (regrets("blae*").mean(), stats.sem(regrets("blae*")))
    )


@pytest.mark.parametrize("degrees", [1, 2, 9, 199, 10**6])
def test_the_t_quantile_matches_scipy(degrees):
    assert t_quantile(0.95, degrees) == pytest.approx(stats.t.ppf(0.975, degrees), rel=1e-5)


@pytest.mark.parametrize(
    ("change", "words", "message"),
    [
        ({}, ["nowhere"], "no summary.json in nowhere"),
        ({}, ["out", "--baseline", "e4"], "choose from: random"),
        ({}, ["out", "-o", "nowhere/plot.png"], "cannot use"),
        ({"format": 2}, ["out"], "upgrade torchbandit"),
        ({"format": None}, ["out"], "damaged"),
        ({"regret": [1.0, float("nan"), 2.0]}, ["out"], "damaged"),
        ({"batches": [1]}, ["out"], "damaged"),
        ({"complete": False}, ["out"], "did not finish"),
    ],
)
def test_unusable_input_is_named(run, capsys, change, words, message):
    run("policy=random", *QUICK, "hydra.run.dir=out")
    path = Path("out/summary.json")
    path.write_text(json.dumps(read_summary(path) | change))
    assert compare.main(words) == 1
    assert message in capsys.readouterr().err
