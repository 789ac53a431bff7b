"""Measure Soft BLAE where averages do not: `python -m experiments.guarantee`."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

import torchbandit as tb
from experiments.reports.markdown import geometric_mean, mean_and_error, ratio, table
from experiments.reports.methods import named
from experiments.runner.command import guarded, parser
from experiments.runner.grid import Choice, Grid, fill
from experiments.runner.settings import PAPER_SETTINGS, random_arms
from torchbandit._options import choice

# Tuning adds this to the seed, so that it never sees the instances that are reported.
TUNING_SEED = 1000
TRIED: dict[str, dict[str, tuple[float, ...]]] = {
    "soft_blae": {"shrink": (8, 30), "exploration": (0.2, 0.45)},
    "blae": {"width_scale": (0.03, 0.05, 0.07, 0.1, 0.15)},
}
EASY = [
    Choice(
        f"{num_arms} arms, gap {gap}, T={horizon:.0e}",
        {"env": "orthogonal", "env.num_arms": num_arms, "env.gap": gap, "horizon": horizon},
    )
    for num_arms, gap, horizon in (
        (2, 0.25, 10**8),
        (2, 0.25, 10**11),
        (5, 0.4, 10**8),
        (20, 0.4, 10**8),
        (2, 0.025, 10**12),
    )
]
SHORT = [
    Choice(f"{one.label}, T={one.overrides['horizon']:,}", one.overrides)
    for one in (
        *(random_arms("uniform", 50, 5, horizon) for horizon in (30, 100, 1000, 10_000)),
        random_arms("sphere", 400, 20, 300),
    )
]


def worst(folder: Path, runs: int, seed: int) -> str:
    from experiments.reports import worst_case

    fill(grids := worst_case.grids(runs, seed), folder)
    worst_case.draw(grids).savefig(folder / "worst_case.png")
    return f"## The largest mean regret over lengths of theta, over sqrt(d T)\n\n{worst_case.report(grids)}"


def easy(folder: Path, runs: int, seed: int) -> str:
    grid = Grid(EASY, named("soft_blae", "blae", "blae_tuned"), runs=runs, seed=seed)
    return f"## Regret on orthogonal arms\n\n{_regrets(grid, folder)}"


def short(folder: Path, runs: int, seed: int) -> str:
    grid = Grid(SHORT, named("soft_blae", "blae", "blae_tuned", "lookahead"), runs=runs, seed=seed)
    return f"## Regret on short horizons\n\n{_regrets(grid, folder)}"


def tuning(folder: Path, runs: int, seed: int) -> str:
    methods = named("soft_blae") | {
        f"{policy} {key}={value}": Choice(
            f"{policy}, {key}={value}", {"policy": policy, f"policy.{key}": value}
        )
        for policy, options in TRIED.items()
        for key, values in options.items()
        for value in values
    }
    fill([grid := Grid(PAPER_SETTINGS, methods, runs=runs, seed=seed + TUNING_SEED)], folder)
    regrets = grid.figures("regret")
    rows = (
        [
            methods[name].label,
            f"{geometric_mean(regret.mean(-1)):,.0f}",
            "{:.2f} ± {:.2f}".format(*ratio(regret, regrets["soft_blae"])),
        ]
        for name, regret in regrets.items()
    )
    found = table(["method", "geometric mean of regret", "over Soft BLAE's"], rows)
    return f"## The paper's settings, on seed {grid.seed}\n\n{found}"


PARTS: dict[str, Callable[[Path, int, int], str]] = {
    part.__name__: part for part in (worst, easy, short, tuning)
}


def _regrets(grid: Grid, folder: Path) -> str:
    fill([grid], folder)
    regrets = np.array([*grid.figures("regret").values()]).swapaxes(0, 1)
    rows = (
        [setting.label, *(mean_and_error(runs, 0) for runs in row)]
        for setting, row in zip(grid.settings, regrets, strict=True)
    )
    return table(["setting", *(method.label for method in grid.methods.values())], rows)


def main(words: Sequence[str] | None = None) -> int:
    description = "Soft BLAE's worst case, easy problems, short horizons and tuning. Run it again to resume."
    flags = parser("python -m experiments.guarantee", description, "outputs/guarantee", 200)
    flags.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    options = flags.parse_args(words)

    def action() -> None:
        parts = [PARTS[choice("a part", name, PARTS)] for name in options.parts or PARTS]
        blocks = [
            "# Soft BLAE beyond the averages",
            f"torchbandit {tb.__version__}, seed {options.seed}. Means ± standard errors over {options.runs} "
            "runs, on instances that all methods share.",
            *(part(options.folder, options.runs, options.seed) for part in parts),
        ]
        (options.folder / "report.md").write_text("\n\n".join(blocks) + "\n", encoding="utf-8")
        print(options.folder / "report.md")

    return guarded(action, options.folder)


if __name__ == "__main__":
    sys.exit(main())
