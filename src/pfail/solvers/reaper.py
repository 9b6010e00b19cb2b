"""Ends what pfail leaves behind. Run as a script, its input ends when pfail does, even by kill -9.

It imports nothing of pfail's, so that its interpreter stays small.
"""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys


def kill_family(leader: int) -> None:
    """A session's leader and all that it started. Wrappers such as `timeout` leave its process group."""
    if not hasattr(os, "killpg"):
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(leader)], capture_output=True)
        return
    members = _family(leader)
    with contextlib.suppress(OSError):
        os.killpg(leader, signal.SIGKILL)
    for member in members:
        with contextlib.suppress(OSError):
            os.kill(member, signal.SIGKILL)


def _family(leader: int) -> list[int]:
    """The processes of the session, and their descendants that have started sessions of their own."""
    processes = _parents_and_sessions()
    family = [pid for pid, (_, session) in processes.items() if session == leader]
    for member in family:
        family += [pid for pid, (parent, session) in processes.items() if parent == member and session != leader]
    return family


def _parents_and_sessions() -> dict[int, tuple[int, int]]:
    processes = {}
    if not os.path.exists("/proc/self/stat"):
        for line in subprocess.run(["ps", "-axo", "pid=,ppid="], capture_output=True).stdout.splitlines():
            pid, parent = map(int, line.split())
            with contextlib.suppress(OSError):
                processes[pid] = parent, os.getsid(pid)
        return processes
    for name in filter(str.isdecimal, os.listdir("/proc")):
        with contextlib.suppress(OSError, IndexError), open(f"/proc/{name}/stat", "rb", buffering=0) as status:
            fields = status.read().rpartition(b")")[2].split()
            processes[int(name)] = int(fields[1]), int(fields[3])
    return processes


def kill_printing_into(folder: str) -> None:
    """A solver that was started just before pfail died or was interrupted, too late to be named."""
    for leader in _printing_into(folder) if os.path.exists("/proc/self/fd") else ():
        kill_family(leader)


def _printing_into(folder: str) -> list[int]:
    found = []
    for pid, (_, session) in _parents_and_sessions().items():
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
