"""Each method's regret on the gaps that suit it least, as the horizon grows."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from experiments.reports.markdown import mean_and_error, standard_error, table
from experiments.reports.methods import COLOURS, named
from experiments.runner.grid import Choice, Grid
from torchbandit.policies.parts.schedule import max_batches

NUM_ARMS, DIM = 30, 4
HORIZONS = (10**4, 10**6, 10**9, 10**12)
# Lengths of theta grow by this factor, from this many times sqrt(d / T).
_STEP = 3


def grids(runs: int, seed: int) -> list[Grid]:
    """One for each horizon, with a setting for each length of theta."""
    return [Grid(_settings(horizon), _methods(horizon), runs=runs, seed=seed) for horizon in HORIZONS]


def worst(grid: Grid) -> dict[str, np.ndarray]:
    """For each method, regret over sqrt(d T) `[runs]` in the setting where its mean is highest."""
    return {name: regret[regret.mean(-1).argmax()] for name, regret in _scaled(grid).items()}


def report(filled: Sequence[Grid]) -> str:
    found = [worst(grid) for grid in filled]
    rows = (
        [method.label, *(mean_and_error(one[name], 1) for one in found)]
        for name, method in filled[0].methods.items()
    )
    return table(["method", *(f"T={_horizon(grid):.0e}" for grid in filled)], rows)


def draw(filled: Sequence[Grid]) -> Figure:
    figure = Figure(figsize=(11, 4.4), dpi=130, layout="constrained")
    left, right = figure.subplots(1, 2)
    found, longest = [worst(grid) for grid in filled], filled[-1]
    for name, method in longest.methods.items():
        _line(left, [*map(_horizon, filled)], np.array([one[name] for one in found]), name, method.label)
        lengths = [setting.overrides["env.length"] for setting in longest.settings]
        _line(right, lengths, _scaled(longest)[name], name, method.label)
    left.set(xlabel="horizon T", ylabel=r"regret / $\sqrt{dT}$", xticks=[*map(_horizon, filled)])
    right.set(xlabel="length of theta")
    left.set_title("The worst case over lengths of theta", loc="left", fontweight="bold")
    right.set_title(
        f"Each length, at T = $10^{{{math.log10(_horizon(longest)):g}}}$", loc="left", fontweight="bold"
    )
    left.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    handles, labels = left.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False, handlelength=3.5)
    note = f"Sphere arms, K={NUM_ARMS}, d={DIM}. Means of {longest.runs} runs ± one standard error."
    figure.suptitle(f"{note} Dashed: no guarantee", fontsize="medium")
    return figure


def _line(axes: Axes, places: Sequence[float], values: np.ndarray, name: str, label: str) -> None:
    """The means of `values` `[places, runs]`. A dashed line has no guarantee."""
    style = {"soft_blae": ("-", 2.6), "blae": ("-", 1.6)}.get(name, ("--", 1.3))
    axes.errorbar(
        places,
        values.mean(-1),
        standard_error(values),
        label=label,
        color=COLOURS[name],
        linestyle=style[0],
        linewidth=style[1],
        elinewidth=0.8,
        marker="o",
        markersize=3.5,
    )
    axes.set(xscale="log", yscale="log")
    axes.xaxis.set_minor_locator(NullLocator())
    axes.yaxis.set(major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_locator=NullLocator())
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def _settings(horizon: int) -> list[Choice]:
    finest = math.sqrt(DIM / horizon)
    lengths = [finest * _STEP**power for power in range(1, math.ceil(-math.log(finest, _STEP)))]
    shape = {"env": "faint", "env.num_arms": NUM_ARMS, "env.dim": DIM, "horizon": horizon}
    return [
        Choice(f"T={horizon:.0e}, length {one:.2g}", shape | {"env.length": one}) for one in (*lengths, 1.0)
    ]


def _methods(horizon: int) -> dict[str, Choice]:
    """The Bayesian planners get their five batches, or as many as Soft BLAE may take if that is more."""
    batches = {"policy.batches": max(5, max_batches(horizon) - 1)}
    planners = named("lookahead", "batched_ts")
    return named("soft_blae", "blae", "blae_tuned") | {
        name: replace(one, overrides=one.overrides | batches) for name, one in planners.items()
    }


def _horizon(grid: Grid) -> int:
    return grid.settings[0].overrides["horizon"]


def _scaled(grid: Grid) -> dict[str, np.ndarray]:
    return {name: regret / math.sqrt(DIM * _horizon(grid)) for name, regret in grid.figures("regret").items()}
