"""summary.json: what a result folder always holds."""

import json
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import torchbandit as tb
from torchbandit.tables.files import write_file
from torchbandit.tracking.curves import Curve

FORMAT = 1
FILE_NAME = "summary.json"
_CURVE_POINTS = 200


class Summary(tb.tracking.Logger):
    """Writes the summary when a simulation ends, for whatever reason."""

    def __init__(self, folder: Path, choices: dict[str, str], config: dict[str, Any]) -> None:
        self._path, self._choices, self._config = folder / FILE_NAME, choices, config

    def finish(self, result: tb.Result) -> None:
        count = len(result.curve_rounds)
        kept = np.linspace(0, count - 1, min(count, _CURVE_POINTS)).round().astype(int)
        curve = Curve.of("regret", result.curve_rounds, result.regret_curve)
        per_run = ("regret", "batches", "simple_regret", "rounds")
        summary = {
            "format": FORMAT,
            "complete": result.complete,
            **{name: getattr(result, name).reshape(-1).tolist() for name in per_run},
            "seconds": result.seconds,
            "device": str(result.regret.device),
            "choices": self._choices,
            "config": self._config,
            "versions": {
                "python": platform.python_version(),
                "torchbandit": tb.__version__,
                **{name: version(name) for name in ("torch", "numpy", "hydra-core", "pytorch-lightning")},
            },
            "curve": {name: getattr(curve, name)[kept].tolist() for name in ("rounds", "mean", "error")},
        }
        lines = [f"  {json.dumps(key)}: {json.dumps(value, default=str)}" for key, value in summary.items()]
        write_file(self._path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_summary(path: Path) -> dict[str, Any]:
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
        newer = summary["format"] > FORMAT
        whole = {"complete", "regret", "batches", "seconds", "choices", "config", "curve"} <= summary.keys()
    except (ValueError, KeyError, TypeError):
        newer = whole = False
    if newer:
        raise ValueError(f"{path} is in format {summary['format']}; upgrade torchbandit")
    if not whole:
        raise ValueError(f"{path} is damaged, or is no summary of a simulation; leave its folder out")
    return summary
