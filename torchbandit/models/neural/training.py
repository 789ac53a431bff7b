"""One fit of a network, by PyTorch Lightning. No other part of the library imports Lightning."""

import logging
import math
import signal
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch import Tensor, nn

# Inputs [n, d], targets [n], and weights [n] that add up to 1.
Minibatch = tuple[Tensor, Tensor, Tensor]


class _Regression(pl.LightningModule):
    """Weighted squared error, by Adam with a step size that rises briefly and then falls to 0."""

    def __init__(self, network: nn.Module, steps: int, learning_rate: float, weight_decay: float) -> None:
        super().__init__()
        self.network = network
        self.steps, self.learning_rate, self.weight_decay = steps, learning_rate, weight_decay
        self.on_sigterm = signal.getsignal(signal.SIGTERM)

    def on_train_start(self) -> None:
        # Lightning has just taken over SIGTERM, and would answer it by exiting with 0.
        if self.on_sigterm is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.on_sigterm)
            if self.trainer.received_sigterm and self.on_sigterm == signal.SIG_DFL:
                signal.raise_signal(signal.SIGTERM)

    def training_step(self, minibatch: Minibatch) -> Tensor:
        inputs, targets, weights = minibatch
        return weights @ (self.network(inputs).reshape(-1) - targets).square() / 2

    def configure_optimizers(self) -> torch.optim.Optimizer:
        trained = [weights for weights in self.network.parameters() if weights.requires_grad]
        return torch.optim.Adam(trained, self.learning_rate, weight_decay=self.weight_decay, fused=True)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Without the rise, a fresh optimiser's first steps undo what earlier fits learnt.
        progress = (self.global_step + 0.5) / self.steps
        share = min(10 * progress, math.cos(math.pi / 2 * progress))
        optimizer.param_groups[0]["lr"] = self.learning_rate * share


def train(
    network: nn.Module,
    minibatches: Iterable[Minibatch],
    *,
    steps: int,
    learning_rate: float,
    weight_decay: float,
    device: torch.device,
) -> None:
    """Take `steps` steps in place, one a minibatch. Prints nothing and writes no file."""
    with quiet(), torch.enable_grad():
        trainer = pl.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.index else 1,
            max_steps=steps,
            barebones=True,
            # Or else, inside a cluster job, Lightning would take the job's other tasks for its own.
            plugins=[LightningEnvironment()],
        )
        with device:  # A LightningModule takes the default device for its own.
            regression = _Regression(network.train(), steps, learning_rate, weight_decay)
        try:
            with ordinary_exits():
                trainer.fit(regression, minibatches)
        finally:
            network.to(device).eval().zero_grad()  # Lightning leaves it on the CPU.


@contextmanager
def ordinary_exits() -> Iterator[None]:
    """Around a fit: Ctrl-C and SIGTERM end it as they end any other code."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if isinstance(stop, SIGTERMException):
            raise SystemExit(128 + signal.SIGTERM) from None
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        # Lightning answers Ctrl-C by ignoring further ones and ending the process.
        signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None


@contextmanager
def quiet() -> Iterator[None]:
    with ExitStack() as restorers, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        for name in ("pytorch_lightning", "lightning_fabric"):
            logger = logging.getLogger(name)
            restorers.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield
