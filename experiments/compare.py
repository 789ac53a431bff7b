"""`python -m experiments.compare FOLDER...`: paired differences in regret, and an overlay plot."""

import math
import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from experiments.build import flattened
from experiments.reports.markdown import standard_error, table
from experiments.runner.command import guarded
from experiments.runner.job import policy_name
from experiments.runner.summary import FILE_NAME, read_summary
from torchbandit._flags import Parser
from torchbandit._options import suggest
from torchbandit.tracking.console import with_error
from torchbandit.tracking.curves import Curve
from torchbandit.tracking.plots import draw_curves

Summaries = list[dict[str, Any]]


@dataclass
class Entry:
    """One policy on one problem, with at most one summary for each seed."""

    label: str
    summaries: Summaries

    def per_run(self, name: str) -> dict[tuple[int, int], float]:
        """A figure by seed and run, which together name an instance."""
        return {
            (summary["config"]["seed"], run): value
            for summary in self.summaries
            for run, value in enumerate(summary[name])
        }

    def curve(self) -> Curve:
        """The seeds' curves, pooled as if their runs had been made together."""
        runs = np.array([[len(summary["regret"])] for summary in self.summaries])
        means, errors = (np.array([one["curve"][key] for one in self.summaries]) for key in ("mean", "error"))
        total = runs.sum()
        mean = (runs * means).sum(0) / total
        scatter = (runs * (runs - 1) * errors**2 + runs * (means - mean) ** 2).sum(0)
        rounds = np.array(self.summaries[0]["curve"]["rounds"])
        return Curve(self.label, rounds, mean, np.sqrt(scatter / total / max(1, total - 1)))


def main(words: Sequence[str] | None = None) -> int:
    flags = Parser(prog="python -m experiments.compare", description="Compare results of experiments.run.")
    flags.add_argument("folders", type=Path, nargs="+", metavar="FOLDER", help="searched with its subfolders")
    flags.add_argument(
        "--baseline", help="the policy that the others are set against (default: blae, or the first)"
    )
    flags.add_argument(
        "-o", "--output", type=Path, default=Path("compare.png"), help="(default: compare.png)"
    )
    options = flags.parse_args(words)
    return guarded(lambda: compare(options.folders, options.baseline, options.output), options.output)


def compare(folders: Sequence[Path], baseline: str | None, output: Path) -> None:
    problems = {
        title: [Entry(label, _one_per_seed(same)) for label, same in _split(summaries, "policy").items()]
        for title, summaries in _split(_read(folders), "env").items()
    }
    labels = dict.fromkeys(entry.label for entries in problems.values() for entry in entries)
    if baseline is not None and baseline not in labels:
        raise ValueError(f"--baseline cannot be {baseline!r}; {suggest(baseline, labels)}")
    for title, entries in problems.items():
        reference = min(entries, key=lambda entry: (entry.label != baseline, entry.label != "blae"))
        header = ["policy", "runs", "regret", "batches", f"less {reference.label}", "95% interval", "pairs"]
        print(f"{title}\n\n{table(header, (_row(entry, reference) for entry in entries))}\n")
    _plot(problems, output)
    print(f"Overlay: {output}")


def t_quantile(level: float, degrees: int) -> float:
    """q with P(|T| < q) = level for Student's T, whose angle atan(T / sqrt(n)) has density cos^(n-1)."""
    angles = np.linspace(0, min(math.pi / 2, 10 / math.sqrt(degrees)), 20_001)
    mass = np.r_[0, np.cumsum(np.cos((angles[1:] + angles[:-1]) / 2) ** (degrees - 1))]
    return math.sqrt(degrees) * math.tan(np.interp(level * mass[-1], mass, angles))


def _read(folders: Sequence[Path]) -> Summaries:
    summaries = []
    for folder in folders:
        paths = [folder] if folder.is_file() else sorted(folder.rglob(FILE_NAME))
        if not paths:
            raise ValueError(f"there is no {FILE_NAME} in {folder}; name a folder that experiments.run wrote")
        for path in paths:
            summary = read_summary(path) | {"folder": path.parent, "written": path.stat().st_mtime_ns}
            if summary["complete"]:
                summaries.append(summary)
            else:
                print(f"left out {path.parent}, which did not finish", file=sys.stderr)
    if not summaries:
        raise ValueError("none of these simulations finished; run them again")
    return summaries


def _split(summaries: Summaries, group: str) -> dict[str, Summaries]:
    """By "env" or by "policy". A label has the name, and the options in which namesakes differ."""
    sections = ("env", "horizon") if group == "env" else ("policy", "features", "network")
    namesakes = defaultdict(list)
    for summary in summaries:
        name = summary["choices"]["env"] if group == "env" else policy_name(summary["choices"])
        options = flattened({section: summary["config"].get(section) for section in sections})
        namesakes[name].append((options, summary))
    labelled = defaultdict(list)
    for name, members in namesakes.items():
        keys = dict.fromkeys(key for options, _ in members for key in options)
        varied = [key for key in keys if len({repr(options.get(key)) for options, _ in members}) > 1]
        for options, summary in members:
            shown = [f"{key.removeprefix(f'{group}.')}={options[key]}" for key in varied if key in options]
            labelled[" ".join([name, *shown])].append(summary)
    return labelled


def _one_per_seed(summaries: Summaries) -> Summaries:
    """A repeat has the same instances and noise, so only the longest, then the latest, counts."""
    ranked = sorted(summaries, key=lambda summary: (len(summary["regret"]), summary["written"]))
    kept = {summary["config"]["seed"]: summary for summary in ranked}
    for summary in ranked:
        if (later := kept[summary["config"]["seed"]]["folder"]) != summary["folder"]:
            print(f"left out {summary['folder']}, which {later} repeats", file=sys.stderr)
    return list(kept.values())


def _row(entry: Entry, reference: Entry) -> list[str]:
    regret, theirs = entry.per_run("regret"), reference.per_run("regret")
    batches = list(entry.per_run("batches").values())
    row = [entry.label, str(len(regret)), with_error(list(regret.values())), f"{np.mean(batches):,.1f}"]
    differences = np.array([value - theirs[key] for key, value in regret.items() if key in theirs])
    if entry is reference or len(differences) < 2:
        return [*row, "", "", "" if entry is reference else str(len(differences))]
    mean, reach = differences.mean(), t_quantile(0.95, len(differences) - 1) * standard_error(differences)
    style = "+,.0f" if max(abs(mean), reach) >= 100 else "+.3g"
    interval = f"{mean - reach:{style}} to {mean + reach:{style}}"
    return [*row, f"{mean:{style}}", interval, str(len(differences))]


def _plot(problems: dict[str, list[Entry]], output: Path) -> None:
    from matplotlib.figure import Figure

    columns = math.ceil(math.sqrt(len(problems)))
    rows = math.ceil(len(problems) / columns)
    figure = Figure(figsize=(7.5 * columns, 4.2 * rows), layout="constrained")
    for place, (title, entries) in enumerate(problems.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        draw_curves(axes, [entry.curve() for entry in entries], "regret")
        axes.set_title(title, parse_math=False)
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(output, dpi=130)


if __name__ == "__main__":
    sys.exit(main())
