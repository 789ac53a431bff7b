"""A measure against the rounds or against a swept key, at the size of a paper's column or page."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from experiments.reports.comparison.entries import Entry, Facets, is_number, order, without
from experiments.reports.comparison.names import Names
from torchbandit.tracking.curves import BAND

_STYLE: Any = {
    # TrueType, since publishers refuse Matplotlib's Type 3 fonts.
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "pdf.use14corefonts": False,
    "text.usetex": False,
    "text.parse_math": True,
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.5,
    "savefig.dpi": 300,
}
# Okabe and Ito's, for readers who confuse colours. Markers and dashes serve a print in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^DvP"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2)))
# In inches: a column and a page of a paper, and about a letter at the font size above.
_COLUMN, _PAGE, _LETTER = 3.3, 6.8, 0.066


@dataclass(frozen=True)
class View:
    """What to draw. Without `against`, the regret against the rounds, or another measure for each policy."""

    measure: str
    against: str | None
    panels: str | None
    log: str
    names: Names


class Drawing:
    """The figure of `entries`, checked and laid out but not yet written."""

    def __init__(self, entries: Sequence[Entry], view: View, note: Callable[[str], object]) -> None:
        self._view, self._names = view, view.names
        self._against = view.against or (None if view.measure == "regret" else "policy")
        self._places = sorted({self._x(one) for one in entries}, key=order) if self._against else []
        numbers = [place for place in self._places if place is not None]
        self._is_numeric = not self._against or all(map(is_number, numbers))
        self._tick_height = 0.0
        self._check_logs(entries, numbers, note)

        panels: dict[Any, dict[Facets, list[Entry]]] = defaultdict(lambda: defaultdict(list))
        for one in entries:
            panels[self._panel(one)][self._line(one)].append(one)
        lines = sorted({line for panel in panels.values() for line in panel}, key=order)
        if self._against and len(self._places) > 1 and len(entries) == sum(map(len, panels.values())):
            note(f"no line has two points, since something else changes with {self._against}")
        self._styles = {line: self._style(index) for index, line in enumerate(lines)}
        with matplotlib.rc_context(_STYLE):
            self.figure = self._draw({panel: panels[panel] for panel in sorted(panels, key=order)})

    def save(self, path: Path) -> None:
        # Without a date, the same results give the same file.
        metadata = {"CreationDate": None} if path.suffix.lower() == ".pdf" else None
        with matplotlib.rc_context(_STYLE):
            self.figure.savefig(path, metadata=metadata, bbox_inches="tight", pad_inches=0.03)

    def _x(self, entry: Entry) -> Any:
        if self._against == "policy":
            return without(entry.policy, self._view.panels)
        return entry.setting(str(self._against))

    def _panel(self, entry: Entry) -> Any:
        return (
            entry.setting(self._view.panels) if self._view.panels else without(entry.problem, self._against)
        )

    def _line(self, entry: Entry) -> Facets:
        """All that tells entries apart and is on neither an axis nor a panel's title."""
        problem = entry.problem if self._view.panels else ()
        facets = without(
            (() if self._against == "policy" else entry.policy) + problem, self._against, self._view.panels
        )
        if (
            self._against
            and self._is_numeric
            and self._x(entry) is None
            and self._against in entry.simulations[0].settings
        ):
            return (*facets, (self._against, None))  # An option left at null has no place among numbers.
        return facets

    def _check_logs(
        self, entries: Sequence[Entry], numbers: list[Any], note: Callable[[str], object]
    ) -> None:
        if "x" in self._view.log and not (self._is_numeric and all(number > 0 for number in numbers)):
            raise ValueError(
                f"a log axis needs numbers above 0, and {self._against} has others; leave x out of --log"
            )
        means = [one.mean_and_error(self._view.measure)[0] for one in entries]
        if "y" in self._view.log and max(means) <= 0:
            raise ValueError(
                f"a log axis needs numbers above 0, and {self._view.measure} is 0; leave y out of --log"
            )
        if "y" in self._view.log and (hidden := sum(mean <= 0 for mean in means)):
            note(f"the log axis cannot show {hidden} of the {len(means)} means, which are 0")

    def _style(self, index: int) -> dict[str, Any]:
        colour = _COLOURS[index % len(_COLOURS)]
        if not self._against:
            return {"color": colour, "linestyle": _DASHES[index % len(_DASHES)]}
        dashes = _DASHES[index // len(_COLOURS) % len(_DASHES)] if self._is_numeric else "none"
        return {"color": colour, "linestyle": dashes, "marker": _MARKERS[index % len(_MARKERS)]}

    def _draw(self, panels: dict[Any, dict[Facets, list[Entry]]]) -> Figure:
        count = len(panels)
        columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 6 or count == 9 else 4
        rows, width = math.ceil(count / columns), _COLUMN if count == 1 else _PAGE
        figure = Figure(layout="constrained")
        # What all lines share says nothing in a legend, unless it is their policy.
        shared = set.intersection(*map(set, self._styles)) if self._view.panels else set()
        common = tuple(pair for pair in next(iter(self._styles)) if pair in shared and pair[0] == "env")
        handles: dict[Facets, Line2D] = {}
        for place, (panel, lines) in enumerate(panels.items()):
            axes = figure.add_subplot(rows, columns, place + 1)
            for line, entries in lines.items():
                drawn = self._draw_line(axes, line, entries)
                handles[line] = (
                    drawn if line not in handles or drawn.get_marker() != "None" else handles[line]
                )
            title = (
                self._names.setting(self._view.panels, panel)
                if self._view.panels
                else self._names.label(panel)
            )
            title = f"{self._names.label(common)}, {title}" if common else title
            axes.set_title(_plain(_wrapped(title, width / columns - 0.3)))
            self._dress(axes, width / columns, is_first=place % columns == 0)

        labels = {
            line: self._names.label(tuple(pair for pair in line if pair not in common))
            for line in self._styles
        }
        legend_rows = 0
        if any(labels.values()):
            texts = [_wrapped(label or "others", width - 0.5) for label in labels.values()]
            longest = max(len(part) for text in texts for part in text.splitlines())
            legend_rows = math.ceil(len(texts) / max(1, int(width / (0.45 + _LETTER * longest))))
            legend = figure.legend(
                [handles[line] for line in labels],
                ["-"] * len(texts),  # Matplotlib would drop a label that starts with an underscore.
                loc="outside lower center",
                ncols=math.ceil(len(texts) / legend_rows),
                frameon=False,
                columnspacing=1.2,
                handletextpad=0.5,
            )
            for shown, text in zip(legend.get_texts(), texts, strict=True):
                shown.set_text(_plain(text))
            legend_rows += sum(text.count("\n") for text in texts)
        height = min(2.4, 0.55 + 0.62 * width / columns) + self._tick_height
        figure.set_size_inches(width, rows * height + 0.18 * legend_rows)
        return figure

    def _draw_line(self, axes: Axes, line: Facets, entries: list[Entry]) -> Line2D:
        style = self._styles[line]
        band = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
        if not self._against:
            curve = entries[0].curve()
            x, mean, error = (
                np.r_[[0] * (not self._view.log), part] for part in (curve.rounds, curve.mean, curve.error)
            )
        else:
            entries = sorted(entries, key=lambda one: order(self._x(one)))
            x = np.array(
                [self._x(one) if self._is_numeric else self._places.index(self._x(one)) for one in entries]
            )
            mean, error = np.array([one.mean_and_error(self._view.measure) for one in entries]).T
        if "y" in self._view.log:
            mean = np.where(mean > 0, mean, np.nan)
        low, high = np.maximum(0, mean - BAND * error), mean + BAND * error
        if x[0] is None:  # It lacks the key, and so is the same along the whole axis.
            axes.axhspan(low[0], high[0], **band | {"alpha": 0.08})
            return axes.axhline(
                mean[0], color=style["color"], linestyle=_DASHES[1 + [*self._styles].index(line) % 4]
            )
        if not self._is_numeric:
            x = x + min(0.15, 0.7 / len(self._styles)) * (
                [*self._styles].index(line) - (len(self._styles) - 1) / 2
            )
        if self._is_numeric and len(x) > 1:
            axes.fill_between(x, low, high, **band)
        else:
            axes.vlines(x, low, high, color=style["color"], linewidth=1)
        return axes.plot(x, mean, **style, clip_on=not self._against)[0]

    def _dress(self, axes: Axes, width: float, *, is_first: bool) -> None:
        axes.set_ylabel(_plain(self._names.key(self._view.measure)) if is_first else "")
        if "y" in self._view.log:
            axes.set_yscale("log")
            # A band that nears 0 must not flatten the lines.
            lowest = np.nanmin([np.inf, *(y for line in axes.lines for y in np.asarray(line.get_ydata()))])
            if lowest < np.inf:
                axes.set_ylim(bottom=max(axes.get_ylim()[0], lowest / 3))
            _number_ticks(axes.yaxis, is_log=True)
        else:
            axes.set_ylim(0, 1.06 * axes.dataLim.y1 if axes.dataLim.y1 > 0 else 1)
            _number_ticks(axes.yaxis, is_log=False)
        if self._against not in ("policy", "env"):
            axes.set_xlabel(_plain(self._names.key(self._against or "rounds")))
        if not self._is_numeric:
            name = self._names.label if self._against == "policy" else self._names.value
            texts = [name(place) for place in self._places]
            longest, room = _LETTER * (max(map(len, texts)) + 1), (width - 0.5) / len(texts)
            angle = 0 if longest <= room else 35 if room > 0.25 and longest < width / 2 else 90
            slant: Any = (
                {"rotation": angle, "ha": "right", "rotation_mode": "anchor"}
                if angle == 35
                else {"rotation": angle}
            )
            self._tick_height = longest * math.sin(math.radians(angle))
            axes.set_xticks(range(len(texts)), [*map(_plain, texts)], **slant)
            axes.set_xlim(-0.5, len(texts) - 0.5)
            axes.grid(False, axis="x")
            return
        numbers, is_log = [place for place in self._places if place is not None], "x" in self._view.log
        if is_log:
            axes.set_xscale("log")
        if not self._against:
            axes.margins(x=0)
        elif len(numbers) > 1:  # The same in all panels, also those with only level lines.
            ends = np.log(numbers) if is_log else np.array(numbers)
            ends = ends[[0, -1]] + 0.04 * (ends[-1] - ends[0]) * np.array([-1, 1])
            axes.set_xlim(*(np.exp(ends) if is_log else ends))
        _number_ticks(axes.xaxis, is_log=is_log, swept=numbers, room=width - 0.6)


def _number_ticks(axis: Axis, *, is_log: bool, swept: Sequence[float] = (), room: float = 2.0) -> None:
    """At the `swept` values if their labels fit side by side in `room` inches, or else at round numbers."""
    low, high = axis.get_view_interval()
    along = np.log(np.array([low, *swept, high])) if is_log else np.array([low, *swept, high])
    gap = np.diff(along[1:-1]).min(initial=np.inf) / (along[-1] - along[0]) * room
    if swept and gap > _LETTER * (1 + max(len(_number(one)) for one in swept)):
        axis.set_major_locator(FixedLocator([*swept]))
    elif is_log and high / low > 4:
        axis.set_major_locator(LogLocator(subs=(1,) if high / low > 60 else (1, 2, 5), numticks=7))
    else:
        bins = (
            5
            if axis is axis.axes.yaxis
            else min(6, max(2, int(room / _LETTER / (2 + len(_number(round(high)))))))
        )
        is_whole = all(isinstance(one, int) for one in swept) and bool(swept)
        axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10], integer=is_whole))
    if is_log and high / low > 60 and all(math.log10(one).is_integer() for one in axis.get_majorticklocs()):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"$10^{{{math.log10(value):.0f}}}$"))
    else:
        axis.set_major_formatter(FuncFormatter(lambda value, _: _number(value)))
    axis.set_minor_formatter(NullFormatter())


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 and value == round(value) else f"{value:,.5g}"


def _wrapped(text: str, inches: float) -> str:
    return textwrap.fill(text, max(12, int(inches / _LETTER)))


def _plain(text: str) -> str:
    """So that Matplotlib reads no formula into it."""
    return text.replace("$", r"\$")
