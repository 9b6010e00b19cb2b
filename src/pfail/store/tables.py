"""What the store keeps: calls, runs with their journals, finished records, and messages for MLflow."""

import contextlib
import hashlib
import io
import json
import logging
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from pfail.common.errors import StoreError, as_path
from pfail.common.types import Array, Arrays
from pfail.store.claims import claimed
from pfail.store.database import Database

_WORTH_A_SYNC = 0.05  # seconds; a faster call survives a killed process, and is cheaper to redo after a power cut
_PAGE = 2000  # rows read at a time, so that a slow reader never keeps a writer waiting
_WORTH_A_NOTICE = 30.0  # seconds of waiting for another process


class Call(NamedTuple):
    """One finished solver call. Points and responses are little-endian doubles."""

    y: bytes
    seconds: float
    fault: str | None
    outputs: bytes | None = None
    """Its whole outputs, packed."""


class Confirmation(NamedTuple):
    """That a failed call was no outage."""

    time_allowed: float | None
    """Given if it passed the time-out."""


def doubles(data: bytes) -> Array:
    return np.frombuffer(data, dtype="<f8")


def as_bytes(rows: Array) -> list[bytes]:
    if not rows.shape[1]:
        return [b""] * len(rows)
    return np.ascontiguousarray(rows, dtype="<f8").view(f"V{8 * rows.shape[1]}").ravel().tolist()


def run_id(identity: str, seed: int) -> str:
    return hashlib.sha256(f"{identity} {seed}".encode()).hexdigest()[:16]


def _digest(point: bytes) -> bytes:
    return hashlib.blake2b(point, digest_size=16).digest()


class Store:
    def __init__(self, folder: str | os.PathLike[str], *, create: bool = True) -> None:
        self.database = Database(Path(os.path.expanduser(as_path("store", folder))).absolute(), create)
        self.nearby: dict[int, Any] = {}
        """For each model, the latest run's `Nearby`, on which the next builds."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.database.close()

    @property
    def folder(self) -> Path:
        return self.database.folder

    # Solver calls.

    def models(self) -> list[tuple[int, str, dict[str, Any]]]:
        with self.database.reading() as db:
            return [(row[0], row[1], json.loads(row[2])) for row in db.execute("SELECT * FROM models").fetchall()]

    def has_calls(self, model: int) -> bool:
        return bool(self.database.rows("SELECT 1 FROM points WHERE model = ? LIMIT 1", model))

    def has_solved_calls(self, model: int) -> bool:
        return bool(self.database.rows("SELECT 1 FROM points WHERE model = ? AND fault IS NULL LIMIT 1", model))

    def solved_calls(self, model: int, newest: int, whole: bool = False) -> list[tuple[bytes, Call]]:
        rows = self.database.rows("SELECT rowid FROM points WHERE model = ? AND fault IS NULL", model)
        return list(self.calls_at(sorted(row for (row,) in rows)[-newest:], whole))

    def find(self, model: int, points: Sequence[bytes]) -> list[Call | None]:
        query = "SELECT y, seconds, fault, outputs, x FROM points WHERE model = ? AND key = ?"
        with self.database.reading() as db:
            rows = [db.execute(query, (model, _digest(point))).fetchone() for point in points]
        return [Call(*row[:4]) if row and row[4] == point else None for row, point in zip(rows, points, strict=True)]

    def add(self, model: int, points: Sequence[bytes], calls: Sequence[Call], synced: bool = False) -> None:
        """Commit finished calls. A failure never replaces a value that another run has stored."""
        rows = [(model, _digest(point), point, *call) for point, call in zip(points, calls, strict=True)]
        insert = """INSERT INTO points VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (model, key) DO UPDATE
            SET y = excluded.y, seconds = excluded.seconds, fault = excluded.fault, outputs = excluded.outputs
            WHERE points.fault IS NOT NULL
            OR (points.outputs IS NULL AND excluded.outputs IS NOT NULL AND excluded.fault IS NULL)"""
        for last_try in (False, True):
            try:
                with self.database.writing(synced or sum(call.seconds for call in calls) > _WORTH_A_SYNC) as db:
                    db.executemany(insert, rows)
                return
            except StoreError:
                if last_try:
                    raise
                self.database.use_reserve()

    def correct(self, model: int, calls: dict[bytes, Call]) -> None:
        """Put the user's corrections in place of answers that were told wrongly."""
        update = "UPDATE points SET y = ?, seconds = ?, fault = ?, outputs = ? WHERE model = ? AND key = ?"
        keep = "INSERT INTO corrected SELECT model, x, y, outputs FROM points WHERE model = ? AND key = ?"
        with self.database.writing(synced=True) as db:
            db.executemany(keep, [(model, _digest(point)) for point in calls])
            db.executemany(update, [(*call, model, _digest(point)) for point, call in calls.items()])

    def corrections(self, model: int) -> int:
        return int(self.database.rows("SELECT count(*) FROM corrected WHERE model = ?", model)[0][0])

    def confirm(self, model: int, failures: dict[bytes, Confirmation]) -> None:
        rows = [(model, _digest(point), *confirmation) for point, confirmation in failures.items()]
        with self.database.writing() as db:
            db.executemany("INSERT OR REPLACE INTO confirmed_failures VALUES (?, ?, ?)", rows)

    def confirmation(self, model: int, point: bytes) -> Confirmation | None:
        query = "SELECT time_allowed FROM confirmed_failures WHERE model = ? AND key = ?"
        return next((Confirmation(*row) for row in self.database.rows(query, model, _digest(point))), None)

    def row_numbers(self, model: int, after: int = 0) -> list[int]:
        """Of a model's calls, in the order made."""
        # For the latest few, the row numbers are a shorter way than the index of models.
        query = f"SELECT rowid FROM points {'NOT INDEXED' if after else ''} WHERE model = ? AND rowid > ?"
        return sorted(row[0] for row in self.database.rows(query, model, after))

    def calls(self, model: int, newest: int | None = None, whole: bool = False) -> Iterator[tuple[bytes, Call]]:
        """A model's points and calls in the order made; all, or only the `newest`; with their outputs if `whole`."""
        return self.calls_at(self.row_numbers(model)[-(newest or 0) :], whole)

    def calls_at(self, numbers: Sequence[int], whole: bool = False) -> Iterator[tuple[bytes, Call]]:
        whole &= ("outputs",) in self.database.rows("SELECT name FROM pragma_table_info('points')")  # not in format 1
        query = f"""SELECT x, y, seconds, fault, {"outputs" if whole else "NULL"} FROM points
            WHERE rowid IN (SELECT value FROM json_each(?)) ORDER BY rowid"""
        start, size = 0, 1
        while start < len(numbers):
            rows = self.database.rows(query, json.dumps(numbers[start : start + size]))
            yield from ((x, Call(*call)) for x, *call in rows)
            longest = max(len(x) + len(y) + len(outputs or b"") for x, y, _, _, outputs in rows)
            start, size = start + size, min(_PAGE, 2 * size + 8, max(2**24 // longest, 1))

    # Runs and their journals.

    def begin(self, identity: str, family: str, seed: int, reuse: bool, width: int) -> tuple[str, int, int, bool]:
        """Start a run or take one up. Gives (id, seed, width, whether it was there before).

        With `reuse`, the seed is that of the latest run of this identity, or else of this family, whose calls the
        new run may share.
        """
        with self.database.writing() as db:
            for column, value in (("family", family), ("identity", identity)) if reuse else ():
                latest = f"SELECT seed FROM runs WHERE {column} = ? ORDER BY turn DESC LIMIT 1"
                seed = int((db.execute(latest, (value,)).fetchone() or [seed])[0])
            name = run_id(identity, seed)
            known = db.execute("SELECT width FROM runs WHERE id = ?", (name,)).fetchone()
            width = known[0] if known else width
            turn = db.execute("SELECT coalesce(max(turn), 0) + 1 FROM runs").fetchone()[0]
            db.execute(
                "INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?)",
                (name, identity, family, str(seed), width, turn),
            )
        return name, seed, width, known is not None

    def latest_of(self, *identities: str) -> str | None:
        """The identity among these that was last begun or taken up."""
        query = "SELECT identity FROM runs WHERE identity IN (SELECT value FROM json_each(?)) ORDER BY turn DESC"
        return next((identity for (identity,) in self.database.rows(query, json.dumps(identities))), None)

    @contextlib.contextmanager
    def running(self, run: str) -> Iterator[bool]:
        """Be the only one at this run. It gives whether another process had to be waited for."""
        waits = [0.0]

        def wait(seconds: float) -> None:
            if waits[-1] <= _WORTH_A_NOTICE < seconds:
                logging.getLogger("pfail").warning("The same run is going on in another process. Waiting for it.")
            waits[1:] = [seconds]

        with contextlib.ExitStack() as held:
            with contextlib.suppress(OSError):  # a full disk is reported where it costs a call
                (self.folder / "running").mkdir(exist_ok=True)
                held.enter_context(claimed(self.folder / "running" / run, wait, lasting=True))
            yield len(waits) > 1

    def read_journal(self, run: str, key: str) -> Arrays | None:
        for (packed,) in self.database.rows("SELECT arrays FROM journal WHERE run = ? AND key = ?", run, key):
            try:
                with np.load(io.BytesIO(packed), allow_pickle=False) as archive:
                    # Under NumPy 2.0 and 2.1, format 1 stored that argument of savez as one more array.
                    return {name: archive[name] for name in archive if name != "allow_pickle"}
            except Exception as error:
                raise self.database.damaged(error) from None
        return None

    def write_journal(self, run: str, key: str, arrays: Arrays) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)  # type: ignore[arg-type]
        with self.database.writing() as db:
            db.execute("INSERT OR REPLACE INTO journal VALUES (?, ?, ?)", (run, key, buffer.getvalue()))

    # Finished runs, studies, sweeps and plans.

    def save_record(self, name: str, kind: str, record: dict[str, Any], parent: str | None = None) -> None:
        dated = record | {"saved": time.time()}
        with self.database.writing() as db:
            db.execute("INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?)", (name, kind, parent, json.dumps(dated)))

    def ids_that_start(self, start: str, most: int) -> list[str]:
        start = start.encode("ascii", "replace").decode()
        query = " UNION ".join(f"SELECT id FROM {table} WHERE id BETWEEN ? AND ?" for table in ("records", "runs"))
        return [name for (name,) in self.database.rows(f"{query} LIMIT ?", *[start, start + "~"] * 2, most)]

    def records_of(self, kind: str, most: int) -> list[dict[str, Any]]:
        """Latest first."""
        query = "SELECT record FROM records WHERE kind = ? ORDER BY rowid DESC LIMIT ?"
        return [json.loads(record) for (record,) in self.database.rows(query, kind, most)]

    def parent_of(self, name: str) -> str | None:
        return next((parent for (parent,) in self.database.rows("SELECT parent FROM records WHERE id = ?", name)), None)

    def record(self, name: str | None = None) -> tuple[str, str, dict[str, Any]] | None:
        """(id, kind, record) of the latest whose id starts with `name`, or else the latest with no parent."""
        name = name and name.encode("ascii", "replace").decode()
        where, values = ("id BETWEEN ? AND ?", (name, name + "~")) if name else ("parent IS NULL", ())
        with self.database.reading() as db:
            query = f"SELECT id, kind, record FROM records WHERE {where} ORDER BY rowid DESC LIMIT 1"
            row = db.execute(query, values).fetchone()
            return row and (row[0], row[1], json.loads(row[2]))

    # What MLflow has not been sent yet.

    def post(self, name: str, message: str) -> None:
        with self.database.writing() as db:
            upsert = "INSERT INTO outbox VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET message = excluded.message"
            db.execute(upsert, (name, message))

    def delivered(self, name: str, message: str) -> None:
        with self.database.writing() as db:
            db.execute("DELETE FROM outbox WHERE id = ? AND message = ?", (name, message))

    def undelivered(self) -> list[tuple[str, str]]:
        return self.database.rows("SELECT id, message FROM outbox ORDER BY rowid")
