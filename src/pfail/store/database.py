"""The store's SQLite file, on whatever file system it lies, with each error put in the user's terms."""

import contextlib
import functools
import json
import os
import re
import shutil
import sqlite3
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from pfail.common.errors import StoreError
from pfail.identity.dependencies import signature
from pfail.store import schema
from pfail.store.claims import claimed

FILE_NAME = "store.db"
_LOCK_WAIT = 120.0  # seconds
_RESERVE = 256 * 1024  # bytes
# A write-ahead log needs memory that all its users share, which only a file system of one machine is sure to give.
_LOCAL = re.compile(
    r"ext[234]|xfs|btrfs|zfs|f2fs|jfs|bcachefs|reiserfs|(tmp|ram|root)fs|overlay|apfs|hfs|ufs|ntfs3?|refs|(v|ex)?fat(32)?",
    re.I,
)
# With these mount options, a lock is granted and holds on this machine alone.
_OWN_LOCKS = {
    "localflock",
    "localflocks",
    "noflock",
    "nolock",
    "nolocks",
    "nobrl",
    "local_lock=all",
    "local_lock=posix",
}


class Database:
    """Safe to share between threads and processes. `create` is False for a reader, who needs no right to write."""

    def __init__(self, folder: Path, create: bool) -> None:
        self.folder, self.notes = folder, list[str]()
        self._lock, self._is_synced, self._is_full = threading.RLock(), False, False
        self._closing = contextlib.ExitStack()
        path = folder / FILE_NAME
        if not create and not os.path.isfile(path):
            raise StoreError(f"{folder} holds no store. Run something first, or name the store with --store.")
        self.is_writable = create or (os.access(folder, os.W_OK) and os.access(path, os.W_OK))
        try:
            with self._explained():
                folder.mkdir(parents=True, exist_ok=True)
                self._open(path if self.is_writable else self._copy(path), upgrade=create)
                if create:
                    self._fill_reserve()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with self._lock:
            self._closing.close()

    def rows(self, query: str, *values: Any) -> list[Any]:
        with self.reading() as db:
            return db.execute(query, values).fetchall()

    @contextlib.contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._explained():
            self._keep_alive()
            with self._turn():
                yield self._db

    @contextlib.contextmanager
    def writing(self, synced: bool = False) -> Iterator[sqlite3.Connection]:
        with self.reading() as db:
            if synced != self._is_synced:
                db.execute(f"PRAGMA synchronous = {'FULL' if synced else 'NORMAL'}")
                self._is_synced = synced
            with _transaction(db):
                yield db

    def use_reserve(self) -> None:
        """Make room for the calls in flight. `require_room` then stops new ones."""
        with contextlib.suppress(OSError):
            (self.folder / "reserve").unlink()
        self._is_full = True

    def wipe_free_space(self) -> None:
        """Deleted rows linger in the file and its log until this."""
        with self.reading() as db:
            _wipe(db)

    def require_room(self) -> None:
        if self._is_full:
            raise self._no_room()

    def damaged(self, error: Exception) -> StoreError:
        return StoreError(
            f"The store {self.folder / FILE_NAME} is damaged ({error}), and was left as it is. "
            "Restore a copy, rescue it with sqlite3's .recover, or name another store."
        )

    def _open(self, path: Path, upgrade: bool) -> None:
        """With a write-ahead log; or else a rollback journal; or else that and claims in place of locks."""
        last_written = max((marks[1] for end in ("", "-wal") if (marks := signature(f"{path}{end}"))), default=0)
        kind, options = _mount_of(path.parent)
        self._path, self._has_locks = path, _OWN_LOCKS.isdisjoint(options) and _locks_work(path.parent)
        can_log = self._has_locks and bool(_LOCAL.fullmatch(kind)) and "remote" not in options and _log_works(path)
        with self._turn():
            self._db = self._connect("WAL" if can_log else "TRUNCATE", upgrade)
            self._closing.callback(self._db.close)
            if upgrade or not schema.version(self._db, path):
                with _transaction(self._db):
                    was_older = schema.upgrade(self._db, path, last_written / 1e9)
                if was_older:
                    _wipe(self._db)
        self._inode, self._is_synced = path.stat().st_ino, False

    def _connect(self, mode: str, is_writer: bool) -> sqlite3.Connection:
        """Nothing is written before the file is known to be a store of a format that this version reads."""
        address = self._path.as_uri() + ("" if self._has_locks else "?vfs=unix-none")
        db = sqlite3.connect(address, uri=True, timeout=_LOCK_WAIT, isolation_level=None, check_same_thread=False)
        try:
            is_leaving_log = mode != "WAL" and _has_log(self._path)
            if is_leaving_log:  # only in this mode can a log be read with no shared memory
                db.execute("PRAGMA locking_mode = EXCLUSIVE")
            schema.version(db, self._path)
            if is_writer or mode != "WAL":
                _set_journal(db, mode)
            if is_leaving_log:
                db.execute("PRAGMA locking_mode = NORMAL")
            db.execute("PRAGMA synchronous = NORMAL")
            schema.version(db, self._path)
        except BaseException:
            db.close()
            raise
        return db

    def _turn(self) -> contextlib.AbstractContextManager[None]:
        def give_up_late(waited: float) -> None:
            if waited > _LOCK_WAIT:
                raise sqlite3.OperationalError("database is locked")

        return contextlib.nullcontext() if self._has_locks else claimed(Path(f"{self._path}.claim"), give_up_late)

    def _copy(self, path: Path) -> Path:
        """A reader who may not write cannot join the log, which may hold most of the calls. So it reads a copy."""
        copy = Path(self._closing.enter_context(tempfile.TemporaryDirectory(prefix="pfail-"))) / FILE_NAME
        for _ in range(20):
            before = signature(path)
            for end in ("", "-wal", "-journal"):
                Path(f"{copy}{end}").unlink(missing_ok=True)
                with contextlib.suppress(FileNotFoundError):
                    shutil.copyfile(f"{path}{end}", f"{copy}{end}")
            if signature(path) == before:
                return copy
        raise StoreError(f"The store {self.folder} is written too fast to be copied. Try again when its run has ended.")

    def _keep_alive(self) -> None:
        """If the file has been removed, all of it is still held open here, and is written out again."""
        marks = signature(self._path)
        if marks and marks[3] == self._inode:
            return
        was = self.folder
        if marks:  # another store has taken its place
            self.folder = Path(tempfile.mkdtemp(prefix=f"{was.name}-rescued-", dir=was.parent))
        self.folder.mkdir(parents=True, exist_ok=True)
        partial = self.folder / f"{FILE_NAME}.partial"
        with contextlib.closing(sqlite3.connect(partial.as_uri() + "?nolock=1", uri=True)) as copy:
            self._db.backup(copy)
        self._db.close()
        for end in ("-wal", "-shm", "-journal"):
            (self.folder / f"{FILE_NAME}{end}").unlink(missing_ok=True)
        self._open(partial.replace(self.folder / FILE_NAME), upgrade=True)
        self.notes.append(
            f"The store {was} was moved or deleted during the run. Its calls were written again to {self.folder}."
        )

    def _fill_reserve(self) -> None:
        reserve = self.folder / "reserve"
        if not reserve.exists() or reserve.stat().st_size < _RESERVE:
            reserve.write_bytes(os.urandom(_RESERVE))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, json.JSONDecodeError) as error:
            cause = (error.strerror if isinstance(error, OSError) else None) or str(error)
            if any(word in cause.lower() for word in ("is full", "no space", "quota", "too large", "i/o error")):
                raise self._no_room(cause) from None
            if "lock" in cause:
                raise StoreError(
                    f"Another program keeps the store {self.folder} locked. Close it and run again."
                ) from None
            if isinstance(error, OSError) or any(word in cause for word in ("readonly", "unable to open")):
                raise StoreError(
                    f"The store {self.folder} cannot be written ({cause}). Name a folder that you may write to."
                ) from None
            raise self.damaged(error) from None

    def _no_room(self, cause: str = "a write failed") -> StoreError:
        return StoreError(
            f"The disk that holds the store {self.folder} is full or failing ({cause}). "
            "The stored calls are safe. Free some space and run the same command again."
        )


@contextlib.contextmanager
def _transaction(db: sqlite3.Connection) -> Iterator[None]:
    try:
        db.execute("BEGIN IMMEDIATE")
        yield
        db.execute("COMMIT")
    except BaseException:
        db.rollback()
        raise


def _wipe(db: sqlite3.Connection) -> None:
    db.execute("VACUUM")
    db.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def _set_journal(db: sqlite3.Connection, mode: str) -> None:
    deadline = time.monotonic() + _LOCK_WAIT
    while True:  # changing the journal mode does not wait for a lock by itself
        try:
            db.execute(f"PRAGMA journal_mode = {mode}")
            return
        except sqlite3.OperationalError as error:
            if "locked" not in str(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.02)


def _has_log(path: Path) -> bool:
    """Asked of SQLite itself where it can be: closing a second handle on the file would drop this process's locks."""
    if not signature(path):
        return False
    with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?mode=ro&nolock=1", uri=True)) as probe:
        try:
            return probe.execute("PRAGMA journal_mode").fetchone()[0] == "wal"
        except sqlite3.OperationalError as error:  # with no locks it will not open a log
            return "unable to open" in str(error)


def _locks_work(folder: Path) -> bool:
    if os.name != "posix":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.lockf(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _log_works(path: Path) -> bool:
    """Tried on a scratch file: a failed try on the store itself would break the runs that have it open."""
    try:
        with (
            tempfile.TemporaryDirectory(prefix=".probe-", dir=path.parent) as scratch,
            contextlib.closing(sqlite3.connect(Path(scratch) / FILE_NAME, isolation_level=None)) as probe,
        ):
            probe.executescript("PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL; CREATE TABLE probe (x)")
    except (OSError, sqlite3.OperationalError) as error:
        has_no_room = isinstance(error, OSError) or "full" in str(error)
        return has_no_room and _has_log(path)  # a full disk must still be readable, as it was left
    return True


@functools.lru_cache(64)
def _mount_of(folder: Path) -> tuple[str, list[str]]:
    """The type of its file system, and the options that it is mounted with."""
    try:
        every = psutil.disk_partitions(all=True)
    except OSError:  # as for a drive that is not ready; an unknown file system gets the safest journal
        every = []
    mounts = [mount for mount in every if folder.resolve().is_relative_to(mount.mountpoint)]
    mount = max(mounts[::-1], key=lambda mount: len(mount.mountpoint), default=None)
    return (mount.fstype, mount.opts.split(",")) if mount else ("", [])
