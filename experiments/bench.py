"""`python -m experiments.bench`: every speed and memory target, on one thread, beside its peer."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from experiments.reports.markdown import table
from experiments.runner.command import guarded
from torchbandit._flags import Parser
from torchbandit._options import choice

PARTS = ("design", "blae", "planner", "rounds", "wide", "study", "record", "model", "contexts", "devices")


def main(words: Sequence[str] | None = None) -> int:
    flags = Parser(prog="python -m experiments.bench", description=__doc__)
    flags.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    flags.add_argument(
        "-o", "--output", type=Path, default=Path("outputs/bench.md"), help="(default: outputs/bench.md)"
    )
    options = flags.parse_args(words)
    return guarded(lambda: bench(options.parts or PARTS, options.output), options.output)


def bench(parts: Sequence[str], output: Path) -> None:
    parts = [choice("a part", part, PARTS) for part in parts]
    if {"design", "blae"} & {*parts} and not find_spec("cvxpy"):
        raise ValueError('the peer is CVXPY; in torchbandit\'s folder, run: pip install ".[dev]"')
    import torch

    torch.set_num_threads(1)
    output.parent.mkdir(parents=True, exist_ok=True)
    rows = []
    for part in parts:
        for case, target, measured, met in import_module(f"experiments.benchmarks.{part}").measure():
            rows.append([case, target, measured, "" if met is None else "yes" if met else "no"])
            verdict = "" if met is None else f" (target: {target}; {'met' if met else 'MISSED'})"
            print(f"{case}: {measured}{verdict}", flush=True)
            output.write_text(table(["case", "target", "measured", "met"], rows) + "\n", encoding="utf-8")
    print(f"Table: {output}")


if __name__ == "__main__":
    if os.environ.get("OMP_NUM_THREADS") != "1":
        # NumPy's thread pool is fixed at import, so start afresh with one thread for the peers too.
        one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
        os.execve(sys.executable, sys.orig_argv, os.environ | one_thread)
    sys.exit(main())
