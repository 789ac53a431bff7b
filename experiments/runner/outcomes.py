"""One file for each simulation, so that an interrupted experiment resumes where it stopped."""

import hashlib
import io
from dataclasses import asdict, dataclass, fields
from importlib.metadata import version
from pathlib import Path
from zipfile import BadZipFile
from zlib import error as BadCompression

import numpy as np

import torchbandit as tb
from experiments import build
from experiments.runner.provenance import library_sources
from torchbandit.tables.files import write_file

FORMAT = 1


@dataclass(frozen=True)
class Outcome:
    """What is kept of a `tb.Result`.

    Attributes:
        regret, simple_regret, batches, active_arms: at the horizon, `[runs]`.
        curve_rounds: `[P]`.
        regret_curve, batch_curve: `[runs, P]`.
        seconds: processor time for all runs, `[]`.
        recipe: JSON of all that made it, `[]`.
    """

    regret: np.ndarray
    simple_regret: np.ndarray
    batches: np.ndarray
    active_arms: np.ndarray
    curve_rounds: np.ndarray
    regret_curve: np.ndarray
    batch_curve: np.ndarray
    seconds: np.ndarray
    recipe: np.ndarray


def read_outcome(path: Path) -> Outcome | None:
    """None for a file that is missing or damaged."""
    try:
        with path.open("rb") as file, np.load(file) as stored:
            if (found := int(stored["format"])) <= FORMAT:
                return Outcome(**{field.name: stored[field.name] for field in fields(Outcome)})
    except (FileNotFoundError, EOFError, KeyError, TypeError, ValueError, BadZipFile, BadCompression):
        return None
    raise ValueError(f"{path} is in format {found}; upgrade torchbandit, or use another folder")


def store_outcome(path: Path, result: "tb.Result", *, seconds: float, recipe: str) -> Outcome:
    figures = {**result.diagnostics, **vars(result)}
    extra = {"seconds": np.array(seconds), "recipe": np.array(recipe)}
    arrays = {one.name: figures[one.name].cpu().numpy() for one in fields(Outcome) if one.name not in extra}
    outcome, packed = Outcome(**arrays, **extra), io.BytesIO()
    np.savez_compressed(packed, format=FORMAT, **asdict(outcome))
    write_file(path, packed.getvalue())
    return outcome


def code_hash() -> str:
    """Of the sources, the configuration files and the libraries that a simulation depends on."""
    files = [*library_sources(), *build.CONF.rglob("*.yaml"), Path(__file__).with_name("grid.py")]
    parts = sorted(path.read_bytes() for path in files if path.is_file())
    return hashlib.sha256(repr([*parts, version("torch"), version("numpy")]).encode()).hexdigest()
