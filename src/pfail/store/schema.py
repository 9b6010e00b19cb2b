"""The store's tables, format by format. Each format only adds to the one before."""

import sqlite3
from pathlib import Path

from pfail.common.errors import StoreError
from pfail.store.cleaning import clean_files, clean_tables

_APPLICATION = int.from_bytes(b"PFAI", "big")
_ADDED_BY_FORMAT = {
    1: (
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
    ),
    2: (
        # A model of format 1 has no row here until a run recognises it.
        "CREATE TABLE identities (model INTEGER PRIMARY KEY, key TEXT NOT NULL, facts TEXT NOT NULL)",
        "CREATE INDEX identities_by_key ON identities (key)",
        # Failed calls that were shown to be no outage. A time-out has the time that it was allowed.
        """CREATE TABLE confirmed_failures (model INTEGER NOT NULL, key BLOB NOT NULL, time_allowed REAL,
           UNIQUE (model, key))""",
        "ALTER TABLE points ADD COLUMN outputs BLOB",
        "CREATE TABLE progress (run TEXT PRIMARY KEY, state TEXT NOT NULL)",
        # Calls that are made by hand, and what their runs were asked to do.
        "CREATE TABLE asked (id TEXT PRIMARY KEY, model INTEGER NOT NULL, x BLOB NOT NULL, run TEXT NOT NULL)",
        "CREATE TABLE requests (run TEXT UNIQUE NOT NULL, model INTEGER NOT NULL, request TEXT NOT NULL)",
        "CREATE TABLE upgrades (from_format INTEGER NOT NULL, last_written REAL NOT NULL)",
    ),
    3: (
        # For each part of a model's surroundings, the states in which its calls are known to hold.
        """CREATE TABLE surroundings (model INTEGER NOT NULL, part TEXT NOT NULL, digest TEXT NOT NULL,
           UNIQUE (model, part, digest))""",
        # Answers that were told wrongly, and have been replaced.
        "CREATE TABLE corrected (model INTEGER NOT NULL, x BLOB NOT NULL, y BLOB NOT NULL, outputs BLOB)",
        # How many values each of a command's rules finds in a finished analysis.
        """CREATE TABLE usual_counts (model INTEGER NOT NULL, rule TEXT NOT NULL, count INTEGER NOT NULL,
           UNIQUE (model, rule))""",
        # Models that differ only in their constants share a family. An older model joins its own when it is next used.
        "CREATE TABLE families (model INTEGER PRIMARY KEY, family TEXT NOT NULL, constants TEXT NOT NULL)",
        "CREATE INDEX families_by_family ON families (family)",
    ),
}
FORMAT_VERSION = max(_ADDED_BY_FORMAT)


def version(db: sqlite3.Connection, path: Path) -> int:
    """The store's format, or 0 for an empty file."""
    application, found, tables = db.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchall()[0]
    if found > FORMAT_VERSION and application == _APPLICATION:
        raise StoreError(
            f"The store {path.parent} has format {found}, newer than this pfail's format {FORMAT_VERSION}. "
            "It was left as it is. Upgrade pfail, or name another store."
        )
    if tables and application != _APPLICATION:
        raise StoreError(f"{path} is another program's database. Name another store.")
    return found if tables else 0


def upgrade(db: sqlite3.Connection, path: Path, last_written: float) -> bool:
    """Whether a store of an earlier format was brought up to date."""
    found = version(db, path)
    if found == FORMAT_VERSION:
        return False
    for later in range(found + 1, FORMAT_VERSION + 1):
        for statement in _ADDED_BY_FORMAT[later]:
            db.execute(statement)
    if found:
        db.execute("INSERT INTO upgrades VALUES (?, ?)", (found, last_written))
        clean_tables(db)
        clean_files(path.parent)
    db.execute(f"PRAGMA application_id = {_APPLICATION}")
    db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    return bool(found)
