"""The reproduction's tables, as Markdown."""

import numpy as np

import torchbandit as tb
from experiments.reports.markdown import geometric_mean, mean_and_error, standard_error, table
from experiments.reports.paper.plan import CHECK_FACTOR, Plan
from experiments.runner.grid import Grid
from experiments.runner.outcomes import FORMAT


def report(plan: Plan) -> str:
    runs, seed = plan.paper.runs, plan.paper.seed
    sections = [
        "# The BLAE paper's experiments",
        f"torchbandit {tb.__version__}, format {FORMAT}, seed {seed}. Means ± standard errors over {runs} "
        "runs, on instances that all methods share.",
        "## Against BLAE",
        "Ratios are geometric means over the settings. Lower and higher count the settings in which the "
        "paired difference from BLAE exceeds two standard errors. Spread is the standard deviation of "
        "regret over its mean, averaged over the settings.",
        _against_blae(plan.paper),
        "## Regret",
        _per_setting(plan.paper, "regret", 0),
        "## Batches",
        _per_setting(plan.paper, "batches", 1),
        f"## How the {runs * len(plan.paper.settings)} runs ended",
        _endings(plan.paper),
        "## Regret on End of Optimism",
        _per_setting(plan.optimism, "regret", 0),
        "## Batches on End of Optimism",
        _per_setting(plan.optimism, "batches", 1),
        "## Processor seconds for one run, on Gaussian arms with K=50 and d=5",
        _runtimes(plan.timed),
        f"## Regret over {CHECK_FACTOR * runs} runs, against the official code",
        _checks(plan),
    ]
    return "\n\n".join(sections) + "\n"


def _against_blae(grid: Grid) -> str:
    regrets, batches = grid.figures("regret"), grid.figures("batches")
    uniform = np.array([setting.overrides["env"] == "uniform" for setting in grid.settings])
    rows = []
    for name, regret in regrets.items():
        ratios, differences = regret.mean(-1) / regrets["blae"].mean(-1), regret - regrets["blae"]
        mean, margin = differences.mean(-1), 2 * standard_error(differences)
        rows.append(
            [
                grid.methods[name].label,
                f"{batches[name].mean():.1f}",
                *(f"{geometric_mean(ratios[kind]):.2f}" for kind in (uniform, ~uniform)),
                str((mean < -margin).sum()),
                str((mean > margin).sum()),
                f"{(regret.std(-1, ddof=1) / regret.mean(-1)).mean():.2f}",
            ]
        )
    header = ["method", "batches", "ratio, uniform", "ratio, Gaussian", "lower", "higher", "spread"]
    return table(header, rows)


def _per_setting(grid: Grid, figure: str, digits: int) -> str:
    rows = (
        [setting.label, *(mean_and_error(runs, digits) for runs in row)]
        for setting, *row in zip(grid.settings, *grid.figures(figure).values(), strict=True)
    )
    return table(["setting", *(method.label for method in grid.methods.values())], rows)


def _endings(grid: Grid) -> str:
    active, shortfall, rows = grid.figures("active_arms"), grid.figures("simple_regret"), []
    for name, method in grid.methods.items():
        alone, right = active[name] == 1, shortfall[name] == 0
        rows.append([method.label, *(str(runs.sum()) for runs in (alone & right, alone & ~right, ~alone))])
    return table(["method", "only the best arm left", "only another arm left", "several arms left"], rows)


def _runtimes(grids: list[Grid]) -> str:
    seconds = np.array([[*grid.figures("seconds").values()] for grid in grids]).T  # [settings, methods, runs]
    rows = (
        [f"{setting.overrides['horizon']:,}", *(mean_and_error(runs, 3) for runs in row)]
        for setting, row in zip(grids[0].settings, seconds, strict=True)
    )
    return table(["T", *(method.label for method in grids[0].methods.values())], rows)


def _checks(plan: Plan) -> str:
    rows = (
        [
            grid.methods[reference.method].label,
            reference.setting.label,
            mean_and_error(outcome.regret, 0),
            f"{reference.regret:,}",
            f"{outcome.regret.mean() / reference.regret - 1:+z.0%}",
        ]
        for grid, reference in plan.checks.items()
        for outcome in grid.outcomes.values()
    )
    return table(["method", "setting", "here", "official", "difference"], rows)
