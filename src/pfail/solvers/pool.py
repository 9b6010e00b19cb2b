"""Lasting Python processes that each hold the same thing, and take one request at a time."""

import contextlib
import os
import tempfile
import threading
from collections.abc import Iterator
from typing import Any

from pfail.common.errors import InputError
from pfail.problem.scope import Scope
from pfail.solvers.processes import Worker, WorkerLost

_LOAD_TIMEOUT = 600.0  # seconds
_KEPT_OUTPUT = 2**20  # bytes


class Loaded:
    """A worker, what it answered on loading, and the file that takes what it prints."""

    def __init__(self, handler: str, environment: dict[str, str]) -> None:
        self.log = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        self.worker = Worker(handler, self.log, environment)
        self.greeting: Any = None

    def printed(self) -> bytes:
        self.log.seek(max(self.log.seek(0, os.SEEK_END) - _KEPT_OUTPUT, 0))
        return self.log.read()

    def close(self) -> None:
        self.worker.close()
        self.log.close()


class Pool:
    """`handler` gets `payload` first. If it answers that with a text, the text is an error."""

    def __init__(self, handler: str, payload: bytes, scope: Scope) -> None:
        self._handler, self._payload, self._scope = handler, payload, scope
        self._idle: list[Loaded] = []
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[Loaded]:
        with self._lock:
            loaded = self._idle.pop() if self._idle else Loaded(self._handler, self._scope.thread_limits())
        self._scope.own(loaded, loaded.worker.child.kill)
        is_reusable = False
        try:
            if loaded.greeting is None:
                self._load(loaded)
            loaded.log.truncate(loaded.log.seek(0))
            yield loaded
            is_reusable = loaded.worker.child.process.poll() is None
        finally:
            if is_reusable:
                self._scope.own(loaded, loaded.close)
                with self._lock:
                    if not self._scope.is_closed:
                        self._idle.append(loaded)
            else:
                self._scope.disown(loaded)
                loaded.close()

    def _load(self, loaded: Loaded) -> None:
        try:
            loaded.greeting = loaded.worker.ask(self._payload, _LOAD_TIMEOUT)
        except WorkerLost as error:
            raise InputError(f"The model could not be loaded: {error}. Run it by itself to see why.") from None
        if isinstance(loaded.greeting, str):
            raise InputError(loaded.greeting)
