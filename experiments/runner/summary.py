"""summary.json and curves.npz: what a result folder always holds."""

import io
import json
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import torchbandit as tb
from torchbandit.tables.files import write_file
from torchbandit.tracking.curves import Curve, as_array
from torchbandit.tracking.summaries import CURVES_FILE_NAME, FILE_NAME, FORMAT

_CURVE_POINTS = 200


class Summary(tb.tracking.Logger):
    """Writes the summary when a simulation ends, for whatever reason. It includes `description`."""

    def __init__(self, folder: Path, description: dict[str, Any]) -> None:
        self._folder, self._description = folder, description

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
            "finished": datetime.now(UTC).isoformat(),
            **self._description,
            "versions": {
                "python": platform.python_version(),
                "torchbandit": tb.__version__,
                **{name: version(name) for name in ("torch", "numpy", "hydra-core", "pytorch-lightning")},
            },
            "curve": {name: getattr(curve, name)[kept].tolist() for name in ("rounds", "mean", "error")},
            "run_curves": CURVES_FILE_NAME,
        }
        curves = {"regret": result.regret_curve, "batches": result.batch_curve}
        arrays: dict[str, Any] = {
            name: np.atleast_2d(as_array(values))[:, kept] for name, values in curves.items()
        }
        np.savez_compressed(packed := io.BytesIO(), format=FORMAT, rounds=curve.rounds[kept], **arrays)
        write_file(self._folder / CURVES_FILE_NAME, packed.getvalue())
        lines = [f"  {json.dumps(key)}: {json.dumps(value, default=str)}" for key, value in summary.items()]
        write_file(self._folder / FILE_NAME, ("{\n" + ",\n".join(lines) + "\n}\n").encode())
