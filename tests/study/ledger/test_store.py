"""Nothing is lost or counted twice, whatever happens to a command."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from tests.study.support import CANDIDATES, filled, write_rows
from torchbandit.cli import main
from torchbandit.study import Study
from torchbandit.study.ledger import store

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
