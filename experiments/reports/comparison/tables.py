"""A measure's means as LaTeX, Markdown or CSV, with each problem's best marked."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from experiments.reports.comparison.entries import Entry, by_problem, order, without
from experiments.reports.comparison.names import Names
from experiments.reports.markdown import table
from torchbandit.tracking.curves import with_error

SUFFIXES = (".tex", ".md", ".csv")
# More values of a key than this go down the page.
_MOST_COLUMNS = 6
_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # After the \\ that ends a row, these two would be read as its options.
    "[": "{[}",
    "*": "{*}",
}


@dataclass
class _Grid:
    """`blocks` of rows, whose first `labels` cells are text and whose others are entries or None."""

    header: list[str]
    labels: int
    blocks: list[list[list[Any]]]
    across: list[Any]  # The values of the swept key, if the columns are those.


def table_text(entries: Sequence[Entry], suffix: str, measure: str, against: str | None, names: Names) -> str:
    best = _best(entries, measure)
    against = None if against == "policy" else against
    if suffix == ".csv":
        return _csv(entries, best, measure, against, names)
    grid = _grid(entries, against, names)

    def cells(row: list[Any], text: Callable[[str], str], plus_minus: str, bold: str) -> list[str]:
        figures = [
            with_error(one.values(measure)).replace("+/-", plus_minus) if one else ""
            for one in row[grid.labels :]
        ]
        marked = [
            bold % cell if one in best else cell
            for one, cell in zip(row[grid.labels :], figures, strict=True)
        ]
        return [*map(text, row[: grid.labels]), *marked]

    about = f"Mean {Names().key(measure)} +/- one standard error. The lowest for each problem is bold."
    if suffix == ".md":
        rows = [cells(row, _markdown, "±", "**%s**") for block in grid.blocks for row in block]
        return f"{table([*map(_markdown, grid.header)], rows, grid.labels)}\n\n{about.replace('+/-', '±')}\n"
    lines = [
        f"% {about}",
        "% The rules are those of booktabs, if it is loaded.",
        "".join(rf"\providecommand{{\{rule}rule}}{{\hline}}" for rule in ("top", "mid", "bottom")),
        rf"\begin{{tabular}}{{{'l' * grid.labels}{'r' * (len(grid.header) - grid.labels)}}}",
        r"\toprule",
    ]
    header = grid.header
    if grid.across and against:  # The key is said once, above its values, which keeps the table narrow.
        span = rf"\multicolumn{{{len(grid.across)}}}{{c}}{{{_latex(names.key(against))}}}"
        lines.append(" & " * grid.labels + span + r" \\")
        header = [
            *header[: grid.labels],
            *("none" if one is None else names.value(one, ",") for one in grid.across),
        ]
    lines.append(" & ".join(map(_latex, header)) + r" \\")
    for block in grid.blocks:
        lines += [
            r"\midrule",
            *(" & ".join(cells(row, _latex, r"$\pm$", r"\textbf{%s}")) + r" \\" for row in block),
        ]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _best(entries: Sequence[Entry], measure: str) -> set[Entry]:
    """All that tie for the lowest mean, where there is a rival."""
    means = {entry: entry.mean_and_error(measure)[0] for entry in entries}
    contests = [rivals for rivals in by_problem(entries).values() if len(rivals) > 1]
    return {one for rivals in contests for one in rivals if means[one] == min(map(means.__getitem__, rivals))}


def _grid(entries: Sequence[Entry], against: str | None, names: Names) -> _Grid:
    """Policies down, and the values of `against` across, in a block for each problem; or problems across."""
    heading: Callable[[Any], str] = (lambda value: names.setting(against, value)) if against else names.label
    cells = {
        (without(one.problem, against), without(one.policy, against), one.setting(against))
        if against
        else ((), one.policy, one.problem): one
        for one in entries
    }
    blocks, rows, columns = (sorted({place[axis] for place in cells}, key=order) for axis in range(3))
    row_name: Callable[[Any], str]
    corner, row_name, column_name = names.key("policy"), names.label, heading
    across = columns if against else []
    if len(columns) > max(_MOST_COLUMNS, len(rows)):
        cells = {(block, column, row): one for (block, row, column), one in cells.items()}
        rows, columns, across = columns, rows, []
        corner, row_name, column_name = "", heading, names.label
    has_blocks = len(blocks) > 1
    grid = _Grid(
        [*[names.key("problem")] * has_blocks, corner, *map(column_name, columns)], 1 + has_blocks, [], across
    )
    for block in blocks:
        found = {row: [cells.get((block, row, column)) for column in columns] for row in rows}
        lines = [[row_name(row), *line] for row, line in found.items() if any(line)]
        titles = [[names.label(block)], *[[""]] * (len(lines) - 1)] if has_blocks else [[]] * len(lines)
        grid.blocks.append([title + line for title, line in zip(titles, lines, strict=True)])
    return grid


def _csv(entries: Sequence[Entry], best: set[Entry], measure: str, against: str | None, names: Names) -> str:
    """A row for each entry, in full precision."""
    from torchbandit.tables.writer import escape

    keys = [against] if against else []
    header = ["problem", "policy", *keys, *["runs"] * (against != "runs"), measure, "standard_error", "best"]
    rows: list[list[Any]] = [header]
    for one in entries:
        labels = [names.label(without(facets, against)) for facets in (one.problem, one.policy)]
        swept = [
            names.value(value) if isinstance(value, str | tuple) else value
            for value in map(one.setting, keys)
        ]
        mean, error = one.mean_and_error(measure)
        spread = error if len(one.values(measure)) > 1 else None
        rows.append([*labels, *swept, *[one.runs] * (against != "runs"), mean, spread, one in best])
    text = io.StringIO()
    csv.writer(text).writerows(
        [escape(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return text.getvalue()


def _markdown(text: str) -> str:
    # An underscore within a word is no markup.
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))


def _latex(text: str) -> str:
    return re.sub(
        "-(?=-)", "-{}", "".join(_LATEX.get(sign) or _greek(sign) for sign in " ".join(text.split()))
    )


def _greek(sign: str) -> str:
    """pdfLaTeX has Greek letters only in formulas, and only those that differ from Latin ones."""
    found = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(sign, ""))
    if not found or found[2] == "OMICRON" or (found[1] == "CAPITAL" and sign not in "ΓΔΘΛΞΠΣΦΨΩ"):
        return sign
    name = found[2].lower().replace("lamda", "lambda")
    return f"$\\{name.title() if found[1] == 'CAPITAL' else name}$"
