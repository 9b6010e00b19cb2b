"""Takes the passwords and tokens out of a store of format 1 or 2."""

import base64
import json
import sqlite3
from pathlib import Path

from pfail.problem.secrets import Secrets, without_secrets

_TEXTS = {"records": "record", "progress": "state", "requests": "request", "points": "fault"}


def clean_tables(db: sqlite3.Connection) -> None:
    db.create_function("without_secrets", 1, without_secrets, deterministic=True)
    for table, column in _TEXTS.items():
        db.execute(f"UPDATE {table} SET {column} = without_secrets({column}) WHERE {column} IS NOT NULL")
    secrets = Secrets(())
    for name, text in db.execute("SELECT id, message FROM outbox ORDER BY rowid").fetchall():
        message = json.loads(without_secrets(text))
        for path, encoded in message.get("files", {}).items():
            message["files"][path] = base64.b64encode(secrets.hidden_in_file(base64.b64decode(encoded))).decode()
        db.execute("DELETE FROM outbox WHERE id = ?", (name,))
        db.execute("INSERT OR REPLACE INTO outbox VALUES (?, ?)", (without_secrets(name), json.dumps(message)))


def clean_files(folder: Path) -> None:
    secrets = Secrets(())
    for path in (*folder.glob("failed/*/**/*"), *folder.glob("artifacts/**/problem/**/*")):
        if path.is_file() and (cleaned := secrets.hidden_in_file(data := path.read_bytes())) != data:
            path.write_bytes(cleaned)
