"""Follows one run's events into MLflow."""

import contextlib
import time
from typing import Any

from pfail.common.errors import InputError, PfailError
from pfail.pipeline import events
from pfail.pipeline.tracking import content
from pfail.pipeline.tracking.tracker import Tracker

_SEND_EVERY = 2.0  # seconds at most


class RunListener:
    def __init__(self, tracker: Tracker) -> None:
        self._tracker, self._sent_at = tracker, 0.0
        self._run: dict[str, Any] = {}
        self._history: list[dict[str, Any]] = []

    def __call__(self, event: events.Event) -> None:
        if isinstance(event, events.Started):
            assert event.analysis is not None
            name, params = content.run_title(event.settings, event.run_id), content.parameters(event.analysis)
            tags = event.limits | {"kind": "run"} | content.unfinished("running")
            self._run = {"key": event.run_id, "name": name, "params": params, "tags": tags}
            self._tracker.log(**self._run, status="RUNNING")
            self._tracker.log_files(event.run_id, name, event.analysis)
        elif isinstance(event, events.Stepped):
            self._history += content.steps([event.metrics])
            if time.monotonic() - self._sent_at > _SEND_EVERY:
                self._sent_at = time.monotonic()
                self._tracker.log(**self._run, history=self._history, status="RUNNING")
        elif isinstance(event, events.Aborted):
            log_abort(self._tracker, self._run | {"history": self._history}, event.error)
        elif isinstance(event, events.Finished):
            [result] = event.results
            own = content.of_result(result)
            own |= {"tags": self._run["tags"] | own["tags"], "artifacts": {"result.json": result.to_json()}}
            self._tracker.log(**self._run | own, status="RUNNING" if result.stop == "waiting" else "FINISHED")
            if files := content.pictures_of(result):
                self._tracker.log(result.run_id, part="pictures", name=self._run["name"], files=files)


def log_abort(tracker: Tracker, run: dict[str, Any], error: BaseException) -> None:
    status, state = ("FAILED", "failed") if isinstance(error, Exception) else ("KILLED", "interrupted")
    tags = run.get("tags", {}) | content.unfinished(state, str(error) if isinstance(error, PfailError) else "")
    with contextlib.suppress(InputError):  # the store itself may be what failed, and that error is the one to show
        tracker.log(**run | {"tags": tags}, status=status, edition=state)
