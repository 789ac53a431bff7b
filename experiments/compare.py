"""`python -m experiments.compare FOLDER...`: paired differences, a figure, and a table for a paper."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from experiments.reports.comparison.entries import (
    MEASURES,
    POOLED_KEYS,
    Entry,
    by_problem,
    entries_of,
    setting_keys,
)
from experiments.reports.comparison.names import Names
from experiments.reports.comparison.paired import paired_tables
from experiments.reports.comparison.tables import SUFFIXES, table_text
from experiments.runner.command import guarded
from torchbandit._flags import Parser
from torchbandit._options import suggest
from torchbandit.tables.files import write_file
from torchbandit.tracking.curves import BAND
from torchbandit.tracking.results import code_notes, finished_simulations, without_repeats
from torchbandit.tracking.summaries import Simulation


def main(words: Sequence[str] | None = None) -> int:
    flags = Parser(prog="python -m experiments.compare", description="Compare results of experiments.run.")
    add = flags.add_argument
    add("folders", type=Path, nargs="+", metavar="FOLDER", help="searched with its subfolders")
    add("--baseline", help="the policy that the others are set against (default: blae, or the first)")
    add("--measure", choices=MEASURES, default="regret", help="what is compared (default: regret)")
    add("--against", metavar="KEY", help="a swept key for the x axis, such as horizon (default: the rounds)")
    add("--panels", metavar="KEY", help="a panel for each value of this key (default: for each problem)")
    add("--log", choices=("x", "y", "xy"), default="", help="the axes that are logarithmic")
    add("--names", nargs="+", default=(), metavar="OLD=NEW", help="for readers, as in blae=BLAE horizon=T")
    add("--any-code", action="store_true", help="pool results although their code differs")
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("compare.png"),
        help=".pdf, .svg or .png (default: compare.png)",
    )
    add("--table", type=Path, metavar="FILE", help="write the means to a .tex, .md or .csv file")
    options = flags.parse_args(words)
    return guarded(lambda: compare(options), options.output)


def compare(options: argparse.Namespace) -> None:
    from experiments.reports.comparison.figure import Drawing, View

    if options.table and options.table.suffix.lower() not in SUFFIXES:
        raise ValueError(f"cannot tell what to write to {options.table}; end its name in .tex, .md or .csv")
    simulations = finished_simulations(options.folders, _note)
    against, panels = (_key(flag, getattr(options, flag), simulations) for flag in ("against", "panels"))
    if against and against == panels:
        raise ValueError(f"--against and --panels are both {against}; choose two keys")
    # Runs advance together, so a run's time depends on how many there are.
    apart = {key for key in (against, panels) if key} | (
        {"runs", "device"} if options.measure == "time" else set()
    )
    _note_code(simulations, options.any_code)
    entries = entries_of(without_repeats(simulations, _note, apart & {*POOLED_KEYS}), apart)
    _note_unequal_instances(entries)

    printed, names = paired_tables(entries, options.measure, options.baseline), Names(options.names)
    drawing = Drawing(entries, View(options.measure, against, panels, options.log, names), _note)
    table = options.table and table_text(
        entries, options.table.suffix.lower(), options.measure, against, names
    )
    names.require_all_used()
    print(printed)
    drawing.save(options.output)
    print(f"Figure: {options.output} (means +/- {BAND} standard errors)")
    if table:
        write_file(options.table, table.encode())
        print(f"Table:  {options.table} (means +/- 1 standard error)")


def _key(flag: str, word: str | None, simulations: Sequence[Simulation]) -> str | None:
    """The key that `word` stands for. Its last part is enough where only one swept key ends so."""
    if word is None:
        return None
    values = {key: {one.settings.get(key) for one in simulations} for key in setting_keys(simulations)}
    if values.get(word, {None}) != {None}:
        return word
    swept = [key for key, found in values.items() if len(found - {None}) > 1 and "_target_" not in key]
    if len(matches := [key for key in swept if key.endswith(f".{word}")]) == 1:
        return matches[0]
    hint = suggest(word, swept) if swept else "nothing was swept in these results"
    raise ValueError(f"--{flag} cannot be {word!r}; {hint}")


def _note_code(simulations: Sequence[Simulation], any_code: bool) -> None:
    lines = code_notes(simulations)
    for line in lines:
        _note(f"{line}; {'pooled all the same' if any_code else 'kept apart, unless you add --any-code'}")
    if not lines and len({one.library for one in simulations}) > 1:
        _note("these results are not all from the same version of torchbandit's code")
    if any_code:
        for one in simulations:
            one.settings |= {"code": None, "env_code": None}


def _note_unequal_instances(entries: Sequence[Entry]) -> None:
    for problem, rivals in by_problem(entries).items():
        if len({frozenset(one.per_run("regret")) for one in rivals}) > 1:
            _note(
                f"on {Names().label(problem)}, the policies have different seeds or numbers of runs, "
                "so only the paired differences are on the same instances"
            )


def _note(line: str) -> None:
    print(line if line.startswith("left out") else f"note: {line}", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
