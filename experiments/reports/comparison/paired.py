"""For each problem, every policy's paired difference from a baseline."""

import math
import re
from collections.abc import Sequence

import numpy as np

from experiments.reports.comparison.entries import Entry, by_problem
from experiments.reports.comparison.names import Names
from experiments.reports.markdown import standard_error, table
from torchbandit._options import suggest
from torchbandit.tracking.curves import with_error


def paired_tables(entries: Sequence[Entry], measure: str, baseline: str | None) -> str:
    names = Names()
    labels = {entry: names.label(entry.policy) for entry in entries}
    if baseline is not None and baseline not in labels.values():  # Labels write 1.0 as 1.
        baseline = re.sub(r"(?<==)-?\d+\.\d+(e-?\d+)?", lambda found: names.value(float(found[0])), baseline)
    if baseline is not None and baseline not in labels.values():
        raise ValueError(
            f"--baseline cannot be {baseline!r}; {suggest(baseline, dict.fromkeys(labels.values()))}"
        )
    beside, texts = "regret" if measure == "batches" else "batches", []
    for problem, rivals in by_problem(entries).items():
        reference = min(
            rivals,
            key=lambda one: (labels[one] != baseline, labels[one] != "blae", one.setting("policy") != "blae"),
        )
        header = [
            "policy",
            "runs",
            names.key(measure),
            beside,
            f"less {labels[reference]}",
            "95% interval",
            "pairs",
        ]
        rows = [
            [labels[one], str(one.runs), with_error(one.values(measure)), f"{one.values(beside).mean():,.1f}"]
            + (["", "", ""] if one is reference else _difference(one, reference, measure))
            for one in rivals
        ]
        texts.append(f"{names.label(problem)}\n\n{table(header, rows)}\n")
    return "\n".join(texts)


def t_quantile(level: float, degrees: int) -> float:
    """q with P(|T| < q) = level for Student's T, whose angle atan(T / sqrt(n)) has density cos^(n-1)."""
    angles = np.linspace(0, min(math.pi / 2, 10 / math.sqrt(degrees)), 20_001)
    mass = np.r_[0, np.cumsum(np.cos((angles[1:] + angles[:-1]) / 2) ** (degrees - 1))]
    return math.sqrt(degrees) * math.tan(np.interp(level * mass[-1], mass, angles))


def _difference(entry: Entry, reference: Entry, measure: str) -> list[str]:
    ours, theirs = entry.per_run(measure), reference.per_run(measure)
    differences = np.array([value - theirs[key] for key, value in ours.items() if key in theirs])
    if len(differences) < 2:
        return ["", "", str(len(differences))]
    mean, reach = differences.mean(), t_quantile(0.95, len(differences) - 1) * standard_error(differences)
    style = "+,.0f" if max(abs(mean), reach) >= 100 else "+.3g"
    return [f"{mean:{style}}", f"{mean - reach:{style}} to {mean + reach:{style}}", str(len(differences))]
