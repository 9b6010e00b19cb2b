"""How far each of a store's runs has got. It is written as they go, for another process to read."""

import contextlib
import heapq
import json
import os
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

from pfail.common.errors import StoreError
from pfail.core.result import plain
from pfail.pipeline import events
from pfail.store.claims import is_held
from pfail.store.tables import Store

_WRITE_EVERY = 0.5  # seconds at most
_RUNNING, _OF_AN_EXPERIMENT = "running", "experiment "
_UNKNOWN = dict.fromkeys(("seed", "calls", "pf", "cov", "stop", "updated", "calls_to_go", "seconds_to_go"))


class StatusWriter:
    """Listens to one run."""

    def __init__(self, store: Store, parent: str | None) -> None:
        self._store, self._row = store, dict[str, Any](parent=parent)
        self._lock, self._is_due, self._written_at = threading.Lock(), False, 0.0

    def __call__(self, event: events.Event) -> None:
        with self._lock:
            self._row |= _news(event)
            if not isinstance(event, events.Called | events.Stepped) or self._has_rested():
                self._write()
            elif not self._is_due:  # the next event may be hours away
                self._is_due, timer = True, threading.Timer(_WRITE_EVERY, self._catch_up)
                timer.daemon = True
                timer.start()

    def _has_rested(self) -> bool:
        return time.monotonic() - self._written_at > _WRITE_EVERY

    def _catch_up(self) -> None:
        with self._lock:
            if self._is_due:
                self._write()

    def _write(self) -> None:
        self._is_due, self._written_at = False, time.monotonic()
        _put(self._store, self._row["run_id"], self._row)


class ExperimentStatus:
    """Shows that a sweep, a study or the like is going on. Once it has finished, its record says the rest."""

    def __init__(self, store: Store, name: str, problem: str, kind: str) -> None:
        self._store, self._held = store, contextlib.ExitStack()
        self._row = {"run_id": name, "name": problem, "method": kind, "claim": uuid.uuid4().hex}
        self._held.enter_context(store.running(self._row["claim"]))
        self._write(_RUNNING)

    def close(self, error: BaseException | None) -> None:
        with self._held:
            self._write(_news(events.Aborted(error))["state"] if error else "")

    def _write(self, state: str) -> None:
        _put(self._store, _OF_AN_EXPERIMENT + self._row["run_id"], self._row | {"state": state})


def _put(store: Store, key: str, row: dict[str, Any]) -> None:
    """A store that cannot be written is reported where that costs a call."""
    text = json.dumps(plain(row | {"updated": time.time()}))
    with contextlib.suppress(StoreError), store.database.writing() as db:
        db.execute("INSERT OR REPLACE INTO progress VALUES (?, ?)", (key, text))


def _news(event: events.Event) -> dict[str, Any]:
    if isinstance(event, events.Started):
        labels = {"name": event.settings["problem"], "method": event.settings["method"], "seed": event.settings["seed"]}
        return {"run_id": event.run_id, **labels, "state": _RUNNING, "calls": 0}
    if isinstance(event, events.Called):
        return {"calls": event.calls}
    if isinstance(event, events.Stepped):
        return {key: event.metrics[key] for key in ("calls", "pf", "cov", "calls_to_go", "seconds_to_go")}
    if isinstance(event, events.Aborted):
        return {"state": "failed" if isinstance(event.error, Exception) else "interrupted"}
    return _of_result(event.results[0].to_dict())


def _of_result(result: dict[str, Any]) -> dict[str, Any]:
    state = {"waiting": "waiting", "budget": "unfinished", "stalled": "unfinished"}.get(result["stop"], "finished")
    last_step = (result["details"].get("history") or [{}])[-1]
    forecast = {key: last_step.get(key) for key in ("calls_to_go", "seconds_to_go")}
    return forecast | {
        "state": state,
        **{key: result[key] for key in ("name", "method", "seed", "calls", "pf", "cov", "stop")},
    }


def runs_of(store: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """With sweeps, studies and the like, latest first. Their own runs are listed only while they go on."""
    with Store(store, create=False) as opened:
        runs = [row for row in runs_in(opened) if not row.pop("parent") or row["state"] == _RUNNING]
        listed = {row["run_id"] for row in runs}
        others = [row for name, row in _experiments_in(opened).items() if name not in listed]
    return list(heapq.merge(runs, sorted(others, key=_age), key=_age))


def _age(row: dict[str, Any]) -> float:
    return -(row["updated"] or 0)


def _experiments_in(store: Store) -> dict[str, dict[str, Any]]:
    rows = {}
    for name, kind, text in store.database.rows("SELECT id, kind, record FROM records WHERE kind != 'run'"):
        record = json.loads(text)
        results = record.get("results", [record.get("result", record)])
        is_short = isinstance(results, list) and any(own.get("stop") in ("budget", "stalled") for own in results)
        row = {"run_id": name, "name": record["name"], "method": kind, "updated": record.get("saved")}
        row |= {"state": "unfinished" if is_short else "finished", "calls": record.get("calls", record["solver_runs"])}
        rows[name] = _UNKNOWN | row
    for key, text in _progress_in(store).items():
        row = json.loads(text) if key.startswith(_OF_AN_EXPERIMENT) else {}
        if row.get("state"):
            is_over = row["state"] == _RUNNING and not is_held(store.folder / "running" / row["claim"])
            rows[row["run_id"]] = _UNKNOWN | row | ({"state": "interrupted"} if is_over else {})
            del rows[row["run_id"]]["claim"]
    return rows


def _progress_in(store: Store) -> dict[str, str]:
    has_progress = store.database.rows("SELECT 1 FROM sqlite_master WHERE name = 'progress'")
    return dict(store.database.rows("SELECT run, state FROM progress") if has_progress else [])


def runs_in(store: Store) -> Iterator[dict[str, Any]]:
    """Latest first, each with its `parent`."""
    progress = _progress_in(store)
    names = {name: about["name"] for _, name, about in store.models()}
    parents = dict(store.database.rows("SELECT id, parent FROM records"))
    for run, family, seed in store.database.rows("SELECT id, family, seed FROM runs ORDER BY turn DESC"):
        model, _, method = family.partition(" ")
        row = {"run_id": run, "name": names.get(model), "method": method, "seed": int(seed), "state": "interrupted"}
        row = _UNKNOWN | row | {"parent": parents.get(run)}
        if run in progress:
            row |= json.loads(progress[run])
        elif not row["parent"] and (record := store.record(run)):  # a run of format 1
            row |= _of_result(record[2]["results"][0])
        if row["state"] == _RUNNING and not is_held(store.folder / "running" / run):
            row["state"] = "interrupted"
        yield row
