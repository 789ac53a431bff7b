import logging
import sys

import pytest
import torch

from experiments import run as command


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs `python -m experiments.run` in this process, in an empty folder: its code, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(logging.root, "handlers", [])  # Hydra's would outlive the test's output.
    monkeypatch.setattr(logging.root, "level", logging.root.level)
    if torch.cuda.is_available():  # So that notes and numbers are the same on every computer.
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)

    def call(*words):
        monkeypatch.setattr(sys, "argv", ["run", *words])
        return command.main(), *capsys.readouterr()

    return call
