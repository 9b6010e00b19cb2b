"""An MLflow database in a file."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

DATABASE, ARTIFACTS, KEY = "mlflow.db", "artifacts", "pfail.run"
SQLITE = "sqlite:///"
_LONGEST_LOCK = 120.0  # seconds; a write takes under one, so a lock this old is another program's


def database_uri(folder: Path) -> str:
    return SQLITE + (folder / DATABASE).as_posix().replace("%", "%25").replace("?", "%3F")


def database_of(uri: str) -> Path | None:
    return Path(unquote(uri.removeprefix(SQLITE).partition("?")[0])).absolute() if uri.startswith(SQLITE) else None


@contextlib.contextmanager
def _opened(database: Path) -> Iterator[sqlite3.Connection]:
    with contextlib.closing(sqlite3.connect(database, timeout=_LONGEST_LOCK)) as db, db:
        yield db


def require_readable(database: Path) -> None:
    """MLflow would try again for minutes on a file that can never be opened."""
    with _opened(database) as db:
        db.execute("SELECT count(*) FROM sqlite_master").fetchall()


def follow_move(database: Path) -> None:
    """MLflow keeps the whole path of each run's artifacts. Point those of a moved or copied store at its new place.

    MLflow has no call for this, so it is the one place that writes to its tables.
    """
    here = (database.parent / ARTIFACTS).as_uri()
    with _opened(database) as db:
        if not db.execute("SELECT 1 FROM sqlite_master WHERE name = 'experiments'").fetchall():
            return
        query = "SELECT DISTINCT artifact_location FROM experiments WHERE artifact_location LIKE ?"
        for old in {row[0] for row in db.execute(query, (f"file:%/{ARTIFACTS}",))} - {here}:
            db.execute("UPDATE experiments SET artifact_location = ? WHERE artifact_location = ?", (here, old))
            db.execute(
                "UPDATE runs SET artifact_uri = :here || substr(artifact_uri, :end) "
                "WHERE substr(artifact_uri, 1, :end) = :old || '/'",
                {"here": here, "old": old, "end": len(old) + 1},
            )
