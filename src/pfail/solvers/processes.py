"""Child processes that never outlive pfail, and a lasting Python worker built on them."""

import contextlib
import json
import os
import pickle
import pkgutil
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from typing import IO, Any

from pfail.solvers import reaper
from pfail.solvers.windows_job import OWN_GROUP, WindowsJob

# A session of its own keeps Ctrl-C from a child, whose death would otherwise look like a failed call.
_APART: dict[str, Any] = {"start_new_session": True} if os.name == "posix" else {"creationflags": OWN_GROUP}
_lock = threading.Lock()
_reaper: subprocess.Popen[bytes] | None = None


def leave_to_reaper(item: int | str, left: bool = True) -> None:
    """Have a process with its family, or a folder removed if pfail dies, or with `left` false withdraw that."""
    global _reaper
    with _lock, contextlib.suppress(OSError):
        if _reaper is None or _reaper.poll() is not None:
            command = [sys.executable, "-P", reaper.__file__]
            _reaper = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                bufsize=0,
                **_APART,
            )
        assert _reaper.stdin is not None
        _reaper.stdin.write(f"{'+' if left else '-'}{json.dumps(item)}\n".encode())


class _Session:
    """Holds a process's family on Linux and macOS."""

    def __init__(self, command: Sequence[str], options: dict[str, Any]) -> None:
        self.leader = subprocess.Popen(command, **options, **_APART)

    def kill(self) -> None:
        reaper.kill_family(self.leader.pid)

    def close(self) -> None:
        """A session ends with its last process."""


class Child:
    """A process and all that it starts."""

    def __init__(self, command: Sequence[str], **options: Any) -> None:
        self._family = (WindowsJob if os.name == "nt" else _Session)(command, options)
        self.process = self._family.leader
        self.timed_out = False
        leave_to_reaper(self.process.pid)

    def within(self, timeout: float | None, action: Callable[[], Any]) -> Any:
        """Do something that blocks on the process, and kill the process if that takes too long."""
        if timeout is None:
            return action()

        def expire() -> None:
            self.timed_out = True
            self.kill()

        timer = threading.Timer(timeout, expire)
        timer.daemon = True
        timer.start()
        try:
            return action()
        finally:
            timer.cancel()

    def kill(self) -> None:
        self._family.kill()

    def end(self) -> None:
        self.kill()
        self.process.wait()
        self._family.close()
        leave_to_reaper(self.process.pid, left=False)

    def ending(self) -> str:
        """How it ended, in words."""
        code = self.process.wait()
        if code < 0 and -code in list(signal.Signals):
            return f"was ended by {signal.Signals(-code).name}"
        return f"ended with exit status {code}"


class WorkerLost(Exception):
    """The worker crashed or ran out of time."""


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message))  # whole, so that a message that cannot be pickled sends nothing
    pipe.flush()


class Worker:
    """A lasting Python process that answers each request with `handler`, given as "module:function".

    It is a plain subprocess, since multiprocessing cannot start one inside a Dask or loky worker.
    """

    def __init__(self, handler: str, log: IO[bytes] | int, environment: dict[str, str] | None = None) -> None:
        start = (
            f"import sys; sys.path[:] = {json.dumps([*map(str, sys.path)])}; from {__name__} import serve; "
            f"serve({handler!r})"
        )
        self.child = Child(
            [sys.executable, "-c", start],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=os.environ | (environment or {}),
        )

    def ask(self, request: Any, timeout: float | None = None) -> Any:
        process = self.child.process
        assert process.stdin is not None and process.stdout is not None
        try:
            _send(process.stdin, request)
            return self.child.within(timeout, lambda: pickle.load(process.stdout))  # type: ignore[arg-type]
        except BaseException as error:
            lost = isinstance(error, OSError | ValueError | EOFError | pickle.UnpicklingError)
            if lost:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(1)
            self.close()
            if not lost:
                raise
            cause = (
                f"it passed the time-out of {timeout:g} s"
                if self.child.timed_out
                else f"its process {self.child.ending()}"
            )
            raise WorkerLost(cause) from None

    def close(self) -> None:
        self.child.end()
        for pipe in (self.child.process.stdin, self.child.process.stdout):
            with contextlib.suppress(OSError, ValueError):
                assert pipe is not None
                pipe.close()


def serve(handler: str) -> None:
    """The worker's side. The pipes are moved away from the standard streams, which the user's code may use."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(encoding="utf-8", errors="backslashreplace")  # type: ignore[union-attr]
    handle = pkgutil.resolve_name(handler)
    while requests.peek(1):
        reply = handle(pickle.load(requests))
        sys.stdout.flush()
        _send(replies, reply)
