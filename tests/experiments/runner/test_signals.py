import json
import signal
import sys
from pathlib import Path

import pytest

from experiments.runner.signals import raising_on_sigterm

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows ends a process without a signal")

# Each sends SIGTERM once a batch has been played: in the second fit, or outside any fit.
STOPPERS = """
import signal, torch, torchbandit as tb

class Network(torch.nn.Linear):
    def __init__(self, dim):
        super().__init__(dim, 1)
        self.steps = 0

    def forward(self, arms):
        self.steps += self.training
        if self.training and self.steps == 4:
            signal.raise_signal(signal.SIGTERM)
        return super().forward(arms)

class Policy(tb.policies.BLAE):
    def plan(self):
        if self.rounds.any():
            signal.raise_signal(signal.SIGTERM)
        return super().plan()
"""
IN_A_FIT = "policy=neural_ucb policy.steps=3 network._target_=stoppers.Network ~network.hidden"


@pytest.mark.parametrize(
    "words", ["policy._target_=stoppers.Policy", "-m seed=0,1 policy._target_=stoppers.Policy", IN_A_FIT]
)
def test_sigterm_fails_the_command_and_leaves_results_marked_as_partial(run, words):
    Path("stoppers.py").write_text(STOPPERS)
    code, output, errors = run(*words.split(), "horizon=400", "runs=1", "logger=csv", "device=cpu")
    assert (code, errors) == (143, "terminated\n") and "Results so far" in output
    (path,) = Path("outputs").rglob("summary.json")
    summary = json.loads(path.read_text())
    assert not summary["complete"] and 0 < summary["rounds"][0] < 400
    assert path.with_name("runs.csv").is_file()
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_launchers_own_handler_stays():
    heard = []
    before = signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    try:
        with raising_on_sigterm():
            signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert heard == [signal.SIGTERM]
