"""A time-out that leaves out the wait in a server's queue. Many servers solve one request at a time."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

_PATIENCE = 10  # time-outs to wait for a server to get through a request that has been given up


class ServerBusy(Exception):
    """The server never got to this request."""


class ServerQueue:
    """Until the server shows that it solves side by side, a request's clock starts again whenever another ends."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: list[Future[Any]] = []
        self._given_up: list[Future[Any]] = []
        self._last_end, self._is_parallel = 0.0, False

    def wait_for(self, request: Callable[[], Any], timeout: float | None) -> Any:
        if timeout is None:
            return request()
        reply: Future[Any] = Future()
        with self._changed:
            sent = time.monotonic()
            self._waiting.append(reply)
            threading.Thread(target=self._send, args=(request, reply, list(self._given_up)), daemon=True).start()
            try:
                while not reply.done():
                    self._changed.wait(self._time_left(reply, sent, timeout))
            finally:
                self._waiting.remove(reply)
                self._changed.notify_all()
        return reply.result()

    def _time_left(self, reply: Future[Any], sent: float, timeout: float) -> float:
        waited = time.monotonic() - (sent if self._is_parallel else max(sent, self._last_end))
        if not self._is_parallel and (self._given_up or self._waiting[0] is not reply):
            if waited > _PATIENCE * timeout:
                raise ServerBusy
            return timeout
        if waited >= timeout:
            self._given_up.append(reply)
            raise TimeoutError
        return timeout - waited

    def _send(self, request: Callable[[], Any], reply: Future[Any], ahead: list[Future[Any]]) -> None:
        """The connection stays open after a time-out, since its end tells when the server is free."""
        try:
            reply.set_result(request())
        except Exception as error:
            reply.set_exception(error)
        with self._changed:
            self._last_end = time.monotonic()
            self._is_parallel |= reply.exception() is None and not all(earlier.done() for earlier in ahead)
            if reply in self._given_up:
                self._given_up.remove(reply)
            self._changed.notify_all()
