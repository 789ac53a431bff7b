"""A study as one SQLite file. Rows are only ever added, and each command is one transaction."""

import json
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

import numpy as np

from torchbandit._memory import chunks
from torchbandit.study.ledger.candidates import Candidates
from torchbandit.study.ledger.facts import BETWEEN_CELLS, MEASURE, RESULT, Batch, Extra, Facts, Step
from torchbandit.study.ledger.settings import Settings
from torchbandit.tables.columns import Column

FORMAT = 2
APPLICATION_ID = int.from_bytes(b"TBst")
WAIT_SECONDS = 120
_RESULT_KINDS = {
    name: "REAL" if RESULT[name].kind == "f" else "INTEGER NOT NULL" for name in RESULT.names or ()
}
# The oldest SQLite binds no more values to one statement.
_MOST_VALUES = 999
_SQLITE_MARK = b"SQLite format 3\0"
_TABLES = {
    # A step's detail is JSON. The latest that has "settings" holds the settings in force.
    "steps": "step INTEGER PRIMARY KEY, time TEXT NOT NULL, kind TEXT NOT NULL, detail TEXT NOT NULL",
    # Cells are as typed; numbers are the values of the numeric ones, as little-endian doubles.
    "candidates": "candidate INTEGER PRIMARY KEY, id TEXT NOT NULL, cells TEXT, numbers BLOB",
    "plans": "step INTEGER NOT NULL, candidate INTEGER NOT NULL, count INTEGER NOT NULL",
    "results": "result INTEGER PRIMARY KEY, " + ", ".join(f"{n} {kind}" for n, kind in _RESULT_KINDS.items()),
    # The SHA-256 of each plan as written, by which an untouched one is told from someone's work.
    "sheets": "digest TEXT PRIMARY KEY",
    # A batch whose file could not be put in its place after the commit, and the next attempt at that.
    "handovers": "batch INTEGER NOT NULL, failed INTEGER NOT NULL",
    # The fields of an `Extra`: a whole column in one row, since a million rows would be slow.
    "extras": "step INTEGER NOT NULL, name TEXT NOT NULL, results BLOB NOT NULL, cells TEXT, measures BLOB",
}
_NEW_FIELDS, _NEW_TABLES = ("block", "side"), ("handovers", "extras")


@contextmanager
def _whole_rows() -> Iterator[None]:
    """Rows of the wrong shape mean damage that SQLite itself has not noticed."""
    try:
        yield
    except (TypeError, ValueError, KeyError) as error:
        raise sqlite3.DatabaseError("some of its rows cannot be read") from error


class Store:
    """An open transaction on a study."""

    def __init__(self, connection: sqlite3.Connection, version: int = FORMAT) -> None:
        self._connection, self._is_old = connection, version < FORMAT
        self._result_fields = ", ".join(
            "0" if self._is_old and n in _NEW_FIELDS else n for n in _RESULT_KINDS
        )

    @_whole_rows()
    def facts(self) -> Facts:
        steps = self._steps()
        settings = next(step.detail["settings"] for step in reversed(steps) if "settings" in step.detail)
        rows = self._connection.execute(f"SELECT {self._result_fields} FROM results ORDER BY result")
        return Facts(
            settings=Settings.stored(settings),
            candidates=self.candidates(),
            steps=steps,
            batches=self._batches(steps),
            results=np.fromiter(rows, RESULT),
            extras=self._extras(),
        )

    def with_new_steps(self, facts: Facts) -> Facts:
        steps = self._steps()
        return replace(facts, steps=steps, batches=self._batches(steps))

    @_whole_rows()
    def layout(self) -> dict[str, Any]:
        """The fields of `Candidates` that never change."""
        (detail,) = self._connection.execute("SELECT detail FROM steps WHERE step = 1").fetchone()
        layout = json.loads(detail)["layout"]
        return {**layout, "columns": [Column(**column) for column in layout["columns"]]}

    @_whole_rows()
    def candidates(self) -> Candidates:
        rows = self._connection.execute("SELECT id, cells, numbers FROM candidates ORDER BY candidate")
        ids, cells, numbers = zip(*rows, strict=True)
        return Candidates(
            **self.layout(),
            ids=np.array(ids, object),
            cells=np.array(BETWEEN_CELLS.join(cells).split(BETWEEN_CELLS), object).reshape(len(ids), -1),
            numbers=np.frombuffer(b"".join(numbers), "<f8").reshape(len(ids), -1),
        )

    def add_step(self, kind: str, **detail: Any) -> int:
        values = (
            time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
            kind,
            json.dumps(detail, allow_nan=False),
        )
        return self._connection.execute("INSERT INTO steps VALUES (NULL, ?, ?, ?)", values).lastrowid or 0

    def add_candidates(self, candidates: Candidates, first: int) -> None:
        cells = map(BETWEEN_CELLS.join, zip(*candidates.cells.T.tolist(), strict=True))
        numbers = map(np.ndarray.tobytes, candidates.numbers.astype("<f8"))
        rows = zip(range(first, first + len(candidates)), candidates.ids, cells, numbers, strict=True)
        self._connection.executemany("INSERT INTO candidates VALUES (?, ?, ?, ?)", rows)

    def add_plan(self, counts: np.ndarray, split: bool, batch_size: int | None = None) -> None:
        step = self.add_step(
            "plan", split=split, **({} if batch_size is None else {"batch_size": batch_size})
        )
        rows = ((step, int(candidate), int(counts[candidate])) for candidate in np.flatnonzero(counts))
        self._connection.executemany("INSERT INTO plans VALUES (?, ?, ?)", rows)

    def add_results(self, rows: np.ndarray) -> None:
        # Binding values takes most of the time, so those that all rows share are part of the statement.
        shared = {name: text for name in _RESULT_KINDS if (text := _shared_value(rows[name]))}
        varying = [name for name in _RESULT_KINDS if name not in shared] or ["step"]
        row = "(" + ", ".join("?" if name in varying else shared[name] for name in _RESULT_KINDS) + ")"
        start = f"INSERT INTO results ({', '.join(_RESULT_KINDS)}) VALUES "
        for part in chunks(len(rows), len(varying), _MOST_VALUES):
            some = rows[part]
            values: list[Any] = [None] * (len(some) * len(varying))
            for place, name in enumerate(varying):
                # Flags go as integers, which sqlite3 binds several times faster.
                values[place :: len(varying)] = (some[name] * 1).tolist()
            self._connection.execute(start + ", ".join([row] * len(some)), values)

    def add_extra(self, extra: Extra) -> None:
        measures = None if extra.measures is None else extra.measures.tobytes()
        values = (extra.step, extra.name, extra.results.astype("<i8").tobytes(), extra.text, measures)
        self._connection.execute("INSERT INTO extras VALUES (?, ?, ?, ?, ?)", values)

    def add_sheet(self, digest: str) -> None:
        if not self.has_sheet(digest):
            self._connection.execute("INSERT INTO sheets VALUES (?)", (digest,))

    def has_sheet(self, digest: str) -> bool:
        return bool(self._connection.execute("SELECT 1 FROM sheets WHERE digest = ?", (digest,)).fetchone())

    def add_handover(self, batch: int, *, failed: bool) -> None:
        self._connection.execute("INSERT INTO handovers VALUES (?, ?)", (batch, failed))

    def handover_failed(self, batch: int) -> bool:
        latest = self._connection.execute("SELECT * FROM handovers ORDER BY rowid DESC").fetchone()
        return bool(latest == (batch, True))

    def _steps(self) -> list[Step]:
        rows = self._connection.execute("SELECT * FROM steps ORDER BY step")
        return [Step(number, when, kind, json.loads(detail)) for number, when, kind, detail in rows]

    def _extras(self) -> list[Extra]:
        rows = [] if self._is_old else self._connection.execute("SELECT * FROM extras ORDER BY rowid")
        return [
            Extra(step, name, np.frombuffer(results, "<i8"), text, data and np.frombuffer(data, MEASURE))
            for step, name, results, text, data in rows
        ]

    def _batches(self, steps: list[Step]) -> list[Batch]:
        rows = self._connection.execute("SELECT * FROM plans ORDER BY rowid")
        of_step, candidates, counts = np.fromiter(rows, np.dtype((np.int64, 3))).reshape(-1, 3).T.copy()
        batches: list[Batch] = []
        for step in (step for step in steps if step.kind == "plan"):
            part = slice(*of_step.searchsorted([step.number, step.number + 1]))
            first = batches[-1].first_trial + batches[-1].size if batches else 1
            batches.append(
                Batch(
                    len(batches) + 1, step.number, step.detail["split"], first, candidates[part], counts[part]
                )
            )
        return batches


def _shared_value(values: np.ndarray) -> str | None:
    """The SQL for the one value in a column. A real number is left to binding, which keeps every bit."""
    if values.dtype.kind == "f":
        return "NULL" if np.isnan(values).all() else None
    return str(int(values[0])) if len(values) and (values == values[0]).all() else None


@contextmanager
def opened(path: Path, *, write: bool = False) -> Iterator[Store]:
    """A transaction, committed if the block ends well. Writers take turns."""
    if not path.is_file():
        raise ValueError(f"there is no study {path}; check its name, or create it with init")
    with _transaction(path, "rw", write) as connection:
        if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise ValueError(_cut_short(path) if _ends_early(path) else _not_a_study(path))
        if (found := connection.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
            raise ValueError(
                f"{path} has format {found}, and this torchbandit reads up to {FORMAT}. "
                "Upgrade torchbandit to open it"
            )
        # SQLite reads the missing end of a last page as zeros, without a word.
        pages, size = (connection.execute(f"PRAGMA page_{part}").fetchone()[0] for part in ("count", "size"))
        if path.stat().st_size < pages * size:
            raise ValueError(_cut_short(path))
        if write and found < FORMAT:
            _upgrade(connection)
        yield Store(connection, FORMAT if write else found)


def _upgrade(connection: sqlite3.Connection) -> None:
    """From format 1, in the transaction of the command that writes."""
    for name in _NEW_FIELDS:
        connection.execute(f"ALTER TABLE results ADD COLUMN {name} INTEGER NOT NULL DEFAULT 0")
    for table in _NEW_TABLES:
        _create_table(connection, table)
    connection.execute(f"PRAGMA user_version = {FORMAT}")


def _create_table(connection: sqlite3.Connection, table: str) -> None:
    connection.execute(f"CREATE TABLE {table} ({_TABLES[table]})")
    for change in ("UPDATE", "DELETE"):
        connection.execute(
            f"CREATE TRIGGER no_{change.lower()}_in_{table} BEFORE {change} ON {table} "
            "BEGIN SELECT RAISE(ABORT, 'a study is append-only'); END"
        )


def require_unused(path: Path) -> None:
    # A journal means that an earlier attempt was cut off, and SQLite will take it back.
    if path.exists() and (not path.is_file() or path.stat().st_size) and not Path(f"{path}-journal").exists():
        raise ValueError(_taken(path))
    if not path.parent.is_dir():
        raise ValueError(f"cannot create {path}: there is no folder {path.parent}")


def create(path: Path, settings: Settings, candidates: Candidates, source: str) -> None:
    require_unused(path)
    try:
        with _transaction(path, "rwc", True) as connection:
            if connection.execute("SELECT 1 FROM sqlite_master").fetchone():
                raise ValueError(_taken(path))
            connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            connection.execute(f"PRAGMA user_version = {FORMAT}")
            for table in _TABLES:
                _create_table(connection, table)
            names = ("id_name", "numbered", "text_model", "references", "rules", "combined")
            layout = {name: getattr(candidates, name) for name in names}
            layout["columns"] = [asdict(column) for column in candidates.columns]
            store = Store(connection)
            store.add_step(
                "init", settings=asdict(settings), layout=layout, source=source, added=len(candidates)
            )
            store.add_candidates(candidates, 0)
    except BaseException:
        with suppress(OSError):
            if not path.stat().st_size:
                path.unlink()
        raise


@contextmanager
def _transaction(path: Path, mode: str, write: bool) -> Iterator[sqlite3.Connection]:
    address = f"{sqlite_uri(path.absolute())}?mode={mode}"
    try:
        # Closing without a commit takes everything back.
        with closing(
            sqlite3.connect(address, timeout=WAIT_SECONDS, isolation_level=None, uri=True)
        ) as connection:
            connection.execute("PRAGMA synchronous = FULL")
            _begin(connection, write)
            yield connection
            connection.execute("COMMIT")
    except sqlite3.Error as error:
        raise ValueError(_explain(path, error)) from None


def sqlite_uri(path: PurePath) -> str:
    """As `Path.as_uri`, but the server of a network share stays in the path: SQLite allows no host."""
    text = path.as_posix()
    if path.drive.startswith("\\\\?\\"):
        # The long forms of a share and of a drive.
        text = "//" + text[8:] if text[4:8].upper() == "UNC/" else text[4:]
    return "file://" + "/" * (not text.startswith("/")) + quote(os.fsencode(text), safe="/:")


def _begin(connection: sqlite3.Connection, write: bool) -> None:
    """Wait for another writer in short spells, since SQLite does not heed Ctrl-C while it waits."""
    deadline = time.monotonic() + WAIT_SECONDS
    connection.execute("PRAGMA busy_timeout = 100")
    while not connection.in_transaction:
        try:
            connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
    connection.execute(f"PRAGMA busy_timeout = {int(1000 * WAIT_SECONDS)}")


def _explain(path: Path, error: sqlite3.Error) -> str:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT) and _ends_early(path):
        return _cut_short(path)
    if code == sqlite3.SQLITE_NOTADB:
        return _not_a_study(path)
    if code == sqlite3.SQLITE_BUSY:
        return f"another program is using {path}, so nothing was changed; try again when it has finished"
    if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
        return f"cannot write {path}: the disk is full or failing. Nothing was changed; free some space"
    if code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM):
        return f"cannot use {path}: it or its folder is protected; change the permissions, or work elsewhere"
    return f"{path} is damaged ({error}); go back to a copy of it"


def _ends_early(path: Path) -> bool:
    """Whether a file is shorter than its header says. Closing it drops this process's locks on it."""
    with suppress(OSError), path.open("rb") as file:
        header = file.read(100)
        size = max(100, int.from_bytes(header[16:18]) * int.from_bytes(header[28:32]))
        return _SQLITE_MARK.startswith(header[:16]) and path.stat().st_size < size
    return False


def _cut_short(path: Path) -> str:
    return (
        f"{path} is damaged: the file is cut short, as by a copy that did not finish; go back to a whole copy"
    )


def _not_a_study(path: Path) -> str:
    return f"{path} is not a study; name the file that init created, before any other file"


def _taken(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        if file.read(72)[68:] == APPLICATION_ID.to_bytes(4):
            return f"the study {path} exists already; choose another name, or delete it to start afresh"
    return f"{path} exists already; give a new name for the study first, and then the candidates' file"
