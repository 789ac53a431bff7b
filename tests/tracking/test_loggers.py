import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy.stats import sem
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

import torchbandit as tb
from torchbandit.tracking.curves import with_error


def simulate(*loggers, runs=4):
    env = tb.envs.uniform(12, 3, runs=runs)
    return tb.simulate(tb.policies.BLAE(env.arms, 5000), env, loggers=loggers)


def scalars(folder, tag):
    events = EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload().Scalars(tag)
    return np.array([(event.step, event.value) for event in events]).T


def test_tensorboard_gets_the_band_and_the_diagnostics_as_batches_finish(tmp_path):
    class Reader(tb.tracking.Logger):
        def batch(self, result):
            seen.append(len(scalars(tmp_path, "state/threshold")[0]))

    seen = []
    result = simulate(tb.tracking.TensorBoard(tmp_path, {"policy": "blae", "ignore": ["a"]}), Reader())
    assert seen == list(range(1, int(result.batches.max()) + 1))
    mean, error = result.regret_curve.mean(0).numpy(), sem(result.regret_curve)
    for tag, values in (
        ("regret/mean", mean),
        ("uncertainty/regret_lower", (mean - 2 * error).clip(0)),
        ("uncertainty/regret_upper", mean + 2 * error),
    ):
        np.testing.assert_allclose(scalars(tmp_path, tag), [result.curve_rounds, values], rtol=1e-5)
    assert min(EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"]) == "regret/mean"
    assert scalars(tmp_path, "state/batches")[1, -1] == result.batches.double().mean()
    assert scalars(tmp_path, "state/active_arms")[1, -1] == result.diagnostics["active_arms"].double().mean()
    assert scalars(tmp_path, "state/design_gap")[1].max() <= 1e-3
    (events,) = tmp_path.iterdir()
    assert b"_hparams_/session_start_info" in events.read_bytes()


def test_the_band_stays_above_0_and_a_policys_options_come_first_in_tensorboard(tmp_path):
    env = tb.envs.Environment(np.eye(2), [[0, 0], [0, 0], [0, 1]])
    options = {"device": "cpu", "env": "mine", "env.dim": 2, "policy": "random", "policy.z": 1, "horizon": 9}
    tb.simulate(tb.policies.Random(env.arms, 9), env, loggers=[tb.tracking.TensorBoard(tmp_path, options)])
    assert (
        scalars(tmp_path, "regret/mean")[1, -1] > 0 == scalars(tmp_path, "uncertainty/regret_lower")[1].min()
    )
    (content,) = EventAccumulator(str(tmp_path)).Reload().PluginTagToContent("hparams").values()
    columns = sorted(parse_session_start_info_plugin_data(content).hparams)
    assert columns[:2] == ["policy", "policy.z"] and len(columns) == len(options)


@pytest.mark.parametrize("runs", [None, 4])
def test_files_and_console_agree_with_the_result(tmp_path, capsys, runs):
    folder = tmp_path / "new"
    result = simulate(
        tb.tracking.CSV(folder), tb.tracking.Plot(folder, "$_$"), tb.tracking.Console("mine"), runs=runs
    )
    np.testing.assert_allclose(pd.read_csv(folder / "runs.csv").regret, result.regret)
    last = pd.read_csv(folder / "regret.csv").iloc[-1]
    assert (last["round"], last.regret) == (5000, pytest.approx(float(result.regret.mean())))
    assert last.standard_error == pytest.approx(sem(result.regret) if runs else 0)
    assert (imread(folder / "regret.png")[..., :3].std(-1) > 0.1).sum() > 500, "no coloured curve"
    assert f"regret         {float(result.regret.mean()):,.0f}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ([1000, 3000], "2,000 +/- 1,000"),
        ([0.001, 0.003], "0.00200 +/- 0.00100"),
        ([0, 0], "0"),
        ([1e-20], "1.00e-20"),
    ],
)
def test_figures_keep_their_digits_in_any_units(values, text):
    assert with_error(values) == text
