"""Read what `experiments.run` stores of one simulation: summary.json, and each run's curves beside it."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from zipfile import BadZipFile
from zlib import error as BadCompression

import numpy as np

FORMAT = 1
FILE_NAME = "summary.json"
CURVES_FILE_NAME = "curves.npz"
PER_RUN = ("regret", "simple_regret", "batches")
# The parts of a configuration that make the policy. With "env", they are what `choices` names.
POLICY_GROUPS = ("policy", "features", "network")


@dataclass(eq=False)
class Simulation:
    """One folder of results.

    Attributes:
        summary: summary.json as it is stored.
        settings: whatever may change the numbers, flat: the names of the groups' files, their options,
            the root keys, and hashes of the policy's `code` and of the user's `env_code`.
        finished: when the summary was written.
    """

    folder: Path
    summary: dict[str, Any]
    settings: dict[str, Any]
    finished: datetime

    @property
    def runs(self) -> int:
        return len(self.summary["regret"])

    @property
    def library(self) -> tuple[str | None, str | None]:
        """torchbandit's version, and the hash of its code if that was recorded."""
        return self.summary.get("versions", {}).get("torchbandit"), self.summary.get("code", {}).get(
            "torchbandit"
        )

    def curves(self) -> dict[str, np.ndarray] | None:
        """`rounds` `[P]`, `regret` and `batches` `[runs, P]`; None from a release that kept only means."""
        if not self.summary.get("run_curves"):
            return None
        path = self.folder / CURVES_FILE_NAME
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                curves = {name: stored[name] for name in ("rounds", "regret", "batches")}
            if curves["regret"].shape == curves["batches"].shape == (self.runs, len(curves["rounds"])):
                return curves
        except (OSError, EOFError, KeyError, TypeError, ValueError, BadZipFile, BadCompression):
            pass
        raise ValueError(f"{path} is missing or damaged; copy it along with {FILE_NAME}, or run that again")


def read_simulation(path: Path) -> Simulation:
    """From the summary at `path`."""
    try:
        summary = json.loads(path.read_bytes())
        if summary["format"] <= FORMAT:
            _check(summary)
            modified = datetime.fromtimestamp(path.stat().st_mtime, UTC).isoformat()
            finished = datetime.fromisoformat(summary.get("finished", modified)).astimezone(UTC)
            return Simulation(path.parent, summary, _settings(summary), finished)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(
            f"{path} is damaged, or is no summary of a simulation; leave its folder out"
        ) from None
    raise ValueError(f"{path} is in format {summary['format']}; upgrade torchbandit")


def flattened(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested keys, joined by dots."""
    flat = {}
    for key, value in config.items():
        nested = isinstance(value, Mapping)
        flat.update(flattened(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value})
    return flat


def _check(summary: dict[str, Any]) -> None:
    figures = np.array([summary[name] for name in PER_RUN])
    curve = np.array([summary["curve"][name] for name in ("rounds", "mean", "error")])
    is_whole = figures.ndim == curve.ndim == 2 and figures.size and isinstance(summary["complete"], bool)
    if not (is_whole and np.isfinite([*figures.flat, *curve.flat, summary["seconds"]]).all()):
        raise ValueError


def _settings(summary: dict[str, Any]) -> dict[str, Any]:
    config, choices = summary["config"], summary["choices"]
    options = flattened({key: value for key, value in config.items() if key != "logger"})
    names = {"policy": summary.get("policy") or choices["policy"], "env": choices["env"]}
    names |= {group: choices.get(group) for group in ("features", "network")}
    common: dict[str, Any] = {key: int(config[key]) for key in ("horizon", "seed")}
    common |= {"runs": len(summary["regret"]), "device": summary.get("device")}

    version, code = summary.get("versions", {}).get("torchbandit"), summary.get("code")
    hashes = {"code": f"unrecorded-{version}", "env_code": None}
    if code:
        modules = code["modules"]
        hashes["code"] = _digest([version, code["torchbandit"], *map(modules.get, POLICY_GROUPS)])
        hashes["env_code"] = _digest(modules["env"]) if "env" in modules else None
    first = names | common
    return first | {key: _plain(value) for key, value in options.items() if key not in first} | hashes


def _plain(value: Any) -> Any:
    """Hashable, and the same for 1e4 and 10000."""
    if isinstance(value, list):
        return tuple(map(_plain, value))
    if isinstance(value, dict):
        return json.dumps(value, sort_keys=True)
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e15 else value


def _digest(parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:7]
