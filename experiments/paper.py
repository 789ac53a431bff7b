"""Reproduce the BLAE paper's experiments: `python -m experiments.paper`."""

import sys
from collections.abc import Sequence

from experiments.reports.paper.plan import Plan
from experiments.reports.paper.tables import report
from experiments.runner.command import guarded, parser
from experiments.runner.grid import fill
from experiments.runner.settings import METHODS
from torchbandit._options import choice


def main(words: Sequence[str] | None = None) -> int:
    description = "Reproduce the BLAE paper's figures and tables. Run it again to resume."
    flags = parser("python -m experiments.paper", description, "outputs/paper", runs=10)
    flags.epilog = f"Methods: {', '.join(METHODS)}."
    flags.add_argument("--only", nargs="+", metavar="METHOD", help="compare only these with BLAE")
    flags.add_argument("--redo", nargs="+", metavar="METHOD", default=[], help="simulate these again")
    options = flags.parse_args(words)

    def action() -> None:
        from experiments.reports.paper.figures import save_figures

        only = [choice("--only", name, METHODS) for name in options.only or METHODS]
        methods = {name: method for name, method in METHODS.items() if name == "blae" or name in only}
        plan = Plan(methods, runs=options.runs, seed=options.seed)
        fill(plan.grids, options.folder, [choice("--redo", name, methods) for name in options.redo])
        (options.folder / "report.md").write_text(report(plan), encoding="utf-8")
        print(options.folder / "report.md", *save_figures(plan, options.folder), sep="\n")

    return guarded(action, options.folder)


if __name__ == "__main__":
    sys.exit(main())
