import inspect
import subprocess
import sys

import pytest

from torchbandit import _flags
from torchbandit.cli import main
from torchbandit.study import Study, design


def loaded_by(folder, *commands):
    code = f"""
import sys
from torchbandit.cli import main
for words in {commands!r}:
    try:
        assert main(words.split()) == 0
    except SystemExit as stop:
        assert stop.code == 0
print(*sys.modules)"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, check=True
    )
    return set(done.stdout.splitlines()[-1].split())


def test_help_loads_nothing_heavy(tmp_path):
    loaded = loaded_by(tmp_path, "", "--help", "--version", *(f"{name} --help" for name in _flags._ABOUT))
    assert "torchbandit.cli" in loaded and not loaded & {"torch", "pandas", "numpy"}


def test_bookkeeping_does_without_torch(tmp_path):
    (tmp_path / "c.csv").write_text("id,reward\nA,1\nB,2\n")
    commands = ["init s c.csv --batches 2 --budget 9 --ignore reward", "record s c.csv", "export s -o h.csv"]
    loaded = loaded_by(tmp_path, *commands, "withdraw s A", "add s c.csv", "undo s", "status s")
    assert "sqlite3" in loaded and "torch" not in loaded


@pytest.mark.parametrize("command", sorted(_flags._ABOUT.keys() - {"status"}))
def test_the_flags_are_the_keywords_of_python(command):
    function = {"init": Study.create, "design": design}.get(command) or getattr(Study, command)
    keywords = set(inspect.signature(function).parameters) - {"self", "path"}
    if "reading" in keywords:
        keywords ^= {"reading", "sheet", "header_row", "decimal", "encoding"}
    parser = _flags.command_parser()._subparsers._group_actions[0].choices[command]
    assert {action.dest for action in parser._actions} - {"help", "study"} == keywords


@pytest.mark.parametrize(
    "words, cause",
    [
        ("plna s", "'plan'"),
        ("plan s", "-o"),
        ("init s c --batches four", "--batches"),
        ("status s --jsn", "--jsn"),
    ],
)
def test_a_mistyped_command_gets_one_line(capsys, words, cause):
    with pytest.raises(SystemExit) as stop:
        main(words.split())
    err = capsys.readouterr().err
    assert stop.value.code == 2 and cause in err and err.count("\n") == 1


def test_every_command_says_what_to_do_next(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.csv").write_text("id,x\nA,1\nB,2\n")
    (tmp_path / "r.csv").write_text("id,reward\nA,1\n")
    arguments = {
        "init": "c.csv --batches 2 --batch-size 1,000",
        "plan": "-o p.csv",
        "record": "r.csv",
        "report": "-o r.html",
        "add": "c.csv",
        "withdraw": "A",
        "extend": "--batches 1",
        "export": "-o h.xlsx",
        "design": "c.csv --runs 2 -o d.xlsx",
    }
    for command in _flags._ABOUT:
        assert (
            main([command, *["my study"] * (command != "design"), *arguments.get(command, "").split()]) == 0
        )
        out = capsys.readouterr().out
        assert out.splitlines()[-1].startswith("Next: ") and "`" not in out


def flags_with_values():
    for command, parser in _flags.command_parser()._subparsers._group_actions[0].choices.items():
        yield from ((command, a) for a in parser._actions if a.option_strings and a.nargs != 0)


def test_no_repeated_flag_is_dropped_in_silence(capsys):
    required = {
        "init": "s c",
        "record": "s r",
        "add": "s c",
        "design": "c --runs 1 -o 1",
        "extend": "s --batches 1",
    }
    parser, lists = _flags.command_parser(), set()
    for command, action in flags_with_values():
        start = [command, *required.get(command, "s -o 1").split()]
        one, two = ([action.option_strings[-1], *[value] * (action.nargs or 1)] for value in "12")
        parser.parse_args([*start, *one, *one])
        try:
            assert getattr(parser.parse_args([*start, *one, *two]), action.dest) == ["1", "2"]
            lists.add(action.dest)
        except SystemExit as stop:
            err = capsys.readouterr().err
            assert stop.code == 2 and f"{one[0]} is given twice" in err and err.count("\n") == 1
    roles = {"ignore", "categorical", "log", "quadratic", "text"}
    assert lists == {"reward", "control", "reference", "require", "exclude", *roles}


def test_the_study_package_is_an_attribute():
    code = "import torchbandit as tb; print(tb.study.design.__name__, tb.study.Study is tb.Study)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["design", "True"]
