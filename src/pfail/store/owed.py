"""Calls that have been asked for, to be made by hand."""

import hashlib
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from pfail.store.tables import Store

ID_PATTERN = r"p[0-9a-f]{10}"
"""It starts with a letter, so that no spreadsheet reads it as a number."""


class Asked(NamedTuple):
    model: int
    point: bytes
    run: str


def call_id(model: str, point: bytes) -> str:
    return "p" + hashlib.blake2b(model.encode() + point, digest_size=5).hexdigest()


def note_asked(store: Store, calls: dict[str, Asked]) -> None:
    with store.database.writing(synced=True) as db:
        db.executemany("INSERT OR REPLACE INTO asked VALUES (?, ?, ?, ?)", [(key, *x) for key, x in calls.items()])


def find_asked(store: Store, ids: Sequence[str]) -> dict[str, Asked]:
    query = "SELECT id, model, x, run FROM asked WHERE id IN (SELECT value FROM json_each(?))"
    return {key: Asked(*rest) for key, *rest in store.database.rows(query, json.dumps(list(ids)))}


def save_request(store: Store, run: str, model: int, request: dict[str, Any]) -> None:
    with store.database.writing() as db:
        db.execute("INSERT OR REPLACE INTO requests VALUES (?, ?, ?)", (run, model, json.dumps(request)))


def requests(store: Store, model: int, runs: Sequence[str] | None = None) -> list[dict[str, Any]]:
    """What has been asked of this model, in any run or in one of `runs`, latest first."""
    rows = store.database.rows("SELECT run, request FROM requests WHERE model = ? ORDER BY rowid DESC", model)
    return [json.loads(request) for run, request in rows if runs is None or run in runs]


def latest_request(store: Store, model: int, runs: Sequence[str] | None = None) -> dict[str, Any]:
    return next(iter(requests(store, model, runs)), {})
