"""What the commands that fill a folder with outcomes share: flags, and errors of one line."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

from torchbandit._flags import Parser
from torchbandit._options import whole


def parser(prog: str, description: str, folder: str, runs: int) -> argparse.ArgumentParser:
    """A parser with --folder, --runs and --seed; `folder` and `runs` are the defaults."""
    flags = Parser(prog=prog, description=description, allow_abbrev=False)
    flags.add_argument("--folder", type=Path, default=Path(folder), help=f"for results (default: {folder})")
    flags.add_argument("--runs", type=_whole(2, 10_000), default=runs, help=f"per setting (default: {runs})")
    flags.add_argument(
        "--seed", type=_whole(0, 10**15), default=0, help="of instances and noise (default: 0)"
    )
    return flags


def guarded(action: Callable[[], object], folder: Path) -> int:
    """Run `action`, which writes to `folder`, and return the exit code."""
    try:
        action()
    except KeyboardInterrupt:
        message, code = "interrupted; run the command again to resume", 130
    except OSError as error:
        message, code = f"error: cannot use {error.filename or folder}: {error.strerror or error}", 1
    except ValueError as error:
        message, code = f"error: {error}", 1
    else:
        return 0
    print(message, file=sys.stderr)
    return code


def _whole(low: int, high: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        try:
            return whole("it", int(text) if text.isdecimal() else text, low, high)
        except ValueError as error:
            raise argparse.ArgumentTypeError(error) from None

    return convert
