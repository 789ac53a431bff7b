"""The words that the `torchbandit` command takes, and its help. Needs no torch."""

import argparse
import re
from typing import Any, NoReturn

from torchbandit import __version__

_OVERVIEW = """\
Find the best of many candidates in a few batches of trials.

  torchbandit init my.study candidates.xlsx --batches 4 --batch-size 96
  torchbandit plan my.study -o batch1.xlsx     then run the trials and fill in reward
  torchbandit record my.study batch1.xlsx
  torchbandit status my.study                  then plan the next batch"""
_ABOUT = {
    "init": "create a study from a table with a row per candidate",
    "plan": "write the trials to run now",
    "record": "add results: a filled-in plan, rows of id and reward, or of id, count and mean or sum",
    "status": "rank the candidates, and say whether going on is worth it",
    "report": "write a web page with the ranking and plots",
    "add": "add candidates, or bring back withdrawn ones",
    "withdraw": "stop planning some candidates; their results are still used",
    "extend": "allow more batches",
    "undo": "take back the results that were recorded last",
    "export": "write the whole history",
    "design": "choose the most informative runs for a single round, without a study",
}
_COMBINE = "each column lists one factor's levels; the candidates are all combinations"
_USAGE = {
    "init": "STUDY CANDIDATES --batches B --batch-size N [options]",
    "record": "STUDY FILE [options]",
    "add": "STUDY CANDIDATES [options]",
    "design": "CANDIDATES --runs N -o FILE [options]",
}


class _Once(argparse.Action):
    """Stores a value. Plain argparse would let a second one replace it without a word."""

    # The options that this has stored a value in. Until then, what they hold is a default.
    _filled: Any = None

    def __call__(
        self, parser: argparse.ArgumentParser, options: Any, value: Any, flag: str | None = None
    ) -> None:
        if self._filled is options and self.nargs == "+":
            value = [*getattr(options, self.dest), *value]
        elif self._filled is options and repr(first := getattr(options, self.dest)) != repr(value):
            parser.error(f"{flag} is given twice, as {first} and {value}, but takes one value; leave one out")
        setattr(options, self.dest, value)
        self._filled = options


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        # Or else argparse takes -inf and -1e3 for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf(inity)?$)", re.IGNORECASE)
        self.register("action", None, _Once)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see {self.prog} --help\n")


def command_parser() -> argparse.ArgumentParser:
    parser = Parser("torchbandit", None, _OVERVIEW, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--version", action="version", version=f"torchbandit {__version__}")
    group = parser.add_subparsers(dest="command", metavar="COMMAND")
    commands = {}
    for name, about in _ABOUT.items():
        # A flag that is not given is not passed on, so each default is stated once, in Study.
        commands[name] = group.add_parser(
            name,
            usage=f"%(prog)s {_USAGE[name]}" if name in _USAGE else None,
            help=about,
            description=about,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        if name != "design":
            commands[name].add_argument("study", metavar="STUDY", help="the study's file")
    for name in ("init", "add", "design"):
        commands[name].add_argument("candidates", metavar="CANDIDATES", help="a CSV, TSV or xlsx file")
    for name in ("plan", "report", "export", "design"):
        kind = "a .html file" if name == "report" else "a .xlsx or .csv file"
        commands[name].add_argument("-o", "--output", metavar="FILE", required=True, help=kind)

    _study_options(commands["init"])
    flag = commands["plan"].add_argument
    flag(
        "--counts", action="store_true", help="a row per candidate with its count and share, to split traffic"
    )
    flag("--next", action="store_true", help="start the next batch although trials are pending")
    flag("--batch-size", metavar="N", type=count, help="the trials of this batch alone, as for half a plate")
    _record_options(commands["record"])
    for name in ("add", "design"):
        commands[name].add_argument("--combine", action="store_true", help=_COMBINE)
    commands["status"].add_argument(
        "--json", action="store_true", help="print JSON alone, with every candidate"
    )
    commands["withdraw"].add_argument("ids", metavar="ID", nargs="+", help="the id of a candidate")
    flag = commands["extend"].add_argument
    flag("--batches", metavar="B", type=count, required=True, help="the further batches")
    flag("--budget", metavar="N", type=count, help="the further trials, in a study that has a budget")
    flag = commands["design"].add_argument
    flag("--runs", metavar="N", type=count, required=True, help="the number of runs")
    flag("--cap", metavar="N", type=count, help="the most runs of one candidate")
    flag("--criterion", metavar="NAME", help="D (default) or A for the coefficients, I for the predictions")
    flag("--seed", metavar="S", type=count, help="sets the order of the runs (default 0)")
    for name in ("init", "design"):
        _column_options(commands[name])
    for name in ("init", "record", "add", "design"):
        _reading_options(commands[name])
    return parser


def _study_options(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument_group("to start with (most studies need only the first two)").add_argument
    flag("--batches", metavar="B", type=count, help="the rounds of trials")
    flag("--batch-size", metavar="N", type=count, help="the trials in every batch")
    flag("--minimize", action="store_true", help="a lower reward is better")
    flag(
        "--control",
        metavar="ID",
        action="append",
        help="a candidate to try in every batch, and to compare with",
    )
    flag("--combine", action="store_true", help=_COMBINE)

    flag = parser.add_argument_group("another question than the one best candidate").add_argument
    flag("--require", metavar="LIMIT", action="append", help='on another measured column, as in "purity>=95"')
    flag("--target", metavar="X", type=_target, help="the reward nearest to X is best")
    flag("--top", metavar="N", type=count, help="find the best N")
    flag(
        "--objective",
        metavar="NAME",
        help="best: find the best candidate (default with --batch-size); "
        "regret: get the best total over all trials (default with --budget)",
    )
    flag(
        "--bounds",
        metavar=("LOW", "HIGH"),
        nargs=2,
        type=float,
        help="the possible rewards, as in 0 100 or 0 inf",
    )

    flag = parser.add_argument_group("how trials are shared out").add_argument
    flag(
        "--budget",
        metavar="N",
        type=count,
        help="all trials, instead of --batch-size; the policy sizes the batches",
    )
    flag("--cap", metavar="N", type=count, help="the most trials of one candidate")
    flag("--floor", metavar="SHARE", help="every candidate's least share of a batch, as in 0.02 or 2%%")
    flag(
        "--reference",
        metavar="ID",
        action="append",
        help="a control that cannot win, such as a blank; in the table or not",
    )
    flag(
        "--control-trials",
        metavar="N",
        type=count,
        help="of each control in a batch (default 1, or a tenth of traffic)",
    )
    flag(
        "--policy", metavar="NAME", help="lookahead (default), batched_ts, or blae with --budget and --noise"
    )
    flag("--noise", metavar="SD", type=float, help="for blae: the standard deviation of one result")
    flag("--seed", metavar="S", type=count, help="the same seed and results give the same plans (default 0)")


def _record_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", metavar="FILE", help="a CSV, TSV or xlsx file")
    parser.add_argument("--amend", action="store_true", help="let changed values replace recorded ones")
    parser.add_argument("--again", action="store_true", help="count a file without trial numbers once more")
    parser.add_argument(
        "--batch", metavar="N", type=count, help="the batch that rows without trial numbers answer"
    )
    parser.add_argument(
        "--block", metavar="COL", help="names each row's day or plate, where those may differ"
    )
    columns = {
        "id": "the candidates' ids",
        "reward": "one trial's result; repeat the flag for columns of replicates",
        "count": "the number of trials in a total",
        "mean": "their mean",
        "sum": "their sum",
        "sd": "their standard deviation, or a standard error that is named so",
    }
    group = parser.add_argument_group("columns that have other names")
    for name, about in columns.items():
        group.add_argument(
            f"--{name}", metavar="COL", action="append" if name == "reward" else _Once, help=about
        )


def _column_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the candidates' columns (repeat a flag for several columns)")
    group.add_argument("--id", metavar="COL", help="names the candidates")
    roles = {
        "ignore": "is no feature",
        "categorical": "its numbers are labels",
        "log": "acts by factors, as a dose does",
        "quadratic": "gets a square, and interactions with the other such columns",
        "text": "is free text to embed; needs the text extra",
    }
    for name, about in roles.items():
        group.add_argument(f"--{name}", metavar="COL", action="append", help=about)
    group.add_argument(
        "--exclude",
        metavar="RULE",
        action="append",
        help='leave out candidates, as in "solvent=water and temp>100"',
    )
    group.add_argument("--text-model", metavar="NAME", help="a Hugging Face sentence encoder, or its folder")


def _reading_options(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument_group("for a file that can be read in several ways").add_argument
    flag("--sheet", metavar="NAME", help="the sheet of a workbook")
    flag("--header-row", metavar="N", type=count, help="the row with the columns' names; 0 for none")
    flag("--decimal", metavar="MARK", help=". or ,")
    flag("--encoding", metavar="NAME", help="such as cp1252 or gbk")


def _target(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give a plain number, not {text!r}: 0.5 for half of all trials, or 50 for results such as 50%"
        ) from None


def count(text: str) -> int | float:
    """96, 100,000 or 1e5. Its name appears in argparse's message."""
    if re.fullmatch(r"-?\d+|\d{1,3}([,_]\d{3})+", text):
        return int(re.sub("[,_]", "", text))
    if "e" not in text.lower():
        raise ValueError(text)
    return float(text)
