"""Start a command under Hydra: with the user's conf/, sweeps, and errors of one line."""

import os
import re
import sys
from argparse import Action, ArgumentParser
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from experiments.build import CONF, configure, users_conf
from experiments.runner.errors import explain
from experiments.runner.signals import Terminated

_ADD_ARGUMENT = ArgumentParser.add_argument


def launch(job: Callable[[DictConfig], Any], root: str = "config") -> int:
    """Run `job` on what the command line makes of conf/`root`.yaml. Returns the exit code.

    Hydra's sweepers get what `job` returns.
    """
    words, wants_traceback = sys.argv[1:], os.environ.get("HYDRA_FULL_ERROR") == "1"
    search = ["--config-dir", str(folder)] if (folder := users_conf()) else []
    # Hydra then raises its errors instead of printing them at length.
    environment = {"HYDRA_FULL_ERROR": "1"}
    if Path.cwd() != Path(__file__).resolve().parents[2]:
        environment["PYTHONSAFEPATH"] = "1"  # A user's experiments/ must not shadow ours in launched jobs.
    failures: list[Exception] = []

    def task(cfg: DictConfig) -> Any:
        try:
            return job(cfg)
        except Exception as error:
            # Hydra adds a line that names the failed job, which only a sweep needs.
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise
            failures.append(error)
            return None

    try:
        passed_on = [_fit_for_sweep(word, words, root) for word in words]
        with (
            patch.dict(os.environ, environment),
            patch.object(sys, "argv", [sys.argv[0], *search, *passed_on]),
            patch.object(ArgumentParser, "add_argument", _add_with_plain_help),
        ):
            hydra.main(str(CONF), root, version_base="1.3")(task)()
        if failures:
            raise failures[0]
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except SystemExit as stop:
        if stop.code != Terminated().code:  # Lightning's end on SIGTERM has that code too.
            raise
        print("terminated", file=sys.stderr)
        return 143
    except Exception as error:
        if wants_traceback or (line := explain(error, words, root)) is None:
            raise
        print(f"error: {line}", file=sys.stderr)
        return 1
    return 0


def _add_with_plain_help(parser: ArgumentParser, *names: str, **options: Any) -> Action:
    """Hydra gives one flag a lazy object as its help, and from Python 3.14 on argparse wants a string."""
    if not isinstance(options.get("help"), str | None):
        options["help"] = str(options["help"])
    return _ADD_ARGUMENT(parser, *names, **options)


def _fit_for_sweep(word: str, words: list[str], root: str) -> str:
    """Let `policy.width_scale=1` go with `policy=ruan,zhang`; Hydra would look for it in BLAE."""
    key = word.partition("=")[0]
    group, dot, _ = key.partition(".")
    swept = [
        other.partition("=")[2] for other in words if re.fullmatch(rf"{re.escape(group)}=\w+(,\w+)+", other)
    ]
    if not (dot and swept):
        return word
    for name in swept[-1].split(","):
        configure([f"{group}={name}", f"{key}=null"], root)  # Raises if this choice lacks the key.
    return f"++{word}"
