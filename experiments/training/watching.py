"""What a training shows and keeps as it goes: progress, held-out regret and its checkpoint."""

import io
import math
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.io import CheckpointIO
from tqdm import tqdm

from experiments.reports.markdown import mean_and_error
from experiments.runner.job import quoted
from experiments.training.steps import Training
from torchbandit._state import snapshot
from torchbandit.policies.learned.checkpoint import Trained
from torchbandit.tables.files import write_file

_LOOKS = 10


class PlainFiles(CheckpointIO):
    """Writes a checkpoint whole or not at all, and reads nothing but tensors and plain values."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        torch.save(checkpoint, file := io.BytesIO())
        write_file(Path(path), file.getvalue())

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink()


class Watcher(pl.Callback):
    """Looks at held-out instances at the start and after each tenth of the training, and saves then.

    Attributes:
        played: the mean regret, with whole counts, at each look.
    """

    def __init__(self, training: Training, about: Trained, path: Path) -> None:
        self._training, self._about, self._path = training, about, path
        self._tenth, self._bar = 0, tqdm(disable=True)
        self.played: list[float] = []

    def on_train_start(self, trainer: pl.Trainer, *_: Any) -> None:
        shape = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        self._bar = tqdm(
            total=1.0, initial=self._training.progress, bar_format=shape, disable=None, leave=False
        )
        self.look(trainer)

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        self._bar.update(self._training.progress - self._bar.n)
        if int(_LOOKS * self._training.progress) > self._tenth:
            self.look(trainer)

    def on_exception(self, trainer: pl.Trainer, pl_module: Any, exception: BaseException) -> None:
        self._bar.close()
        # After an error, the weights may be its cause.
        if self.played and not isinstance(exception, Exception):
            trainer.save_checkpoint(self._path, weights_only=False)
            print(f"Resume: python -m experiments.train {quoted(f'resume={self._path}')}", file=sys.stderr)

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()

    def on_save_checkpoint(self, trainer: pl.Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint |= replace(
            self._about, weights=snapshot(dict(self._training.planner.state_dict()))
        ).entry()

    def look(self, trainer: pl.Trainer) -> None:
        self._tenth = int(_LOOKS * self._training.progress)
        found = {name: values.cpu().numpy() for name, values in self._training.held_out().items()}
        self.played.append(float(found["played"].mean()))
        if not trainer.global_step:
            self._training.untrained_regret.fill_(self.played[-1])
        for logger in trainer.loggers:
            logger.log_metrics(
                {f"training/held_out_{name}": one.mean() for name, one in found.items()}, trainer.global_step
            )
            logger.save()
        trainer.save_checkpoint(self._path, weights_only=False)
        measure = "regret" if self._about.objective == "regret" else "shortfall"
        digits = max(0, 2 - math.floor(math.log10(self.played[-1] or 1)))
        shown = ", ".join(f"{name} {mean_and_error(one, digits)}" for name, one in found.items()).replace(
            "±", "+/-"
        )
        when = f"step {trainer.global_step:>6,}  {float(self._training.seconds):4.0f} s"
        tqdm.write(f"{when}  held-out {measure}: {shown}")
        sys.stdout.flush()
