"""Tracking in MLflow. A separate process does the sending, so no fault of MLflow's can touch a run."""

import json
import logging
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any, Self

from pfail.common.errors import InputError, Remark, brief
from pfail.core.result import Result, plain
from pfail.pipeline.tracking import content
from pfail.pipeline.tracking.local import DATABASE, SQLITE, database_uri
from pfail.problem.analysis import Analysis
from pfail.problem.secrets import without_secrets
from pfail.solvers.processes import Worker, WorkerLost
from pfail.store.tables import Store

OWN = ""  # stands for the store's own database in a message, so that a moved store still finds it
# Seconds by which a server may make a command late: before it has answered, after that, and more for each delivery.
_PATIENCE, _PATIENCE_ONCE_REACHED, _EARNED = 8.0, 30.0, 0.3
_IN_A_HURRY = 1.0  # seconds, after Ctrl-C
_SLOWEST_START = 60.0  # seconds for which `sync` knocks at a closed port; MLflow's server takes up to 35 to start
_SLOWEST_ANSWER = "300"  # seconds, for `sync`
_PAUSE, _LAST_PAUSE = 15.0, 1.0  # seconds between rounds of tries, during a run and after it
_LAST_ROUNDS = 3  # for a message that is refused, which may be bad luck
_WORTH_A_NOTICE = 15.0  # seconds of waiting
_idle: dict[str, Worker] = {}


def quiet_environment() -> dict[str, str]:
    """MLflow's settings for our processes, each unless the user has chosen otherwise."""
    chosen = {
        "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
        "MLFLOW_HTTP_REQUEST_TIMEOUT": "6",
        "MLFLOW_ALLOW_FILE_STORE": "true",
    }
    chosen |= {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    return {name: os.environ.get(name, value) for name, value in chosen.items()}


def query(folder: Path, name: str, *arguments: Any) -> Any:
    """One of `queries`, on the database of the store in that folder."""
    worker = Worker("pfail.pipeline.tracking.queries:answer", subprocess.DEVNULL, quiet_environment())
    try:
        found = worker.ask((name, folder, arguments))
    except WorkerLost as error:
        found = str(error)
    finally:
        worker.close()
    if isinstance(found, str):
        raise InputError(
            f"MLflow's database in {folder} cannot be read ({found}). Move it away, and run again to log anew."
        )
    return found


class Tracker:
    """Each message is the whole state of one MLflow run, so sending it again is harmless and only the latest matters.

    Messages wait in the store's outbox until they are delivered. A database in a file is waited for as long as it
    takes, and so is a server if the tracker `is_patient`.
    """

    def __init__(
        self,
        uri: str,
        store: Store | None,
        experiment: str = "",
        outer_run: str | None = None,
        is_patient: bool = False,
    ) -> None:
        given = [os.environ.get("MLFLOW_TRACKING_URI", ""), uri]
        self._with_secrets = {without_secrets(address): address for address in given}
        """Messages are stored, so they name an address without its password."""
        uri = without_secrets(uri)
        self._uri, self._store, self._is_patient = uri, store, is_patient
        self._place: dict[str, Any] = {
            "uri": uri,
            "experiment": experiment,
            "outer_run": outer_run,
            "since": time.time(),
        }
        if named := os.environ.get("MLFLOW_EXPERIMENT_NAME"):
            self._place |= {"experiment": named, "problem": experiment}
        elif uri != OWN and (number := os.environ.get("MLFLOW_EXPERIMENT_ID")):
            self._place |= {"experiment_id": number, "problem": experiment}
        self._pending: dict[str, tuple[str, dict[str, Any]]] = {}
        """By name: the message as the outbox has it, and what to change in it."""
        self._logged: set[str] = set()
        self._reached: set[str] = set()
        self._changed = threading.Condition()
        self._faults: dict[str, str] = {}
        self._closed_at, self._abandoned, self._delivered = 0.0, False, 0
        self._settings = quiet_environment()
        if is_patient and "MLFLOW_HTTP_REQUEST_TIMEOUT" not in os.environ:
            self._settings["MLFLOW_HTTP_REQUEST_TIMEOUT"] = _SLOWEST_ANSWER
        # The sender inherits the environment, credentials included, so it is reused only while that stays the same.
        # It serves one store, since MLflow remembers where a run's artifacts were before a move.
        inherited = sorted(item for item in (os.environ | self._settings).items() if "PYTEST" not in item[0])
        self._environment = json.dumps([os.getcwd(), str(store and store.folder), inherited])
        self._worker: Worker | None = _idle.pop(self._environment, None)
        self._loaded_at = time.monotonic() if self._worker else None
        while _idle:
            _idle.popitem()[1].close()
        self.warnings: list[str] = []
        self._thread = threading.Thread(target=self._send_all, daemon=True)
        self._thread.start()

    @classmethod
    def choose(cls, tracking: str | bool | None, store: Store | None, experiment: str) -> Self | None:
        if is_off(tracking):
            return None
        if not isinstance(tracking, str | bool | os.PathLike | None):
            raise InputError(f"tracking must be an MLflow URI or False, not {brief(tracking)}.")
        given = str(tracking) if tracking and tracking is not True else None
        mlflow = sys.modules.get("mlflow")  # only a user who has imported it can have a run open
        if mlflow and (active := mlflow.active_run()) and given in (None, mlflow.get_tracking_uri()):
            return cls(mlflow.get_tracking_uri(), store, experiment, active.info.run_id)
        uri = given or os.environ.get("MLFLOW_TRACKING_URI") or OWN
        if not (uri or store):
            return None
        tracker = cls(uri, store, experiment)
        if uri == OWN:
            tracker.resend_own()
        return tracker

    def log(
        self, key: str, *, parent: str | None = None, status: str = "FINISHED", part: str = "", **more: Any
    ) -> None:
        """`more` is as `sender` reads it. A message for one `part` of a run, such as its files, leaves the rest be."""
        message = self._place | {"key": key, "parent": parent, "as_of": time.time(), "status": "" if part else status}
        name, text = f"{parent} {key} {self._uri} {part}", json.dumps(plain(message | more), default=str)
        if self._store:
            self._store.post(name, text)
        self._logged.add(name)
        self._queue(name, text, {})

    def log_files(self, key: str, name: str, analysis: Analysis) -> None:
        if files := content.problem_files(analysis):
            self.log(key, part="files", name=name, **files)

    def log_result(
        self,
        result: Result,
        parent: str,
        name: str,
        params: dict[str, Any],
        key: str = "",
        target_beta: float | None = None,
        value: str = "",
    ) -> None:
        """A finished run as a child of a study or a sweep. To keep each one cheap it has no artifact.

        Its `value` tells it from the others, in a column of its own, since MLflow's table cuts a name short.
        """
        own = content.of_result(result, target_beta)
        own["tags"]["value"] = value or name
        self.log(key or result.run_id, parent=parent, name=name, params=params, **own)

    def resend(self, name: str, text: str, uri: str | None = None) -> None:
        """A message from the outbox, to `uri` if that is given."""
        self._queue(name, text, {"is_late": True} | ({"uri": uri, "outer_run": None} if uri else {}))

    def resend_own(self) -> None:
        """What earlier commands have left for the store's own database."""
        for name, text in self._store.undelivered() if self._store else ():
            if json.loads(text)["uri"] == OWN:
                self.resend(name, text)

    @property
    def destination(self) -> str:
        return self._uri or f"the store's {DATABASE}"

    @property
    def unsent(self) -> list[str]:
        return list(self._pending)

    @property
    def fault(self) -> str:
        return next((self._faults[name] for name in self.unsent if name in self._faults), "no answer in time")

    def close(self, hurry: bool = False) -> None:
        with self._changed:
            self._closed_at, self._delivered = time.monotonic(), 0
            self._changed.notify_all()
        try:
            self._wait(hurry)
        finally:
            with self._changed:
                self._abandoned, worker = True, self._worker
                self._changed.notify_all()
            if worker and self._thread.is_alive():
                worker.child.kill()
            elif worker:
                _idle[self._environment] = worker
        if self._logged.intersection(self.unsent):
            fix = "Give a store to keep it for later."
            fix = f"Send it later with: pfail sync --store {self._store.folder}" if self._store else fix
            text = f"MLflow at {self.destination} did not get all of this ({self.fault})."
            self.warnings.append(Remark(f"{text} The result is not affected. {fix}"))

    def _wait(self, hurry: bool) -> None:
        has_said = False
        while self._thread.is_alive():
            waited = time.monotonic() - self._closed_at
            if waited > _IN_A_HURRY if hurry else self._is_overdue():
                return
            if waited > _WORTH_A_NOTICE and not has_said:
                has_said = True
                kept = " Ctrl-C loses nothing: pfail sync sends the rest." if self._store else ""
                logging.getLogger("pfail").warning("Waiting for MLflow.%s", kept)
            self._thread.join(0.1)

    def _is_overdue(self) -> bool:
        """The time that this machine takes to load MLflow is not held against the server."""
        if self._is_patient or self._uri == OWN or self._uri.startswith(SQLITE) or self._loaded_at is None:
            return False
        allowed = _PATIENCE_ONCE_REACHED + _EARNED * self._delivered if self._reached else _PATIENCE
        return time.monotonic() - max(self._closed_at, self._loaded_at) > allowed

    def _queue(self, name: str, text: str, changes: dict[str, Any]) -> None:
        with self._changed:
            self._pending[name] = text, changes
            self._changed.notify_all()

    def _send_all(self) -> None:
        last_rounds = 0
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._pending or self._closed_at)
                if not self._pending or self._abandoned:
                    return
                names, is_closing = list(self._pending), bool(self._closed_at)
            refused, away = self._send_each(names)
            last_rounds += is_closing and refused
            if is_closing and (refused or away) and not (refused and last_rounds < _LAST_ROUNDS or self._awaits(away)):
                return
            with self._changed:
                if is_closing and (refused or away):
                    self._changed.wait_for(lambda: self._abandoned, _LAST_PAUSE)
                elif refused or away:
                    self._changed.wait_for(lambda: self._closed_at, _PAUSE)

    def _awaits(self, away: dict[str, str]) -> bool:
        """Whether one of these addresses may be a server that is still starting."""
        waited = time.monotonic() - max(self._closed_at, self._loaded_at or 0)
        return self._is_patient and waited < _SLOWEST_START and any(uri.startswith("http") for uri in away)

    def _send_each(self, names: list[str]) -> tuple[bool, dict[str, str]]:
        """Whether a message was refused, and what is wrong with each address that could not be reached."""
        refused, away = False, dict[str, str]()
        for name in names:
            text, changes = queued = self._pending[name]
            message = json.loads(text) | changes
            is_own = message["uri"] == OWN and self._store is not None
            uri = message["uri"] = (
                database_uri(self._store.folder)
                if is_own and self._store
                else self._with_secrets.get(message["uri"], message["uri"])
            )
            if uri not in self._reached and uri not in away and (fault := self._ask({"reach": uri, "is_own": is_own})):
                away[uri] = fault
            if uri in away:
                self._faults[name] = away[uri]
                continue
            self._reached.add(uri)
            if fault := self._ask(message):
                self._faults[name], refused = fault, True
                self._reached.discard(uri)
            else:
                self._mark_delivered(name, queued)
        return refused, away

    def _ask(self, request: dict[str, Any]) -> str:
        with self._changed:
            if self._abandoned:
                return "no answer in time"
            if self._worker is None:
                self._worker = Worker("pfail.pipeline.tracking.process:send", subprocess.DEVNULL, self._settings)
            worker = self._worker
        try:
            if self._loaded_at is None:
                worker.ask({})
                self._loaded_at = time.monotonic()
            return without_secrets(worker.ask(request))
        except WorkerLost as error:
            self._worker = None
            return "no answer in time" if self._abandoned else str(error)

    def _mark_delivered(self, name: str, queued: tuple[str, dict[str, Any]]) -> None:
        with self._changed:
            self._delivered += 1
            if self._abandoned or self._pending[name] is not queued:
                return
            del self._pending[name]
            try:
                if self._store:
                    self._store.delivered(name, queued[0])
            except InputError:  # it is only sent once more
                return


def is_off(tracking: str | bool | None) -> bool:
    return tracking is not None and str(tracking).lower() in ("off", "false", "no", "none")
