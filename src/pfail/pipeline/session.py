"""What one command holds open: the store, the workers and the tracker."""

import contextlib
import contextvars
import json
import os
from collections.abc import Iterator
from typing import Any, Self

from pfail.core.errors import InputError, brief
from pfail.core.problem import Problem
from pfail.pipeline import events
from pfail.pipeline.dispatch import Dispatcher
from pfail.pipeline.store import Store
from pfail.pipeline.tracking import Tracker

_watchers: contextvars.ContextVar[tuple[events.Listener, ...]] = contextvars.ContextVar("watchers", default=())


@contextlib.contextmanager
def watching(listener: events.Listener) -> Iterator[None]:
    """Send the events of every run started in this block to `listener`."""
    token = _watchers.set((*_watchers.get(), listener))
    try:
        yield
    finally:
        _watchers.reset(token)


class Session:
    def __init__(
        self, problem: Problem, workers: Any, store: str | os.PathLike[str] | None, tracking: str | bool | None
    ) -> None:
        if store is not None and not isinstance(store, str | os.PathLike):
            raise InputError(f"store must be a folder, not {brief(store)}.")
        self._watchers = _watchers.get()
        self.notes: list[str] = []
        self.is_watched = bool(self._watchers)
        with contextlib.ExitStack() as opened:
            self.dispatcher = Dispatcher(problem, workers)
            opened.callback(self.dispatcher.close)
            self.store = None if store is None else opened.enter_context(Store(store))
            self.tracker = Tracker.choose(tracking, self.store, problem.name)
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._opened:
            self.dispatcher.close()
            if self.tracker:
                self.tracker.close(hurry=kind is not None and not issubclass(kind, Exception))

    @property
    def warnings(self) -> list[str]:
        return [*dict.fromkeys(self.notes)] + self.dispatcher.warnings + (self.tracker.warnings if self.tracker else [])

    def publish(
        self, kind: str, name: str, data: dict[str, Any], metrics: dict[str, Any], files: dict[str, str] | None = None
    ) -> None:
        """Keep a finished plan, study or sweep in the store, and give it an MLflow run."""
        if self.store:
            self.store.save_record(name, kind, data)
        if self.tracker:
            artifacts = {f"{kind}.json": json.dumps(data), **(files or {})}
            self.tracker.log(name, name=kind, tags={"kind": kind}, metrics=metrics, artifacts=artifacts)

    def listener(self, tracked: bool) -> events.Listener:
        listeners = [*self._watchers, *([self.tracker.listener()] if self.tracker and tracked else [])]

        def emit(event: events.Event) -> None:
            for listener in listeners:
                listener(event)

        return emit
