"""The plots of a report, each as SVG."""

import io
import unicodedata
import warnings
from collections.abc import Callable

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from torchbandit.study.ledger.facts import Facts

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")
_BLUE, _ORANGE, _GREY = _COLOURS[0], _COLOURS[1], "#c4c9cf"
_MOST_POINTS, _MOST_BARS = 1500, 40
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "torchbandit",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


def svg(draw: Callable[[Axes], None], height: float) -> bytes:
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)  # type: ignore[arg-type]
        # Text stays text, and the browser has fonts that matplotlib lacks.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure = Figure((7.6, height), layout="constrained")
        draw(figure.subplots())
        data = io.BytesIO()
        figure.savefig(data, format="svg", metadata={"Date": None})
    return data.getvalue()


def intervals(axes: Axes, rows: pd.DataFrame, label: str) -> None:
    """`estimate`, `low` and `high` of each row, named by the index, and `observed` if there is one."""
    places = np.arange(len(rows))
    axes.hlines(places, rows["low"], rows["high"], color=_BLUE, alpha=0.45, linewidth=3)
    axes.plot(rows["estimate"], places, "o", color=_BLUE, label="estimate")
    if "observed" in rows:
        axes.plot(rows["observed"], places, "x", color=_ORANGE, label="mean of its results")
        _legend(axes)
    else:
        axes.axvline(0, color=_GREY, zorder=0)
    axes.set_yticks(places, [_short(name) for name in rows.index])
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5))


def shares(axes: Axes, values: pd.Series) -> None:
    places = np.arange(len(values))
    axes.barh(places, values, 0.6, color=[_ORANGE if "\u00d7" in name else _BLUE for name in values.index])
    axes.set_yticks(places, [_short(name) for name in values.index])
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xlabel="share of the variance", ylim=(len(values) - 0.5, -0.5))


def allocation(axes: Axes, facts: Facts, best: str | None) -> None:
    """The shares of `best` and of the candidates that had the most."""
    batches = facts.batches[-_MOST_BARS:]
    weight = np.zeros(len(facts.candidates))
    for batch in batches:
        weight[batch.candidates] += batch.counts / batch.size
    weight[facts.candidates.ids == best] = np.inf
    places, below = [batch.number for batch in batches], np.zeros(len(batches))
    named = np.argsort(-weight, kind="stable")[: min(len(_COLOURS), np.count_nonzero(weight))]
    bars, labels = [], [_short(id) for id in facts.candidates.ids[named]]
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
    axes: Axes, totals: tuple[np.ndarray, ...], estimates: np.ndarray, explained: np.ndarray | None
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
    axes.set(xlabel="fitted", ylabel="mean of its results")


def history(axes: Axes, facts: Facts) -> None:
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
    axes.set(xlabel="batch" + " (0 is before the first plan)" * bool(counts[0]), ylabel="reward")


def _legend(axes: Axes, *entries: list) -> None:
    axes.legend(*entries, loc="upper left", bbox_to_anchor=(1, 1))


def _thinned(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(int))


def _short(name: str) -> str:
    """Both ends are kept, since long names often differ only at the end."""
    name = " ".join(name.split())
    # East Asian characters are twice as wide as others.
    widths = np.array([1 + (unicodedata.east_asian_width(letter) in "WF") for letter in name])
    if widths.sum() <= 42:
        return name
    head, tail = (widths.cumsum() <= 26).sum(), (widths[::-1].cumsum() <= 15).sum()
    return f"{name[:head]}\u2026{name[-tail:]}"
