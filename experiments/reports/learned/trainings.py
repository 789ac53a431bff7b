"""Train the planners that the report plays, each once, by the command that users run."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import torch

from experiments.runner.grid import Choice, Overrides


@dataclass(frozen=True)
class Trainings:
    """The planners in `folder`. Training has random streams of its own, so it meets no reported instance."""

    folder: Path
    seed: int

    def method(self, label: str, name: str, overrides: Overrides) -> Choice:
        """`policy=learned` with the planner `name`, which is trained with `overrides` unless it is there."""
        done = self.folder / name / "finished.txt"
        overrides = overrides | {"seed": self.seed}
        words = [f"{key}={value}".replace(" ", "") for key, value in overrides.items()]
        if not (done.is_file() and done.read_text("utf-8").split() == words):
            print(f"Training {name}", file=sys.stderr, flush=True)
            command = [sys.executable, "-m", "experiments.train", *words, f"hydra.run.dir='{done.parent}'"]
            ended = subprocess.run(
                command, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True, text=True
            )
            if ended.returncode:
                raise ValueError(f"the training of {name} failed: {ended.stderr.strip()}")
            done.write_text(" ".join(words), "utf-8")
        return Choice(label, {"policy": "learned", "policy.checkpoint": str(done.with_name("planner.pt"))})


def seconds_of(method: Choice) -> float:
    """How long its planner was trained."""
    return float(
        torch.load(method.overrides["policy.checkpoint"], weights_only=True)["state_dict"]["seconds"]
    )
