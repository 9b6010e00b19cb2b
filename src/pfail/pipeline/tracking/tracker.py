"""Tracking in MLflow. A separate process does the sending, so no fault of MLflow's can touch a run."""

import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any, Self

from pfail.core.errors import InputError, brief
from pfail.core.result import Result, plain
from pfail.pipeline import events
from pfail.pipeline.store.tables import Store
from pfail.solvers.processes import Worker, WorkerLost

DATABASE = "mlflow.db"
OWN = ""  # stands for the store's own database in a message, so that a moved store still finds it
_PATIENCE = 8.0
_FIELDS = (
    "pf",
    "beta",
    "cov",
    "variance",
    "calls",
    "solver_runs",
    "failed_calls",
    "capacity_samples",
    "solver_seconds",
)
_idle: dict[str, Worker] = {}


def database_uri(folder: Path) -> str:
    return "sqlite:///" + (folder / DATABASE).as_posix().replace("%", "%25").replace("?", "%3F")


def quiet_environment() -> dict[str, str]:
    """MLflow's settings for our processes, each unless the user has chosen otherwise."""
    chosen = {
        "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
        "MLFLOW_HTTP_REQUEST_TIMEOUT": "6",
        "MLFLOW_ALLOW_FILE_STORE": "true",
    }
    chosen |= {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    return {name: os.environ.get(name, value) for name, value in chosen.items()}


def result_metrics(result: Result) -> dict[str, float | None]:
    low, high = result.ci or (None, None)
    return {name: getattr(result, name) for name in _FIELDS} | {"ci_low": low, "ci_high": high}


class Tracker:
    """Each message is the whole state of one MLflow run, so sending it again is harmless and only the latest matters.

    Messages wait in the store's outbox until they are delivered.
    """

    def __init__(self, uri: str, store: Store | None, experiment: str = "", outer_run: str | None = None) -> None:
        self._uri, self._store, self._experiment, self._outer_run = uri, store, experiment, outer_run
        self._pending: dict[str, str] = {}
        self._changed = threading.Condition()
        self.fault, self._closing, self._abandoned = "", False, False
        self._queued_at = 0.0
        # The sender inherits the environment, credentials included, so it is reused only while that stays the same.
        self._environment = json.dumps(
            [os.getcwd(), sorted(item for item in os.environ.items() if "PYTEST" not in item[0])]
        )
        self._worker: Worker | None = _idle.pop(self._environment, None)
        while _idle:
            _idle.popitem()[1].close()
        self.warnings: list[str] = []
        self._thread = threading.Thread(target=self._send_all, daemon=True)
        self._thread.start()

    @classmethod
    def choose(cls, tracking: str | bool | None, store: Store | None, experiment: str) -> Self | None:
        if tracking is False:
            return None
        if not isinstance(tracking, str | bool | os.PathLike | None):
            raise InputError(f"tracking must be an MLflow URI or False, not {brief(tracking)}.")
        given = str(tracking) if tracking and tracking is not True else None
        mlflow = sys.modules.get("mlflow")  # only a user who has imported it can have a run open
        if mlflow and (active := mlflow.active_run()) and given in (None, mlflow.get_tracking_uri()):
            return cls(mlflow.get_tracking_uri(), store, experiment, active.info.run_id)
        uri = given or os.environ.get("MLFLOW_TRACKING_URI") or OWN
        return cls(uri, store, experiment) if uri or store else None

    def log(self, key: str, *, parent: str | None = None, status: str = "FINISHED", **content: Any) -> None:
        """`content` may hold name, params, tags, history, metrics, and artifacts as text by file name."""
        place = {
            "key": key,
            "uri": self._uri,
            "experiment": self._experiment,
            "outer_run": self._outer_run,
            "parent": parent,
        }
        message = json.dumps(plain(place | content | {"status": status}), default=str)
        name = f"{parent} {key} {self._uri} {'report' * (status == '')}"
        if self._store:
            self._store.post(name, message)
        self.queue(name, message)

    def attach(self, key: str, file_name: str, text: str) -> None:
        """Add a file to a run, and leave the rest of it as it is."""
        self.log(key, status="", artifacts={file_name: text})

    def log_result(self, result: Result, parent: str, name: str, params: dict[str, Any], key: str = "") -> None:
        """A finished run as a child of a study or a sweep. To keep each one cheap it has no artifact."""
        tags = {"stop": result.stop, "warnings": " ".join(result.warnings)}
        self.log(
            key or result.run_id,
            parent=parent,
            name=name,
            params=params,
            tags=tags,
            history=result.details["history"],
            metrics=result_metrics(result),
        )

    def queue(self, name: str, message: str) -> None:
        with self._changed:
            self._pending[name] = message
            self._changed.notify_all()

    def listener(self) -> events.Listener:
        run: dict[str, Any] = {"history": []}

        def listen(event: events.Event) -> None:
            if isinstance(event, events.Started):
                name = f"{event.settings['method']}, seed {event.settings['seed']}"
                run.update(key=event.run_id, name=name, params=event.settings, tags=event.limits)
                self.log(**run, status="RUNNING")
            elif isinstance(event, events.Stepped):
                run["history"].append(event.metrics)
                if time.monotonic() - self._queued_at > 2:
                    self._queued_at = time.monotonic()
                    self.log(**run, status="RUNNING")
            elif isinstance(event, events.Aborted):
                try:
                    self.log(**run, status="FAILED" if isinstance(event.error, Exception) else "KILLED")
                except InputError:  # the store itself may be what failed, and that error is the one to show
                    return
            elif isinstance(event, events.Finished):
                [result] = event.results
                run["history"] = run["history"] or result.details["history"]
                run["tags"] = run["tags"] | {"stop": result.stop, "warnings": " ".join(result.warnings)}
                if result.stop == "waiting":
                    self.log(**run, status="RUNNING")
                else:
                    self.log(**run, metrics=result_metrics(result), artifacts={"result.json": result.to_json()})

        return listen

    def close(self, hurry: bool = False) -> None:
        """Wait for what is unsent, but never for long."""
        with self._changed:
            self._closing, self.fault = True, ""
            self._changed.notify_all()
            start, waiting = time.monotonic(), len(self._pending)
        # Each delivery earns a little more time, so a study's many runs get through while a dead server does not.
        while self._thread.is_alive():
            earned = 0.3 * max(waiting - len(self._pending) - 1, 0)
            if time.monotonic() - start > (1.0 if hurry else _PATIENCE + earned):
                break
            self._thread.join(0.1)
        with self._changed:
            self._abandoned, worker = True, self._worker
            unsent = bool(self._pending)
        if worker and self._thread.is_alive():
            worker.child.kill()
        elif worker:
            _idle[self._environment] = worker
        if unsent:
            where = self._uri.rpartition("@")[2] or f"the store's {DATABASE}"  # an address may hold a password
            fix = (
                f"Send it later with: pfail sync --store {self._store.folder}"
                if self._store
                else "Give a store to keep it for later."
            )
            self.warnings.append(
                f"MLflow at {where} did not get all of this ({self.fault or 'no answer in time'}). "
                f"The result is not affected. {fix}"
            )

    def _send_all(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._pending or self._closing)
                if not self._pending or self._abandoned:
                    return
                name, message = next(iter(self._pending.items()))
                last_try = self._closing
                if self._worker is None:
                    self._worker = Worker(
                        "pfail.pipeline.tracking.process:send", subprocess.DEVNULL, quiet_environment()
                    )
            fault = self._send(message)
            with self._changed:
                if self._abandoned:
                    return
                self.fault = fault
                self._changed.notify_all()
                if fault and last_try:
                    return
                if fault:
                    self._changed.wait_for(lambda: self._closing, 15)
                elif self._pending[name] is message:
                    del self._pending[name]
                    self._mark_delivered(name, message)

    def _send(self, text: str) -> str:
        message = json.loads(text)
        if message["uri"] == OWN and self._store:
            message["uri"] = database_uri(self._store.folder)
        assert self._worker is not None
        try:
            return self._worker.ask(message)
        except WorkerLost as error:
            self._worker = None
            return str(error)

    def _mark_delivered(self, name: str, message: str) -> None:
        try:
            if self._store:
                self._store.delivered(name, message)
        except InputError:  # it is only sent once more
            return


def sync(store: str | os.PathLike[str], tracking: str | None = None) -> int:
    """Send MLflow what it missed, to `tracking` if given, or else where it was meant to go. Returns how many runs."""
    with Store(store, create=False) as opened:
        waiting = opened.undelivered()
        tracker = Tracker(tracking or OWN, opened)
        for name, message in waiting:
            tracker.queue(
                name, json.dumps(json.loads(message) | {"uri": tracking, "outer_run": None}) if tracking else message
            )
        tracker.close()
        if tracker.warnings:
            raise InputError(
                f"MLflow did not take everything ({tracker.fault or 'no answer in time'}). Check the server, "
                "then sync again."
            )
        for name, message in waiting:
            opened.delivered(name, message)
        return len(waiting)
