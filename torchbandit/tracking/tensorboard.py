"""Curves, diagnostics and hyperparameters for TensorBoard, written as batches finish."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchbandit.simulation import Logger, Result
from torchbandit.tracking.curves import BAND, Curve, mean_and_error

# TensorBoard opens on the first tag in the alphabet, so those of the band come last.
_REGRET_TAGS = ["regret/mean", "uncertainty/regret_lower", "uncertainty/regret_upper"]
# HParams opens on five columns: those that vary, then the first in the alphabet. These go behind "policy.".
_PREFIXES = {"features": "policy/", "network": "policy/"} | dict.fromkeys(
    ("env", "horizon", "runs", "seed", "device"), "setting/"
)


class TensorBoard(Logger):
    """Writes one event file to `folder`. A step is a round, so that policies overlay."""

    def __init__(self, folder: str | Path, hyperparameters: Mapping[str, Any] | None = None) -> None:
        self._folder = Path(folder)
        given = hyperparameters or {}
        prefixes = _PREFIXES if {"policy", "env"} <= given.keys() else {}
        self._hyperparameters = {
            prefixes.get(key.partition(".")[0], "") + key: value
            if isinstance(value, bool | int | float)
            else str(value)
            for key, value in given.items()
        }
        self._writer: Any = None
        self._points_written = 0

    def start(self, result: Result) -> None:
        from torch.utils.tensorboard import SummaryWriter
        from torch.utils.tensorboard.summary import hparams

        # Purging hides an earlier simulation's curves if the folder is used again.
        self._writer, self._points_written = SummaryWriter(str(self._folder), purge_step=0, max_queue=5000), 0
        self._writer.add_custom_scalars({"regret": {"mean with its band": ["Margin", _REGRET_TAGS]}})
        # Without the first summary, which fixes the columns, TensorBoard shows those of all policies.
        _, session, _ = hparams(self._hyperparameters, {})
        self._writer.file_writer.add_summary(session)

    def batch(self, result: Result) -> None:
        new = slice(self._points_written, None)
        regret = Curve.of("regret", result.curve_rounds[new], result.regret_curve[..., new])
        batches = Curve.of("batches", result.curve_rounds[new], result.batch_curve[..., new])
        band = (regret.mean, (regret.mean - BAND * regret.error).clip(0), regret.mean + BAND * regret.error)
        for tag, values in zip([*_REGRET_TAGS, "state/batches"], [*band, batches.mean], strict=True):
            for step, value in zip(regret.rounds.tolist(), values.tolist(), strict=True):
                self._writer.add_scalar(tag, value, step)
        self._points_written = len(result.curve_rounds)

        step = round(float(mean_and_error(result.rounds)[0]))
        for name, values in result.diagnostics.items():
            self._writer.add_scalar(f"state/{name}", float(mean_and_error(values)[0]), step)
        self._writer.flush()

    def finish(self, result: Result) -> None:
        self._writer.close()
