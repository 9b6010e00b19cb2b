"""An output file that is there before its call starts. Only what this call wrote to it counts."""

import contextlib
import hashlib
import os
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from pfail.identity.dependencies import signature

_FINE_TICK, _COARSE_TICK = 0.02, 2.0  # seconds: the steps of a file's time on local disks, and on the coarsest


class Earlier:
    """A file as it was before the call."""

    def __init__(self, path: Path) -> None:
        self._path, self._signature = path, signature(path)
        self._content = path.read_bytes() if self._signature else b""
        if self._signature:  # within one tick, writing the same size again would leave no trace
            changed = self._signature[0]
            tick = _FINE_TICK if changed % 10**9 else _COARSE_TICK
            time.sleep(min(max(tick - (time.time_ns() - changed) / 1e9, 0), tick))

    def is_rewritten(self) -> bool:
        return signature(self._path) != self._signature

    def new_part(self, content: bytes) -> bytes:
        """All of it, unless the call only added to the end."""
        is_added_to = self._content.endswith(b"\n") and len(content) > len(self._content)
        return content.removeprefix(self._content) if is_added_to else content


@contextlib.contextmanager
def one_call_at_a_time(paths: Iterable[Path]) -> Iterator[None]:
    """Calls that write to one place take turns, in every process on this machine."""
    with contextlib.ExitStack() as held:
        for path in sorted(set(map(os.path.realpath, paths))):
            from filelock import FileLock

            name = hashlib.sha256(os.fsencode(path)).hexdigest()[:16]
            held.enter_context(FileLock(os.path.join(tempfile.gettempdir(), f"pfail-{name}.lock")))
        yield
