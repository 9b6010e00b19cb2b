"""The store: a folder whose SQLite file holds every solver call, and each run's journal and result."""

import contextlib
import hashlib
import io
import json
import os
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from pfail.core.errors import StoreError
from pfail.core.types import Array, Arrays

FORMAT_VERSION = 1
FILE_NAME = "store.db"
_APPLICATION = int.from_bytes(b"PFAI", "big")
_WORTH_A_SYNC = 0.05  # seconds; a faster call survives a killed process, and is cheaper to redo after a power cut
_RESERVE = 256 * 1024
_SCHEMA = (
    "CREATE TABLE models (id INTEGER PRIMARY KEY, fingerprint TEXT UNIQUE NOT NULL, description TEXT NOT NULL)",
    """CREATE TABLE points (model INTEGER NOT NULL, key BLOB NOT NULL, x BLOB NOT NULL, y BLOB NOT NULL,
       seconds REAL NOT NULL, fault TEXT, UNIQUE (model, key))""",
    """CREATE TABLE runs (id TEXT PRIMARY KEY, identity TEXT NOT NULL, family TEXT NOT NULL, seed TEXT NOT NULL,
       width INTEGER NOT NULL, turn INTEGER NOT NULL)""",
    "CREATE INDEX runs_by_family ON runs (family, turn)",
    "CREATE INDEX runs_by_identity ON runs (identity, turn)",
    "CREATE INDEX runs_by_turn ON runs (turn)",
    "CREATE TABLE journal (run TEXT NOT NULL, key TEXT NOT NULL, arrays BLOB NOT NULL, UNIQUE (run, key))",
    "CREATE TABLE records (id TEXT UNIQUE NOT NULL, kind TEXT NOT NULL, parent TEXT, record TEXT NOT NULL)",
    "CREATE TABLE outbox (id TEXT UNIQUE NOT NULL, message TEXT NOT NULL)",
)


class Call(NamedTuple):
    """One finished solver call. Points and responses are little-endian doubles."""

    y: bytes
    seconds: float
    fault: str | None


def _digest(point: bytes) -> bytes:
    return hashlib.blake2b(point, digest_size=16).digest()


def doubles(data: bytes) -> Array:
    return np.frombuffer(data, dtype="<f8")


class Store:
    """Safe to share between threads, and between processes on one machine."""

    def __init__(self, folder: str | os.PathLike[str], *, create: bool = True) -> None:
        self.folder = Path(folder).expanduser().absolute()
        self._lock, self._synced, self._full = threading.RLock(), False, False
        path = self.folder / FILE_NAME
        if not create and not path.is_file():
            raise StoreError(f"{self.folder} holds no store. Run something first, or name the store with --store.")
        with self._guard():
            self.folder.mkdir(parents=True, exist_ok=True)
            frozen = not create and not os.access(self.folder, os.W_OK)
            address = path.as_uri() + ("?immutable=1" if frozen else "")
            self._db = sqlite3.connect(address, uri=True, timeout=60, isolation_level=None, check_same_thread=False)
            try:
                self._prepare(create)
            except BaseException:
                self._db.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._db.close()

    # Solver calls.

    def model(self, fingerprint: str, description: dict[str, Any]) -> int:
        with self._writing():
            self._db.execute("INSERT OR IGNORE INTO models VALUES (NULL, ?, ?)", (fingerprint, json.dumps(description)))
            return self._db.execute("SELECT id FROM models WHERE fingerprint = ?", (fingerprint,)).fetchone()[0]

    def models(self) -> list[tuple[int, str, dict[str, Any]]]:
        with self._guard():
            return [(row[0], row[1], json.loads(row[2])) for row in self._db.execute("SELECT * FROM models")]

    def find(self, model: int, points: Sequence[bytes]) -> list[Call | None]:
        query = "SELECT y, seconds, fault, x FROM points WHERE model = ? AND key = ?"
        with self._guard():
            rows = [self._db.execute(query, (model, _digest(point))).fetchone() for point in points]
        return [Call(*row[:3]) if row and row[3] == point else None for row, point in zip(rows, points, strict=True)]

    def add(self, model: int, points: Sequence[bytes], calls: Sequence[Call]) -> None:
        """Commit finished calls. A failure never replaces a value that another run has stored."""
        rows = [(model, _digest(point), point, *call) for point, call in zip(points, calls, strict=True)]
        insert = """INSERT INTO points VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (model, key) DO UPDATE
            SET y = excluded.y, seconds = excluded.seconds, fault = excluded.fault WHERE points.fault IS NOT NULL"""
        for last_try in (False, True):
            try:
                with self._writing(sum(call.seconds for call in calls) > _WORTH_A_SYNC):
                    self._db.executemany(insert, rows)
                return
            except StoreError:
                if last_try:
                    raise
                # The reserve makes room for the calls in flight. `require_room` then stops new ones.
                with contextlib.suppress(OSError):
                    (self.folder / "reserve").unlink()
                self._full = True

    def require_room(self) -> None:
        if self._full:
            raise self._no_room()

    def calls(self, model: int, newest: int = -1) -> Iterator[tuple[bytes, Call]]:
        """A model's points and calls in the order made, or only the `newest` so many, latest first."""
        query = (
            f"SELECT x, y, seconds, fault FROM points WHERE +model = ? ORDER BY rowid {'DESC' * (newest > 0)} LIMIT ?"
        )
        with self._guard():
            for x, *call in self._db.execute(query, (model, newest)):
                yield x, Call(*call)

    # Runs and their journals.

    def begin(self, identity: str, family: str, seed: int, reuse: bool, width: int) -> tuple[str, int, int, bool]:
        """Start a run or take one up. Gives (id, seed, width, whether it was there before).

        With `reuse`, the seed is that of the latest run of this identity, or else of this family, whose calls the
        new run may share.
        """
        with self._writing():
            for column, value in (("family", family), ("identity", identity)) if reuse else ():
                latest = f"SELECT seed FROM runs WHERE {column} = ? ORDER BY turn DESC LIMIT 1"
                seed = int((self._db.execute(latest, (value,)).fetchone() or [seed])[0])
            name = run_id(identity, seed)
            known = self._db.execute("SELECT width FROM runs WHERE id = ?", (name,)).fetchone()
            width = known[0] if known else width
            turn = self._db.execute("SELECT coalesce(max(turn), 0) + 1 FROM runs").fetchone()[0]
            self._db.execute(
                "INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?)",
                (name, identity, family, str(seed), width, turn),
            )
        return name, seed, width, known is not None

    def read_journal(self, run: str, key: str) -> Arrays | None:
        with self._guard():
            row = self._db.execute("SELECT arrays FROM journal WHERE run = ? AND key = ?", (run, key)).fetchone()
        if row is None:
            return None
        try:
            with np.load(io.BytesIO(row[0]), allow_pickle=False) as archive:
                return dict(archive)
        except Exception as error:
            raise self._damaged(error) from None

    def write_journal(self, run: str, key: str, arrays: Arrays, *, replace: bool = False, drop: str = "") -> bool:
        """Whether it was written. Without `replace`, an entry that another process made first stays."""
        np.savez(buffer := io.BytesIO(), allow_pickle=False, **arrays)
        with self._writing():
            self._db.execute("DELETE FROM journal WHERE run = ? AND key = ?", (run, key if replace else drop))
            return (
                self._db.execute(
                    "INSERT OR IGNORE INTO journal VALUES (?, ?, ?)", (run, key, buffer.getvalue())
                ).rowcount
                > 0
            )

    # Finished runs, studies, sweeps and plans.

    def save_record(self, name: str, kind: str, record: dict[str, Any], parent: str | None = None) -> None:
        with self._writing():
            self._db.execute(
                "INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?)", (name, kind, parent, json.dumps(record))
            )

    def record(self, name: str | None = None) -> tuple[str, str, dict[str, Any]] | None:
        """(id, kind, record) of the latest whose id starts with `name`, or else the latest with no parent."""
        where, values = ("id BETWEEN ? AND ?", (name, name + "~")) if name else ("parent IS NULL", ())
        with self._guard():
            query = f"SELECT id, kind, record FROM records WHERE {where} ORDER BY rowid DESC LIMIT 1"
            row = self._db.execute(query, values).fetchone()
            return row and (row[0], row[1], json.loads(row[2]))

    # What MLflow has not been sent yet.

    def post(self, name: str, message: str) -> None:
        with self._writing():
            upsert = "INSERT INTO outbox VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET message = excluded.message"
            self._db.execute(upsert, (name, message))

    def delivered(self, name: str, message: str) -> None:
        with self._writing():
            self._db.execute("DELETE FROM outbox WHERE id = ? AND message = ?", (name, message))

    def undelivered(self) -> list[tuple[str, str]]:
        with self._guard():
            return self._db.execute("SELECT id, message FROM outbox ORDER BY rowid").fetchall()

    # The file.

    def _prepare(self, create: bool) -> None:
        """Nothing is written before the file is known to be a store of a format that this version reads."""
        is_new = self._is_new()
        if not create and not is_new:
            return
        deadline = time.monotonic() + 30
        while True:  # changing the journal mode does not wait for a lock by itself
            try:
                self._db.execute("PRAGMA journal_mode = WAL")
                break
            except sqlite3.OperationalError as error:
                if "locked" not in str(error) or time.monotonic() > deadline:
                    raise
                time.sleep(0.02)
        self._db.execute("PRAGMA synchronous = NORMAL")
        with self._writing():
            if self._is_new():
                for statement in _SCHEMA:
                    self._db.execute(statement)
                self._db.execute(f"PRAGMA application_id = {_APPLICATION}")
                self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        reserve = self.folder / "reserve"
        if not reserve.exists() or reserve.stat().st_size < _RESERVE:
            reserve.write_bytes(os.urandom(_RESERVE))

    def _is_new(self) -> bool:
        application, version, tables = self._db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if version > FORMAT_VERSION and application == _APPLICATION:
            raise StoreError(
                f"The store {self.folder} has format {version}, newer than this pfail's format {FORMAT_VERSION}. "
                "It was left as it is. Upgrade pfail, or name another store."
            )
        if tables and application != _APPLICATION:
            raise StoreError(f"{self.folder / FILE_NAME} is another program's database. Name another store.")
        return not tables

    @contextlib.contextmanager
    def _writing(self, synced: bool = False) -> Iterator[None]:
        with self._guard():
            if synced != self._synced:
                self._db.execute(f"PRAGMA synchronous = {'FULL' if synced else 'NORMAL'}")
                self._synced = synced
            try:
                self._db.execute("BEGIN IMMEDIATE")
                yield
                self._db.execute("COMMIT")
            except BaseException:
                self._db.rollback()
                raise

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except (sqlite3.Error, OSError, json.JSONDecodeError) as error:
            cause = (error.strerror if isinstance(error, OSError) else None) or str(error)
            if any(word in cause.lower() for word in ("is full", "no space", "quota", "too large", "i/o error")):
                raise self._no_room(cause) from None
            if "locked" in cause:
                raise StoreError(
                    f"Another program keeps the store {self.folder} locked. Close it and run again."
                ) from None
            if isinstance(error, OSError) or any(word in cause for word in ("readonly", "unable to open")):
                raise StoreError(
                    f"The store {self.folder} cannot be written ({cause}). Name a folder that you may write to."
                ) from None
            raise self._damaged(error) from None

    def _no_room(self, cause: str = "a write failed") -> StoreError:
        return StoreError(
            f"The disk that holds the store {self.folder} is full or failing ({cause}). "
            "The stored calls are safe. Free some space and run the same command again."
        )

    def _damaged(self, error: Exception) -> StoreError:
        return StoreError(
            f"The store {self.folder / FILE_NAME} is damaged ({error}), and was left as it is. "
            "Restore a copy, rescue it with sqlite3's .recover, or name another store."
        )


def run_id(identity: str, seed: int) -> str:
    return hashlib.sha256(f"{identity} {seed}".encode()).hexdigest()[:16]
