"""The plots of a report, each as SVG."""

import io
import unicodedata
import warnings
from collections.abc import Callable, Sequence

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from torchbandit.study.ledger.facts import Facts
from torchbandit.study.output.style import CONTROL

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")
_BLUE, _ORANGE, _GREY = _COLOURS[0], _COLOURS[1], "#c4c9cf"
_DARK = "#56616d"
_MOST_POINTS, _MOST_BARS = 1500, 40
WIDE, NARROW = 7.6, 3.9  # In inches.
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "torchbandit",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


def svg(draw: Callable[[Axes], None], width: float, height: float) -> bytes:
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)  # type: ignore[arg-type]
        # Text stays text, and the browser has fonts that matplotlib lacks.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure = Figure((width, height + 0.3 * (width == NARROW)), layout="constrained")
        draw(figure.subplots())
        data = io.BytesIO()
        figure.savefig(data, format="svg", metadata={"Date": None})
    return data.getvalue()


def intervals(axes: Axes, rows: pd.DataFrame, label: str, lines: Sequence[float], in_percent: bool) -> None:
    """`estimate`, `low` and `high` of each row, named by the index; `observed` and `control`, if there."""
    places = np.arange(len(rows))
    colours = np.where(rows.get("control", places < 0), _DARK, _BLUE).tolist()
    axes.hlines(places, rows["low"], rows["high"], colors=colours, alpha=0.45, linewidth=3)
    axes.scatter(rows["estimate"], places, 36, colours, zorder=2, label="estimate")
    if "observed" in rows:
        axes.plot(rows["observed"], places, "x", color=_ORANGE, label="mean of its results")
        _legend(axes)
    for line in lines:
        axes.axvline(line, color=_DARK, linewidth=0.8, linestyle="--", zorder=0)
    axes.set_yticks(places, [_label(axes, name) for name in rows.index])
    axes.xaxis.set_major_locator(MaxNLocator(3 if _is_narrow(axes) else 5))
    _in_percent(in_percent, axes.xaxis)
    axes.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5))


def shares(axes: Axes, values: pd.Series) -> None:
    places = np.arange(len(values))
    axes.barh(places, values, 0.6, color=[_ORANGE if "\u00d7" in name else _BLUE for name in values.index])
    axes.set_yticks(places, [_label(axes, name) for name in values.index])
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xlabel="share of the variance", ylim=(len(values) - 0.5, -0.5))


def allocation(axes: Axes, facts: Facts, best: str | None) -> None:
    """The shares of `best` and of the candidates that had the most."""
    batches = facts.batches[-_MOST_BARS:]
    weight = np.zeros(len(facts.candidates))
    for batch in batches:
        weight[batch.candidates] += batch.counts / batch.size
    weight[facts.controls[:2]] = 1e300
    weight[facts.candidates.ids == best] = np.inf
    places, below = [batch.number for batch in batches], np.zeros(len(batches))
    named = np.argsort(-weight, kind="stable")[: min(len(_COLOURS), np.count_nonzero(weight))]
    bars, labels = (
        [],
        [_label(axes, facts.candidates.ids[one] + CONTROL * facts.is_control[one].item()) for one in named],
    )
    for candidate, colour in zip(named, _COLOURS, strict=False):
        shares = np.array(
            [batch.counts[batch.candidates == candidate].sum() / batch.size for batch in batches]
        )
        bars.append(axes.bar(places, shares, 0.7, below, color=colour))
        below = below + shares
    if np.count_nonzero(weight) > len(named):
        bars.append(axes.bar(places, 1 - below, 0.7, below, color=_GREY))
        labels.append("all others")
    _legend(axes, bars[::-1], labels[::-1])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if len(batches) <= 8:
        axes.set_xticks(places, [f"{batch.number}\n({batch.size:,})" for batch in batches])
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="batch" + " (trials)" * (len(batches) <= 8), ylabel="share of the batch", ylim=(0, 1))


def fitted(
    axes: Axes,
    totals: tuple[np.ndarray, ...],
    estimates: np.ndarray,
    explained: np.ndarray | None,
    are_rates: bool,
) -> None:
    counts, means, _, _ = totals
    tried = np.flatnonzero(counts)[_thinned(int((counts > 0).sum()))]
    sizes = (12 + 70 * np.sqrt(counts[tried] / max(4, counts.max()))) / (1 + len(tried) / 300)
    axes.scatter(estimates[tried], means[tried], sizes, _BLUE, alpha=0.6, lw=0, label="estimate")
    if explained is not None:
        axes.scatter(
            explained[tried], means[tried], sizes / 2, _ORANGE, marker="x", lw=0.9, label="straight lines"
        )
    ends = [means[tried].min(), means[tried].max()]
    axes.plot(ends, ends, color=_GREY, zorder=0)
    _legend(axes)
    _in_percent(are_rates, axes.xaxis, axes.yaxis)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.set(xlabel="fitted", ylabel="mean of its results")


def history(axes: Axes, facts: Facts, are_rates: bool) -> None:
    rows = facts.observed
    some = rows[_thinned(len(rows))]
    # The golden ratio spreads the points evenly without a random draw.
    offsets = 0.5 * ((np.arange(len(some)) * 0.618034) % 1 - 0.5)
    axes.scatter(some["batch"] + offsets, some["mean"], 12, _BLUE, alpha=0.4, lw=0, label="result")
    counts = np.bincount(rows["batch"], rows["count"])
    means = np.bincount(rows["batch"], rows["count"] * rows["mean"])[counts > 0] / counts[counts > 0]
    axes.plot(np.flatnonzero(counts), means, "o-", color=_ORANGE, label="mean of the batch")
    _legend(axes)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _in_percent(are_rates, axes.yaxis)
    axes.set(xlabel="batch" + " (0 is before the first plan)" * bool(counts[0]), ylabel="reward")


def _legend(axes: Axes, *entries: list) -> None:
    if _is_narrow(axes):
        axes.figure.legend(*entries, loc="outside upper center", ncols=2)
    else:
        axes.legend(*entries, loc="upper left", bbox_to_anchor=(1, 1))


def _is_narrow(axes: Axes) -> bool:
    return bool(axes.figure.bbox.width < WIDE * axes.figure.dpi - 1)


def _in_percent(wanted: bool, *axes: Axis) -> None:
    for axis in axes * wanted:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:z.4g}%"))


def _label(axes: Axes, name: str) -> str:
    return short(name, 24 if _is_narrow(axes) else 42)


def _thinned(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(int))


def short(name: str, most: int = 42) -> str:
    """Both ends are kept, since long names often differ only at the end."""
    name = " ".join(name.split())
    # East Asian characters are twice as wide as others.
    widths = np.array([1 + (unicodedata.east_asian_width(letter) in "WF") for letter in name])
    if widths.sum() <= most:
        return name
    head, tail = (widths.cumsum() <= most * 5 // 8).sum(), (widths[::-1].cumsum() <= most * 3 // 8).sum()
    return f"{name[:head]}\u2026{name[-tail:]}"
