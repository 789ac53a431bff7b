"""`python -m experiments.contexts`: the policies for contexts beside their peers, and `evaluate` on trial."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from experiments.reports.markdown import table
from experiments.runner.command import guarded, parser
from torchbandit._options import choice

PARTS = ("tables", "generators", "clicks", "coverage", "log", "speed")


def main(words: Sequence[str] | None = None) -> int:
    flags = parser("python -m experiments.contexts", str(__doc__), "outputs/contexts", 5)
    flags.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    flags.add_argument(
        "--tables",
        type=Path,
        nargs="+",
        default=[],
        metavar="FILE",
        help='with their classes in a column "label"',
    )
    flags.add_argument(
        "--peer", type=Path, metavar="FILE", help="Python that defines mistakes(contexts, labels, num_arms)"
    )
    flags.add_argument("--log", type=Path, metavar="FILE", help="the sample of the Open Bandit Dataset")
    options = flags.parse_args(words)

    def action() -> None:
        from experiments.benchmarks import contexts as speed
        from experiments.reports.contexts import logs, regret

        common = (options.folder, options.runs, options.seed)
        makers: dict[str, Callable[[], str]] = {
            "tables": lambda: regret.on_tables(options.tables, options.peer, *common),
            "generators": lambda: regret.on_generators(*common),
            "clicks": lambda: regret.on_clicks(*common),
            "coverage": lambda: logs.coverage(options.seed),
            "log": lambda: logs.open_bandit(options.log),
            "speed": lambda: table(
                ["case", "target", "measured", "met"],
                ([*row[:3], "yes" if row[3] else "no"] for row in speed.measure()),
            ),
        }
        lacking = [part for part, given in (("tables", options.tables), ("log", options.log)) if not given]
        parts = [choice("a part", part, PARTS) for part in options.parts]
        for part in lacking:
            if part in parts:
                raise ValueError(f"the part {part} needs --{part} FILE")
            if not parts:
                print(f"left out the part {part}, which needs --{part} FILE", file=sys.stderr)
        options.folder.mkdir(parents=True, exist_ok=True)
        for part in parts or [part for part in PARTS if part not in lacking]:
            (options.folder / f"{part}.md").write_text((text := makers[part]()) + "\n", encoding="utf-8")
            print(f"{text}\n", flush=True)

    return guarded(action, options.folder)


if __name__ == "__main__":
    sys.exit(main())
