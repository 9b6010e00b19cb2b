"""Sends MLflow what it has missed."""

import contextlib
import json
import os
import sqlite3

from pfail.common.errors import InputError
from pfail.pipeline.status import runs_in
from pfail.pipeline.tracking import content, local
from pfail.pipeline.tracking.tracker import OWN, Tracker, query
from pfail.store.tables import Store


def sync(store: str | os.PathLike[str], tracking: str | None = None) -> int:
    """Send MLflow what it missed, to `tracking` if given, or else where it was meant to go. Returns how many runs."""
    with Store(store, create=False) as opened:
        waiting = {name: (text, json.loads(text)) for name, text in opened.undelivered()}
        tracker = Tracker(tracking or OWN, opened, is_patient=True)
        for name, (text, _) in waiting.items():
            tracker.resend(name, text, tracking)
        tracker.close()
        unsent = {(waiting[name][1]["parent"], waiting[name][1]["key"]) for name in tracker.unsent}
        count = len({(message["parent"], message["key"]) for _, message in waiting.values()})
        if not tracking:
            _put_right(opened)
        if unsent:
            raise InputError(
                f"MLflow took {count - len(unsent):,} of {count:,} runs, but not the rest ({tracker.fault}). "
                "They stay in the store. Check the server, then sync again, or name another with --tracking."
            )
        return count


def catch_up(store: Store) -> None:
    """Bring only the store's own database up to date."""
    tracker = Tracker(OWN, store)
    tracker.resend_own()
    tracker.close()
    _put_right(store)


def _put_right(store: Store) -> None:
    """After a move, and after runs that were killed with no chance to say so."""
    database, running = store.folder / local.DATABASE, dict[str, str]()
    killed = [run["run_id"] for run in runs_in(store) if run["state"] == "interrupted"]
    with contextlib.suppress(sqlite3.Error, InputError):  # whoever next logs to it says what is wrong with it
        if database.is_file():
            local.follow_move(database)
            running = query(store.folder, "running") if killed else {}
    for key in running.keys() & set(killed):
        tracker = Tracker(OWN, store, running[key], is_patient=True)
        tracker.log(key, status="KILLED", tags=content.unfinished("interrupted"), only_if_known=True)
        tracker.close()
