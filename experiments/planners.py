"""Compare Lookahead and Soft BLAE with their rivals: `python -m experiments.planners`."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import torchbandit as tb
from experiments.reports.learned.report import report as learned_report
from experiments.reports.markdown import geometric_mean, mean_and_error, ratio, table
from experiments.reports.methods import INFORMED_LINTS, named
from experiments.runner.command import guarded, parser
from experiments.runner.grid import Choice, Grid, fill
from experiments.runner.settings import END_OF_OPTIMISM, HORIZON, PAPER_SETTINGS, TABLES, random_arms
from torchbandit._options import choice

PLANNERS = named("lookahead", "batched_ts")
RIVALS = PLANNERS | named("soft_blae", "blae_tuned", "blae")
EVERYONE = RIVALS | {"lints": INFORMED_LINTS}
AGAINST = ("lookahead", "blae")
PLATES = {"horizon": 4 * 48, "policy.batches": [48] * 4, "policy.objective": "best"}


@dataclass(frozen=True)
class Section:
    """One table of the report: `figure` of each method, and those in `AGAINST` over the others."""

    title: str
    grid: Grid
    figure: str = "regret"


def sections(data: Path | None, runs: int, seed: int) -> Iterator[Section]:
    grid = partial(Grid, runs=runs, seed=seed)
    yield Section("The paper's settings", grid(PAPER_SETTINGS, EVERYONE))
    if data is not None:
        tables = [
            Choice(name.replace("_", " "), {"env": "table", "env.path": str(data / f"{name}.csv"), **reading})
            for name, reading in TABLES.items()
        ]
        yield Section("Measured tables", grid(tables, RIVALS))
        plates = grid([Choice(one.label, one.overrides | PLATES) for one in tables[1:]], PLANNERS)
        yield Section("Shortfall of the recommendation after four batches of 48", plates, "simple_regret")
    others = [Choice(f"End of Optimism, {one.label}", one.overrides) for one in END_OF_OPTIMISM]
    sphere, cosine, uniform = (random_arms(env, 50, 5) for env in ("sphere", "cosine", "uniform"))
    heavy = Choice(f"{uniform.label}, heavy-tailed noise", uniform.overrides | {"env.noise": "heavy_tailed"})
    yield Section("Other problems", grid([*others, sphere, cosine, heavy], RIVALS))


def compare(parts: Sequence[Section], folder: Path, redo: Sequence[str] = ()) -> str:
    """The report as Markdown. Simulates what `folder` lacks, and the methods in `redo` afresh."""
    fill([section.grid for section in parts], folder, redo)
    blocks = [
        "# Lookahead, Soft BLAE and their rivals",
        f"torchbandit {tb.__version__}, seed {parts[0].grid.seed}. Mean ± standard error (95th percentile) "
        f"over {parts[0].grid.runs} runs, on instances that all methods share. T={HORIZON:,} unless stated.",
        *(f"## {section.title}\n\n{_table(section.grid, section.figure)}" for section in parts),
    ]
    return "\n\n".join(blocks) + "\n"


def _table(grid: Grid, figure: str) -> str:
    figures, digits = np.array([*grid.figures(figure).values()]), 0 if figure == "regret" else 2
    rows = [
        [
            setting.label,
            *(f"{mean_and_error(runs, digits)} ({np.quantile(runs, 0.95):,.{digits}f})" for runs in row),
        ]
        for setting, row in zip(grid.settings, figures.swapaxes(0, 1), strict=True)
    ]
    if figures.mean(-1).all():
        rows.append(["geometric mean", *(f"{geometric_mean(row):,.{digits}f}" for row in figures.mean(-1))])
        rows += [_ratios(grid, figure, name) for name in AGAINST if name in grid.methods]
    return table(["setting", *(method.label for method in grid.methods.values())], rows)


def _ratios(grid: Grid, figure: str, name: str) -> list[str]:
    figures = grid.figures(figure)
    cells = (
        "" if other == name else "{:.3f} ± {:.3f}".format(*ratio(figures[name], theirs))
        for other, theirs in figures.items()
    )
    return [f"{grid.methods[name].label} over this", *cells]


def _write(path: Path, report: str) -> None:
    path.write_text(report, encoding="utf-8")
    print(path)


def main(words: Sequence[str] | None = None) -> int:
    description = "Compare Lookahead and Soft BLAE with their rivals. Run it again to resume."
    flags = parser("python -m experiments.planners", description, "outputs/planners", 200)
    files = ", ".join(f"{name}.csv" for name in TABLES)
    flags.add_argument("--data", type=Path, help=f"a folder with {files} (default: leave the tables out)")
    flags.add_argument("--redo", nargs="+", metavar="METHOD", default=[], help="simulate these again")
    flags.add_argument("--learned", action="store_true", help="train planners, and measure those instead")
    options = flags.parse_args(words)

    def action() -> None:
        redo = [choice("--redo", name, EVERYONE) for name in options.redo]
        if options.learned:
            if options.data or redo:
                raise ValueError(
                    "--learned takes neither --data nor --redo; to start afresh, use another --folder"
                )
            return _write(
                options.folder / "learned.md", learned_report(options.folder, options.runs, options.seed)
            )
        if options.data is None:
            print("The measured tables are left out; see --data.", file=sys.stderr)
        elif missing := [name for name in TABLES if not (options.data / f"{name}.csv").is_file()]:
            raise ValueError(f"{options.data} has no {missing[0]}.csv; docs/policies.md says where to get it")
        report = compare([*sections(options.data, options.runs, options.seed)], options.folder, redo)
        _write(options.folder / "report.md", report)

    return guarded(action, options.folder)


if __name__ == "__main__":
    sys.exit(main())
