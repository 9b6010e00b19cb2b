"""A claim on something, as a file that names its holder. It needs no locks, which network file systems may lack."""

import contextlib
import json
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

_HEARTBEAT = 10.0  # seconds
_SILENCE = 90.0  # seconds without a heartbeat after which a holder on another machine is taken for dead
_UNSIGNED = 3.0  # seconds after which a claim that names nobody was left by a kill


def _machine() -> str:
    with contextlib.suppress(OSError):  # containers can share a host name, but not their process numbers
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _age_mark(pid: int) -> float:
    """Tells a process from a later one with its number. Counted from boot, it does not move with the clock."""
    return psutil.Process(pid).create_time() - psutil.boot_time()


def is_held(path: Path) -> bool:
    try:
        age, text = time.time() - path.stat().st_mtime, path.read_text()
    except OSError:
        return False
    try:
        machine, pid, mark = json.loads(text)
    except ValueError:
        return age < _UNSIGNED
    if machine != _machine():
        return age < _SILENCE
    try:
        return abs(_age_mark(pid) - mark) < 2 and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


@contextlib.contextmanager
def claimed(path: Path, while_waiting: Callable[[float], None], lasting: bool = False) -> Iterator[None]:
    """`while_waiting` is told the seconds waited so far. A `lasting` claim keeps a heartbeat."""
    start, ended = time.monotonic(), threading.Event()
    while not _take(path):
        waited = time.monotonic() - start
        while_waiting(waited)
        time.sleep(min(0.002 + waited / 10, 0.5))
    if lasting:
        threading.Thread(target=_beat, args=(path, ended), daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        with contextlib.suppress(OSError):
            path.unlink()


def _take(path: Path) -> bool:
    try:
        with open(path, "x") as file:
            json.dump([_machine(), os.getpid(), _age_mark(os.getpid())], file)
    except FileExistsError:
        with contextlib.suppress(FileNotFoundError):
            before = path.stat()
            if not is_held(path) and (path.stat().st_ino, path.stat().st_mtime_ns) == (
                before.st_ino,
                before.st_mtime_ns,
            ):
                path.unlink()
                return _take(path)  # its holder is dead, so there is nobody to wait for
        return False
    return True


def _beat(path: Path, ended: threading.Event) -> None:
    while not ended.wait(_HEARTBEAT):
        with contextlib.suppress(OSError):
            os.utime(path)
