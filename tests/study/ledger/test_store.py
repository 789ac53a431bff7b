"""Nothing is lost or counted twice, whatever happens to a command."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path, PurePosixPath, PureWindowsPath
from urllib.parse import unquote

import pandas as pd
import pytest

from tests.study.support import CANDIDATES, filled, read_rows, write_rows
from torchbandit.cli import main
from torchbandit.study import Study
from torchbandit.study.ledger import store
from torchbandit.study.ledger.outcomes import as_study

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")
MANY = "id,reward\n" + "".join(f"{'ABCE'[i % 4]},{i}\n" for i in range(20_000))
# Spills to the file at once, so that the kill leaves it half written.
KILLED_AFTER = """
import os, signal
from torchbandit.study.ledger.store import Store
write = Store.{0}
def die(self, *args):
    self._connection.execute("PRAGMA cache_size = 1")
    write(self, *args)
    os.kill(os.getpid(), signal.SIGKILL)
Store.{0} = die
"""


def start(*words, first=""):
    code = f"{first}\nfrom torchbandit.cli import main\nraise SystemExit(main())"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code, *words], **pipes)


def finish(process):
    _, err = process.communicate(timeout=300)
    return process.returncode, err


@posix
def test_a_kill_in_mid_write_is_taken_back(user):
    user.init()
    user.record("id,reward\nA,1\n")
    before = Path("s.study").read_bytes()
    killed = start("record", "s.study", user.file(MANY), first=KILLED_AFTER.format("add_results"))
    assert finish(killed)[0] == -signal.SIGKILL
    assert Path("s.study").stat().st_size > len(before)
    assert user.status()["observations"] == 1 and Path("s.study").read_bytes() == before
    user.record(MANY)
    assert user.status()["observations"] == 20_001


@posix
def test_a_kill_during_an_upgrade_leaves_format_1(user):
    shutil.copy(Path(__file__).with_name("format1.study"), "s.study")
    before, history = Path("s.study").read_bytes(), user.history()
    rows = user.file("id,reward,note\n" + "D,<1,cloudy\n" * 5000)
    killed = start("record", "s.study", rows, first=KILLED_AFTER.format("add_extra"))
    assert finish(killed)[0] == -signal.SIGKILL and Path("s.study").stat().st_size > len(before)
    assert user.history() == history and Path("s.study").read_bytes() == before
    user.do("record", rows)
    assert format_of("s.study") == 2 and user.history()[-1]["note"] == "cloudy"


@posix
def test_a_killed_init_can_be_run_again(user):
    many = user.file("x\n" + "\n".join(map(str, range(5000))))
    words = ("init", "s.study", many, "--batches", "2", "--budget", "9")
    assert finish(start(*words, first=KILLED_AFTER.format("add_candidates")))[0] == -signal.SIGKILL
    assert Path("s.study").stat().st_size
    assert "5,000 candidates" in user.run(*words)


@posix
def test_a_full_disk_changes_nothing(user):
    user.init()
    user.plan()
    user.file(MANY)
    user.file("x\n" + "\n".join(map(str, range(5000))), "large.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}

    def on_a_disk_of(size, *words):
        return start(
            *words, first=f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size}))"
        )

    for words in [
        (100_000, "record", "s.study", "results.csv"),
        (20_000, "init", "new.study", "large.csv", "--batches", "2", "--budget", "9"),
        (50, "plan", "s.study", "-o", "again.csv"),
        (50, "plan", "s.study", "-o", "again.xlsx"),
    ]:
        code, err = finish(on_a_disk_of(*words))
        assert code == 1 and err.startswith("error: cannot write") and err.count("\n") == 1
        assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_commands_at_once_lose_nothing_and_count_nothing_twice(user):
    user.init()
    write_rows("plan.csv", filled(user.plan()))
    files = ["plan.csv", user.file(MANY)] * 2
    # They queue behind this lock, and so really meet.
    with closing(sqlite3.connect("s.study", isolation_level=None)) as lock:
        lock.execute("BEGIN IMMEDIATE")
        ready = "import torchbandit.study; print(flush=True)"
        running = [start("record", "s.study", file, first=ready) for file in files]
        for process in running:
            process.stdout.readline()
    assert [finish(process) for process in running] == [(0, "")] * 4
    assert user.status()["observations"] == 20_008


def test_a_study_that_stays_locked_is_reported(user, monkeypatch):
    user.init()
    monkeypatch.setattr(store, "WAIT_SECONDS", 0.05)
    with closing(sqlite3.connect("s.study", isolation_level=None)) as lock:
        lock.execute("BEGIN IMMEDIATE")
        assert "another program" in user.refused("withdraw", "A")


def test_an_interrupt_changes_nothing(user, monkeypatch, capsys):
    user.init()
    before = {path: path.read_bytes() for path in Path().iterdir()}

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(store.Store, "add_sheet", interrupt)
    assert main(["plan", "s.study", "-o", "plan.csv"]) == 130
    assert "interrupted" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_nobodys_work_is_overwritten(user, capsys):
    user.init()
    assert "exists already" in user.refused("init", "candidates.csv", "--batches", 1, "--budget", 4)
    assert main(["init", "candidates.csv", "s.study", "--batches", "1", "--budget", "4"]) == 1
    assert "delete" not in capsys.readouterr().err
    write_rows("mine.csv", filled(user.plan()))
    user.file("<p>notes</p>", "mine.html")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for command, file in [
        ("plan", "mine.csv"),
        ("plan", "candidates.csv"),
        ("export", "mine.csv"),
        ("report", "mine.html"),
    ]:
        assert "may hold your work" in user.refused(command, "-o", file)
    assert "may hold your work" in user.refused("plan", "--next", "-o", "mine.csv")
    assert "may hold your work" in user.refused("design", "candidates.csv", "--runs", 4, "-o", "mine.csv")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    user.do("record", "mine.csv")
    assert "Batch 2" in user.do("plan", "-o", "plan1.csv")


def test_a_plan_that_cannot_be_written_is_not_issued(user):
    user.init()
    Path("folder.csv").mkdir()
    for file, cause in [
        ("no/plan.csv", "no folder"),
        ("folder.csv", "is a folder"),
        ("plan.pdf", ".xlsx or .csv"),
    ]:
        assert cause in user.refused("plan", "-o", file)


def test_other_files_are_not_taken_for_a_study(user):
    assert "there is no study" in user.refused("status")
    user.file(CANDIDATES * 50, "s.study")
    assert "not a study" in user.refused("status")
    Path("s.study").unlink()
    with closing(sqlite3.connect("s.study")) as other:
        other.execute("CREATE TABLE t (x)")
    assert "not a study" in user.refused("withdraw", "A")
    user.init()
    Path("s.study").write_bytes(Path("s.study").read_bytes()[:6000])
    assert "damaged" in user.refused("status")


def test_the_history_is_append_only(user):
    user.init()
    user.record("id,reward\nA,1\n")
    with closing(sqlite3.connect("s.study")) as connection:
        for statement in ("DELETE FROM results", "UPDATE results SET mean = 2", "DELETE FROM steps"):
            with pytest.raises(sqlite3.IntegrityError, match="append-only"):
                connection.execute(statement)


def test_a_format_1_study_still_opens(tmp_path):
    """The file was written by the first release, with one step of every kind. Never regenerate it."""
    study = Study(shutil.copy(Path(__file__).with_name("format1.study"), tmp_path))
    status = study.status()
    assert (status.best, status.observations, status.failed, status.pending) == ("D", 1006, 1, 9)
    assert (status.batches, status.batches_left, status.trials_left) == (2, 2, 16)
    observed = status.ranking.set_index("id")["observed"].to_dict()
    assert observed == pytest.approx({"D": 1.25, "B": 4.25, "=2+3": 6.55, "007": 9.0})
    assert study.plan()[["trial", "id", "mass"]].to_numpy().tolist() == [
        [9, "B", "2.5 mg"],
        [10, "B", "2.5 mg"],
        [11, "007", "1 mg"],
        [12, "B", "2.5 mg"],
        [13, "B", "2.5 mg"],
        [14, "B", "2.5 mg"],
        [15, "B", "2.5 mg"],
        [16, "B", "2.5 mg"],
    ]
    assert len(study.plan(next=True)) == 8


def test_a_format_2_study_still_opens(tmp_path):
    """It has bounds, blocks, a named batch, a row not run and an unwritten plan. Never regenerate it."""
    study = Study(shutil.copy(Path(__file__).with_name("format2.study"), tmp_path))
    facts = study._facts()
    assert facts.settings.possible == (0, 100) and facts.labels == ["plate p1", "plate p2"]
    assert facts.current[["batch", "trial", "candidate", "count", "mean", "block"]].tolist() == [
        (0, 0, 0, 1, 10, 1),
        (0, 0, 2, 1, 35, 2),
        (1, 1, 1, 2, 42, 0),
        (1, 0, 1, 20, 55, 0),
    ]
    assert [counts.sum() for counts in facts.pending_by_batch] == [2, 4]
    assert study.plan(next=True)["trial"].tolist() == [5, 6, 7, 8]
    assert study.record(pd.DataFrame({"id": ["A", "B", "C"], "reward": [10, 20, 35]}), amend=True) == 1


def test_a_format_2_study_with_a_question_still_opens(tmp_path):
    """It has factors, rules, controls, limits, other columns and a short batch. Never regenerate it."""
    study = Study(shutil.copy(Path(__file__).with_name("format2_question.study"), tmp_path))
    facts = study._facts()
    assert facts.settings.aim.endswith("2 candidates with the reward nearest to 50, among those with g <= 2%")
    assert (facts.settings.controls, facts.settings.floor, facts.trials_left) == (["1", "blank"], 0.1, 10)
    assert facts.candidates.features().values[:5, -1].tolist() == [0, 1, 2, 0, 1]
    used = study.export().query("state == 'used'")
    assert used[["reward", "limit", "g", "lot"]].to_numpy().tolist() == [
        [40, "", "1.5%", "007"],
        [60, ">", "<1%", "008"],
    ]
    measures = as_study(facts, facts.settings.require[0]).observed
    assert measures[["mean", "side"]].tolist() == [(1.5, 0), (1, -1)]
    assert study.add({"kind": ["u", "v"], "dose": 1000}, combine=True) == ["6"]


def format_of(path):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


def test_a_format_1_study_is_upgraded_by_its_first_write_alone(user):
    shutil.copy(Path(__file__).with_name("format1.study"), "s.study")
    before, history = Path("s.study").read_bytes(), user.history()
    assert "no candidate" in user.refused("record", user.file("id,reward\nnone,1\n"))
    assert Path("s.study").read_bytes() == before and format_of("s.study") == 1
    user.record("id,day,reward\nD,Monday,2\n", "--block", "day")
    assert format_of("s.study") == 2
    assert [row for row in user.history() if row.pop("day") != "Monday"] == history
    with store.opened(Path("s.study")) as stored:
        facts = stored.facts()
        assert not stored.handover_failed(2)
    assert facts.labels == ["day Monday"] and facts.settings.bounds is None
    assert facts.results["block"].tolist() == [0] * (len(facts.results) - 1) + [1]


@pytest.mark.parametrize("kept", [-1, -8, -12, -30, -4096, 110, 50, 0])
def test_a_study_that_is_cut_short_is_refused(user, kept):
    user.init()
    user.record("id,reward\n" + "".join(f"{'ABCE'[i % 4]},{i / 7}\n" for i in range(300)))
    Path("s.study").write_bytes(Path("s.study").read_bytes()[:kept])
    for words in (["status"], ["export", "-o", "h.csv"], ["record", "results.csv", "--again"]):
        assert "cut short" in (message := user.refused(*words)) and "copy" in message


def test_rows_that_were_overwritten_give_no_traceback(user):
    user.init()
    user.record("id,reward\n" + "".join(f"{'ABCE'[i % 4]},{i / 7}\n" for i in range(300)))
    Path("s.study").write_bytes(Path("s.study").read_bytes()[:-200] + bytes(200))
    assert "damaged" in user.refused("export", "-o", "h.csv")


@pytest.mark.parametrize(
    "path, expected",
    [
        (PureWindowsPath(r"\\server\share\my s.study"), "//server/share/my s.study"),
        (PureWindowsPath(r"\\?\UNC\server\share\s.study"), "//server/share/s.study"),
        (PureWindowsPath(r"C:\lab\50%#é.study"), "/C:/lab/50%#é.study"),
        (PureWindowsPath(r"\\?\C:\lab\s.study"), "/C:/lab/s.study"),
        (PurePosixPath("/lab/a?b.study"), "/lab/a?b.study"),
    ],
)
def test_a_studys_uri_names_no_host(path, expected):
    uri = store.sqlite_uri(path)
    assert uri.startswith("file:///") and not {*"?# "} & {*uri}
    assert unquote(uri.removeprefix("file://")) == expected


@posix
def test_sqlite_opens_the_uri_of_a_share(tmp_path):
    # Here two slashes are the root, so a local folder can stand in for the server.
    share = PureWindowsPath(f"/{tmp_path}/my s.study")
    with pytest.raises(sqlite3.OperationalError, match="authority"):
        sqlite3.connect(share.as_uri(), uri=True)
    sqlite3.connect(f"{store.sqlite_uri(share)}?mode=rwc", uri=True).close()
    assert (tmp_path / "my s.study").exists()


def lock(patch, name, methods):
    """As Windows does while Excel has the file `name`."""

    def guarded(method):
        def call(path, *others):
            if name in (Path(one).name for one in (path, *others)):
                raise PermissionError(13, "Access is denied")
            return method(path, *others)

        return call

    for method in methods:
        patch.setattr(Path, method, guarded(getattr(Path, method)))


@pytest.mark.parametrize("methods", [("rename", "replace"), ("read_bytes",)])
@pytest.mark.parametrize(
    "command", ["plan -o out.xlsx --next", "plan -o out.csv", "export -o out.csv", "report -o out.html"]
)
def test_a_file_that_is_open_in_excel_stops_the_command_before_it_changes_anything(
    user, monkeypatch, command, methods
):
    user.init()
    words = command.split()
    user.do(*words)
    with monkeypatch.context() as patch:
        lock(patch, words[2], methods)
        assert "open in another program" in user.refused(*words)
    user.do(*words)
    assert user.status()["batches"] == command.count("plan") + command.count("--next")
    assert not list(Path().glob(".torchbandit*"))


@pytest.mark.parametrize("flags", [[], ["--next"]])
def test_the_same_command_writes_a_batch_whose_file_was_opened_at_the_last_moment(
    user, monkeypatch, capsys, flags
):
    user.init()
    rows = user.plan()
    if not flags:
        user.record(filled(rows))
    with monkeypatch.context() as patch:
        lock(patch, "plan1.csv", ["replace"])
        for _ in range(2):
            assert main(["plan", "s.study", "-o", "plan1.csv", *flags]) == 1
            assert "open in another program" in (err := capsys.readouterr().err) and "Batch 2 is kept" in err
    assert "Batch 2 of 3: 8 trials" in user.do("plan", "-o", "plan1.csv", *flags)
    assert [int(row["trial"]) for row in read_rows("plan1.csv")] == list(range(9, 17))
    assert "Batch 3 of 3" in user.do("plan", "-o", "plan1.csv", "--next")


def test_sqlite_gets_its_options_by_keyword_as_python_3_15_demands(user, monkeypatch):
    connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda address, **options: connect(address, **options))
    assert "Created" in user.init()
