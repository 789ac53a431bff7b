"""The `torchbandit` command: a thin layer over `Study`, whose keywords are its flags."""

import io
import logging
import os
import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torchbandit._flags import command_parser

# Larger batches are likely to be traffic, for which a plan of counts is suggested.
_MOST_BY_HAND = 5_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0, or 1 after a refusal; a mistake in the arguments exits with 2."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parser = command_parser()
    options = vars(parser.parse_args(argv))
    if (command := options.pop("command")) is None:
        parser.print_help()
        return 0
    try:
        with _messages_printed():
            if advice := _run(command, options):
                print(f"Next: {advice}")
        sys.stdout.flush()
    except ValueError as error:
        return _fail(_with_flags(str(error)))
    except BrokenPipeError:
        # Whoever read the output has seen enough; Python must not try to flush it again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        return _fail(f"{error.filename or 'a file'}: {error.strerror or error}")
    except MemoryError:
        return _fail("there is not enough memory; use fewer candidates or columns, or plan with --counts")
    except KeyboardInterrupt:
        return _fail("interrupted. A command takes effect whole or not at all; status shows which", 130)
    return 0


def _run(command: str, options: dict[str, Any]) -> str | None:
    """Carry out a command, and return what to do next."""
    from torchbandit.study import Study, design
    from torchbandit.study.output.messages import CAPPED

    if command == "design":
        design(**options)
        return "run these, and fill in reward. A study of the same candidates can record that file."
    path = options.pop("study")
    study = Study.create(path, **options) if command == "init" else Study(path)

    def suggest(name: str, *words: str) -> str:
        return " ".join(["torchbandit", name, *map(_quoted, (path, *words))])

    def suggest_plan(number: int, trials: float, *flags: str) -> str:
        return suggest("plan", *["--counts"] * (trials > _MOST_BY_HAND), *flags, "-o", f"batch{number}.xlsx")

    if command == "init":
        trials = options.get("batch_size") or options["budget"] / options.get("batches", 1)
        return f"if a role above is wrong, delete {path} and init again. Otherwise: {suggest_plan(1, trials)}"
    if command == "status":
        status = study.status()
        if options:
            print(status.to_json())
            return None
        print(status)
        report, trials = (
            suggest("report", "-o", "report.html"),
            status.trials_left / (status.batches_left or 1),
        )
        if status.pending and not status.trials_left:
            return f"{suggest('record', 'FILE')} with the pending results, or {report}"
        if status.pending:
            onward = suggest_plan(status.batches + 1, trials, "--next")
            return f"{suggest('record', 'FILE')}, or go on without the pending trials: {onward}"
        if CAPPED in status.advice:
            return f"{report}, or go on with more candidates: {suggest('add', 'FILE')}"
        if status.worth_continuing is False:
            return report
        if not status.trials_left:
            return f"{report}, or allow more batches: {suggest('extend', '--help')}"
        return suggest_plan(status.batches + 1, trials)
    if command == "withdraw":
        study.withdraw(*options["ids"])
    elif command == "plan":
        columns = [*study.plan(**options).columns]
        empty = columns[columns.index("share" if options.get("counts") else "reward") + 1 :]
    else:
        getattr(study, command)(**options)
    if command == "plan":
        work = "correct count and add a column sum or mean" if options.get("counts") else "fill in reward"
        work += "".join(f", fill in {name}" if options.get("counts") else f" and {name}" for name in empty)
        return f"run the trials, {work}, then: {suggest('record', options['output'])}"
    return {
        "record": suggest("status"),
        "undo": f"correct the file, then: {suggest('record', 'FILE')}",
        "report": "open it in a browser.",
        "export": "open it in a spreadsheet; the rows whose state is 'used' are the results that count.",
    }.get(command, suggest("plan", "-o", "FILE.xlsx"))


@contextmanager
def _messages_printed() -> Iterator[None]:
    class Printer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            print("Note: " * (record.levelno > logging.INFO) + _with_flags(record.getMessage()))

    log, printer = logging.getLogger("torchbandit.study"), Printer()
    level, propagate = log.level, log.propagate
    log.addHandler(printer)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(printer)
        log.setLevel(level)
        log.propagate = propagate


def _with_flags(message: str) -> str:
    return re.sub(r"`([a-z_]+)`", lambda option: "--" + option[1].replace("_", "-"), message)


def _quoted(word: str) -> str:
    if os.name == "nt":
        return f'"{word}"' if re.search(r"[^\w.:/\\-]", word) else word
    return shlex.quote(word)


def _fail(message: str, code: int = 1) -> int:
    print(f"error: {message}", file=sys.stderr)
    return code
