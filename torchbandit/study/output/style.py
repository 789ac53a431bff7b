"""A ranking's figures as text for people."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from torchbandit.study.ledger.facts import SIGNS

LEVEL = 0.9
CONTROL = " (control)"


@dataclass(frozen=True)
class Style:
    """Whether rewards are `rates`; the `top` so many are sought; and the `sides` of ids with only limits."""

    rates: bool = False
    top: int = 1
    sides: Mapping[str, int] = field(default_factory=dict)

    def formatter(self, ranking: pd.DataFrame, sign: str = "") -> Callable[[float], str]:
        """Writes rewards with as many decimals as the narrowest interval has use for."""
        scale, widths = 100 if self.rates else 1, ranking["high"] - ranking["low"]
        # At a bound or without noise, the narrowest says nothing of what is worth reading.
        width = max(widths.min(), widths.max() / 1000, (ranking["high"].max() - ranking["low"].min()) / 10**4)
        decimals = 1 - math.floor(math.log10(scale * width)) if width > 0 else None
        style = ".6g" if decimals is None or abs(decimals) > 9 else f"z,.{max(0, decimals)}f"
        return lambda value: (
            "" if math.isnan(value) else format(scale * value, sign + style) + "%" * self.rates
        )

    def amount(self, value: float) -> str:
        """A difference of rewards, to two digits."""
        rounded = float(f"{value * (100 if self.rates else 1):.2g}")
        text = f"{rounded:,.10f}".rstrip("0").rstrip(".") if 1e-8 < abs(rounded) < 1e9 else f"{rounded:g}"
        return text + f" percentage point{'s' * (rounded != 1)}" * self.rates

    def observed(self, ranking: pd.DataFrame) -> list[str]:
        number = self.formatter(ranking)
        return [
            f"{SIGNS[self.sides[id]]}{mean:.6g}" if id in self.sides else number(mean)
            for id, mean in zip(ranking["id"], ranking["observed"], strict=True)
        ]

    def changes(self, ranking: pd.DataFrame) -> tuple[str, list[str], list[str]]:
        """The word lift, or difference where a ratio makes no sense; and each row's, with its interval."""
        name = "lift" if ranking["lift"].notna().any() else "difference"
        figures = ranking[[name, f"{name}_low", f"{name}_high"]].set_axis(["change", "low", "high"], axis=1)
        number = Style(self.rates or name == "lift").formatter(figures[figures["low"] < figures["high"]], "+")
        unit = " points" if self.rates and name != "lift" else ""
        cells = [
            [number(value).replace("%", unit or "%") for value in row] if row[1] != row[2] else [""] * 3
            for row in figures.to_numpy()
        ]
        return name, [row[0] for row in cells], [f"{low} to {high}" * bool(low) for _, low, high in cells]

    def shown(self, ranking: pd.DataFrame, count: int, most: int) -> pd.DataFrame:
        """The first `count` rows that have an estimate, or all that are sought up to `most`; and controls."""
        known = ranking[ranking["estimate"].notna()].reset_index(drop=True)
        first = known.index < min(most, max(count, self.top + 2))
        return known[first | known["control"]] if "control" in known else known[first]

    def readable(self, ranking: pd.DataFrame) -> pd.DataFrame:
        """Some rows of a ranking, without the columns that have nothing to say."""
        number, marks = self.formatter(ranking), ranking.get("control", [False] * len(ranking))
        ends = zip(ranking["low"], ranking["high"], strict=True)
        columns = {
            "id": [id + CONTROL * mark for id, mark in zip(ranking["id"], marks, strict=True)],
            "estimate": [*map(number, ranking["estimate"])],
            f"{LEVEL:.0%} interval": [
                f"{number(low)} to {number(high)}" * (low == low) for low, high in ends
            ],
        }
        if "control" in ranking:
            name, changes, intervals = self.changes(ranking)
            beats = zip(ranking["probability_beats_control"], intervals, strict=True)
            columns |= {name: changes, f"{name}'s interval": intervals}
            columns["P(beats control)"] = [percent(chance) * bool(interval) for chance, interval in beats]
        for name, title in {"allowed": "allowed", "top": f"top {self.top}", "best": "best"}.items():
            columns[f"P({title})"] = [*map(percent, ranking.get(f"probability_{name}", []))]
        columns |= {
            "observed": self.observed(ranking),
            "results": [f"{count:,}" for count in ranking["observations"]],
            "pending": [f"{count:,}" if count else "" for count in ranking["pending"]],
        }
        return pd.DataFrame({name: cells for name, cells in columns.items() if any(cells)}, dtype=object)


def percent(chance: float) -> str:
    if math.isnan(chance):
        return ""
    return "<1%" if chance < 0.005 else ">99%" if chance > 0.995 else f"{chance:.0%}"
