"""The reproduction's figures: the paper's grids, and an overview for the README."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, NullLocator

import torchbandit as tb
from experiments.reports.markdown import geometric_mean
from experiments.reports.methods import COLOURS
from experiments.reports.paper.plan import Plan
from experiments.runner.grid import Grid
from experiments.runner.outcomes import FORMAT, Outcome
from experiments.runner.settings import METHODS
from torchbandit.tracking.curves import BAND, Curve
from torchbandit.tracking.plots import draw_curves

_DASHED = ("blae_tuned", "e4", "rs_oful")
_STYLES = {name: (colour, "--" if name in _DASHED else "-") for name, colour in COLOURS.items()}
_GREY = "#666666"
_UNCHECKED = {"ruan", "zhang"}


def save_figures(plan: Plan, folder: Path) -> list[Path]:
    figures = {"regret": _overview(plan.paper)}
    for env, grid in (("uniform", plan.paper), ("gaussian", plan.paper), ("end_of_optimism", plan.optimism)):
        figures[env] = _panels(grid, env)
    made_by = {"Software": f"torchbandit {tb.__version__}, format {FORMAT}"}
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", metadata=made_by)
    return [folder / f"{name}.png" for name in figures]


def _panels(grid: Grid, env: str) -> Figure:
    """Regret and batches against rounds, two settings of `env` to a row."""
    settings = [setting for setting in grid.settings if setting.overrides["env"] == env]
    rows = -(-len(settings) // 2)
    figure = Figure(figsize=(15, 2.9 * rows + 0.7), layout="constrained")
    pairs = figure.subplots(rows, 4).reshape(-1, 2)
    for setting, (regret, batches) in zip(settings, pairs, strict=False):
        drawn = {name: grid.outcomes[setting, name] for name in _STYLES if name in grid.methods}
        _draw_regret(regret, drawn, "x-small")
        _draw(batches, drawn, "batch_curve", "batches begun")
        batches.set_ylim(bottom=0.9)
        batches.set_yscale("log")
        batches.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        regret.set_title(setting.label, loc="left", fontweight="bold")
    figure.legend(handles=regret.lines, loc="outside lower center", ncols=len(drawn), frameon=False)
    figure.suptitle(f"Means of {grid.runs} runs ± {BAND} standard errors", fontsize="medium")
    return figure


def _overview(grid: Grid) -> Figure:
    figure = Figure(figsize=(11, 4.8), dpi=150, layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1.3, 1], gridspec_kw={"wspace": 0.05})
    first = {name: grid.outcomes[grid.settings[0], name] for name in _STYLES if name in grid.methods}
    _draw_regret(left, first, "medium")
    _label_ends(left, first)
    subtitle = f"{grid.settings[0].label}; {grid.runs} runs ± {BAND} standard errors"
    _title(left, "Regret in the paper's first setting", subtitle)
    _draw_ratios(right, grid)
    _title(right, f"All {len(grid.settings)} settings", "and their geometric mean")
    if grid.methods.keys() & _UNCHECKED:
        figure.supxlabel(
            "* not checked against its source", x=0.995, ha="right", fontsize="small", color=_GREY
        )
    return figure


def _draw(axes: Axes, outcomes: Mapping[str, Outcome], figure: str, ylabel: str) -> None:
    curves = [
        Curve.of(METHODS[name].label, outcome.curve_rounds, getattr(outcome, figure))
        for name, outcome in outcomes.items()
    ]
    draw_curves(axes, curves, ylabel)
    for name, line, band in zip(outcomes, axes.lines, axes.collections, strict=True):
        colour, dashes = _STYLES[name]
        line.set(color=colour, linestyle=dashes, linewidth=2.4 if name == "blae" else 1.6)
        # E4's band at gamma=10 is as wide as its mean, and would tint the whole panel.
        band.set(
            color=colour,
            alpha=0.1,
            visible=name != "e4" or getattr(outcomes[name], figure)[:, -1].mean() < _top(outcomes),
        )
    axes.set_xlim(0, curves[0].rounds[-1])
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _draw_regret(axes: Axes, outcomes: Mapping[str, Outcome], size: str) -> None:
    _draw(axes, outcomes, "regret_curve", "regret")
    top = _top(outcomes)
    axes.set_ylim(0, top)
    if "e4" in outcomes and (e4 := outcomes["e4"]).regret.mean() > top:
        leaves_at = e4.curve_rounds[np.argmax(e4.regret_curve.mean(0) > top)]
        note = f"  {METHODS['e4'].label} ends at {e4.regret.mean():,.0f}"
        axes.text(
            leaves_at, 0.98 * top, note, color=_STYLES["e4"][0], va="top", fontsize=size, in_layout=False
        )


def _top(outcomes: Mapping[str, Outcome]) -> float:
    """The end of the regret axis. E4 at gamma=10 may run off it, or it would flatten all the others."""
    return 1.25 * max(outcome.regret.mean() for name, outcome in outcomes.items() if name != "e4")


def _label_ends(axes: Axes, outcomes: Mapping[str, Outcome]) -> None:
    """Name each curve in the right margin, pushing labels apart from the bottom up."""
    ends = {name: outcome.regret.mean() / _top(outcomes) for name, outcome in outcomes.items()}
    height = -0.04
    for name in sorted((name for name in ends if ends[name] <= 1), key=ends.__getitem__):
        colour, height = _STYLES[name][0], max(ends[name], height + 0.05)
        axes.annotate(
            METHODS[name].label,
            (1, ends[name]),
            (1.04, height),
            xycoords="axes fraction",
            color=colour,
            fontweight="bold" if name == "blae" else "normal",
            va="center",
            arrowprops={"arrowstyle": "-", "color": colour, "linewidth": 0.6, "relpos": (0, 0.5)},
        )


def _draw_ratios(axes: Axes, grid: Grid) -> None:
    regrets, batches = grid.figures("regret"), grid.figures("batches")
    ratios = {name: regret.mean(-1) / regrets["blae"].mean(-1) for name, regret in regrets.items()}
    means = {name: geometric_mean(ratio) for name, ratio in ratios.items()}
    order = sorted(means, key=means.__getitem__)
    for row, name in enumerate(order):
        colour = _STYLES.get(name, (_GREY,))[0]
        axes.scatter(ratios[name], np.full(len(ratios[name]), row), 16, colour, alpha=0.3, linewidths=0)
        axes.scatter(means[name], row, 170, colour, marker="|", linewidths=2.4)
        shown = f"{batches[name].mean():.{int(batches[name].mean() < 10)}f}"
        axes.text(1.15, row, shown, transform=axes.get_yaxis_transform(), ha="right", va="center")
    axes.text(1.15, 1.02, "batches", transform=axes.transAxes, ha="right", color=_GREY)
    axes.axvline(1, color=_STYLES["blae"][0], linewidth=0.8, zorder=0)
    axes.set(xscale="log", xlabel="regret as a multiple of BLAE's", ylim=(-0.6, len(order) - 0.4))
    axes.xaxis.set(major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_locator=NullLocator())
    axes.set_yticks(range(len(order)), [METHODS[name].label + "*" * (name in _UNCHECKED) for name in order])
    for name, label in zip(order, axes.get_yticklabels(), strict=True):
        label.set(color=_STYLES.get(name, (_GREY,))[0], fontweight="bold" if name == "blae" else "normal")
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.grid(alpha=0.25)


def _title(axes: Axes, title: str, subtitle: str) -> None:
    axes.set_title(title, loc="left", fontweight="bold", pad=22)
    axes.text(0, 1.02, subtitle, transform=axes.transAxes, color=_GREY)
