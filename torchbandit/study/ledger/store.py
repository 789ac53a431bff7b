"""A study as one SQLite file. Rows are only ever added, and each command is one transaction."""

import json
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchbandit._memory import chunks
from torchbandit.study.ledger.candidates import Candidates
from torchbandit.study.ledger.facts import RESULT, Batch, Facts, Step
from torchbandit.study.ledger.settings import Settings
from torchbandit.tables.columns import Column

FORMAT = 2
# Format 1 has no blocks, and no bounds among its settings. It is read as it is, and upgraded by a write.
_UPGRADE = "ALTER TABLE results ADD COLUMN block INTEGER NOT NULL DEFAULT 0"
APPLICATION_ID = int.from_bytes(b"TBst")
WAIT_SECONDS = 120
# A control character, which no cleaned cell holds.
_BETWEEN_CELLS = "\x1f"
_RESULT_KINDS = {
    name: "REAL" if RESULT[name].kind == "f" else "INTEGER NOT NULL" for name in RESULT.names or ()
}
_RESULT_FIELDS = ", ".join(_RESULT_KINDS)
_TABLES = {
    # A step's detail is JSON. The latest that has "settings" holds the settings in force.
    "steps": "step INTEGER PRIMARY KEY, time TEXT NOT NULL, kind TEXT NOT NULL, detail TEXT NOT NULL",
    # Cells are as typed; numbers are the values of the numeric ones, as little-endian doubles.
    "candidates": "candidate INTEGER PRIMARY KEY, id TEXT NOT NULL, cells TEXT, numbers BLOB",
    "plans": "step INTEGER NOT NULL, candidate INTEGER NOT NULL, count INTEGER NOT NULL",
    "results": "result INTEGER PRIMARY KEY, " + ", ".join(f"{n} {kind}" for n, kind in _RESULT_KINDS.items()),
    # The SHA-256 of each plan as written, by which an untouched one is told from someone's work.
    "sheets": "digest TEXT PRIMARY KEY",
}


class Store:
    """An open transaction on a study."""

    def __init__(self, connection: sqlite3.Connection, version: int = FORMAT) -> None:
        self._connection = connection
        self._result_fields = _RESULT_FIELDS if version > 1 else _RESULT_FIELDS.replace("block", "0")

    def facts(self) -> Facts:
        steps = self._steps()
        settings = next(step.detail["settings"] for step in reversed(steps) if "settings" in step.detail)
        rows = self._connection.execute(f"SELECT {self._result_fields} FROM results ORDER BY result")
        return Facts(
            Settings(**settings), self._candidates(), steps, self._batches(steps), np.fromiter(rows, RESULT)
        )

    def with_new_plans(self, facts: Facts) -> Facts:
        steps = self._steps()
        return replace(facts, steps=steps, batches=self._batches(steps))

    def layout(self) -> dict[str, Any]:
        """The fields of `Candidates` that never change."""
        (detail,) = self._connection.execute("SELECT detail FROM steps WHERE step = 1").fetchone()
        layout = json.loads(detail)["layout"]
        return {**layout, "columns": [Column(**column) for column in layout["columns"]]}

    def _candidates(self) -> Candidates:
        rows = self._connection.execute("SELECT id, cells, numbers FROM candidates ORDER BY candidate")
        ids, cells, numbers = zip(*rows, strict=True)
        return Candidates(
            **self.layout(),
            ids=np.array(ids, object),
            cells=np.array(_BETWEEN_CELLS.join(cells).split(_BETWEEN_CELLS), object).reshape(len(ids), -1),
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
        cells = map(_BETWEEN_CELLS.join, zip(*candidates.cells.T.tolist(), strict=True))
        numbers = map(np.ndarray.tobytes, candidates.numbers.astype("<f8"))
        rows = zip(range(first, first + len(candidates)), candidates.ids, cells, numbers, strict=True)
        self._connection.executemany("INSERT INTO candidates VALUES (?, ?, ?, ?)", rows)

    def add_plan(self, counts: np.ndarray, split: bool) -> None:
        step = self.add_step("plan", split=split)
        rows = ((step, int(candidate), int(counts[candidate])) for candidate in np.flatnonzero(counts))
        self._connection.executemany("INSERT INTO plans VALUES (?, ?, ?)", rows)

    def add_results(self, rows: np.ndarray) -> None:
        statement = f"INSERT INTO results ({_RESULT_FIELDS}) VALUES ({', '.join('?' * len(_RESULT_KINDS))})"
        # Flags go as integers, which sqlite3 binds several times faster.
        plain = rows.astype(
            [(name, "f8" if kind == "REAL" else "i8") for name, kind in _RESULT_KINDS.items()]
        )
        for part in chunks(len(rows), 1, 500):
            self._connection.executemany(statement, plain[part].tolist())

    def add_sheet(self, digest: str) -> None:
        if not self.has_sheet(digest):
            self._connection.execute("INSERT INTO sheets VALUES (?)", (digest,))

    def has_sheet(self, digest: str) -> bool:
        return bool(self._connection.execute("SELECT 1 FROM sheets WHERE digest = ?", (digest,)).fetchone())

    def _steps(self) -> list[Step]:
        rows = self._connection.execute("SELECT * FROM steps ORDER BY step")
        return [Step(number, when, kind, json.loads(detail)) for number, when, kind, detail in rows]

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


@contextmanager
def opened(path: Path, *, write: bool = False) -> Iterator[Store]:
    """A transaction, committed if the block ends well. Writers take turns."""
    if not path.is_file():
        raise ValueError(f"there is no study {path}; check its name, or create it with init")
    with _transaction(path, "rw", write) as connection:
        if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise ValueError(_not_a_study(path))
        if (found := connection.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
            raise ValueError(
                f"{path} has format {found}, and this torchbandit reads up to {FORMAT}. "
                "Upgrade torchbandit to open it"
            )
        if write and found < FORMAT:
            connection.execute(_UPGRADE)
            connection.execute(f"PRAGMA user_version = {FORMAT}")
        yield Store(connection, FORMAT if write else found)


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
            for table, columns in _TABLES.items():
                connection.execute(f"CREATE TABLE {table} ({columns})")
                for change in ("UPDATE", "DELETE"):
                    connection.execute(
                        f"CREATE TRIGGER no_{change.lower()}_in_{table} BEFORE {change} ON {table} "
                        "BEGIN SELECT RAISE(ABORT, 'a study is append-only'); END"
                    )
            layout = {name: getattr(candidates, name) for name in ("id_name", "numbered", "text_model")}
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
    address = f"{path.absolute().as_uri()}?mode={mode}"
    try:
        # Closing without a commit takes everything back.
        with closing(sqlite3.connect(address, WAIT_SECONDS, isolation_level=None, uri=True)) as connection:
            connection.execute("PRAGMA synchronous = FULL")
            _begin(connection, write)
            yield connection
            connection.execute("COMMIT")
    except sqlite3.Error as error:
        raise ValueError(_explain(path, error)) from None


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
    if code == sqlite3.SQLITE_NOTADB:
        return _not_a_study(path)
    if code == sqlite3.SQLITE_BUSY:
        return f"another program is using {path}, so nothing was changed; try again when it has finished"
    if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
        return f"cannot write {path}: the disk is full or failing. Nothing was changed; free some space"
    if code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM):
        return f"cannot use {path}: it or its folder is protected; change the permissions, or work elsewhere"
    return f"{path} is damaged ({error}); go back to a copy of it"


def _not_a_study(path: Path) -> str:
    return f"{path} is not a study; name the file that init created, before any other file"


def _taken(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        if file.read(72)[68:] == APPLICATION_ID.to_bytes(4):
            return f"the study {path} exists already; choose another name, or delete it to start afresh"
    return f"{path} exists already; give a new name for the study first, and then the candidates' file"
