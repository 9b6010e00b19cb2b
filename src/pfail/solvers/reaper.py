"""Ends what pfail leaves behind. Run as a script, its input ends when pfail does, even by kill -9.

It imports nothing of pfail's, so that its interpreter stays small.
"""

import contextlib
import json
import os
import shutil
import signal
import sys

import psutil


def kill_family(leader: int) -> None:
    """A child of pfail's and all that it started. Wrappers such as `timeout` leave its process group."""
    family = []
    for pid in _session(leader):
        with contextlib.suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            family += [process, *process.children(recursive=True)]
    if os.name == "posix":  # this also ends one that is being started just now
        with contextlib.suppress(OSError):
            os.killpg(leader, signal.SIGKILL)
    for process in family:
        with contextlib.suppress(psutil.Error, OSError):
            process.kill()


def _session(leader: int) -> list[int]:
    """It keeps the processes whose parents have ended. Windows has none."""
    return [pid for pid, session in _sessions().items() if session == leader] if os.name == "posix" else [leader]


def _sessions() -> dict[int, int]:
    sessions = {}
    for pid in psutil.pids():
        with contextlib.suppress(OSError):
            sessions[pid] = os.getsid(pid)
    return sessions


def kill_printing_into(folder: str) -> None:
    """A solver that was started just before pfail died or was interrupted, too late to be named."""
    for leader in _printing_into(folder) if sys.platform == "linux" else ():
        kill_family(leader)


def _printing_into(folder: str) -> list[int]:
    found = []
    for pid, session in _sessions().items():
        with contextlib.suppress(OSError):
            if pid == session and os.path.dirname(os.readlink(f"/proc/{pid}/fd/1")) == folder:
                found.append(pid)
    return found


def main() -> None:
    left: set[int | str] = set()
    for line in sys.stdin:
        (left.add if line[0] == "+" else left.discard)(json.loads(line[1:]))
    for item in sorted(left, key=lambda item: isinstance(item, str)):
        if isinstance(item, str):
            kill_printing_into(item)
            shutil.rmtree(item, ignore_errors=True)
        else:
            kill_family(item)


if __name__ == "__main__":
    main()
