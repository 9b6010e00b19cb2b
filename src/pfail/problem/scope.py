"""The owner of what a run starts. Closing one ends that run's processes, and no other's."""

import contextlib
import os
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from pfail.problem.mesh import MeshShape

T = TypeVar("T")
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_lock = threading.RLock()
_scopes: "weakref.WeakValueDictionary[str, Scope]" = weakref.WeakValueDictionary()
_visitors: dict[str, "Scope"] = {}


class Scope:
    """It travels with a solver to a cluster's workers, where all copies in one process are one object."""

    def __init__(self, workers: int = 1, watched: bool = False, token: str | None = None) -> None:
        self.workers = workers
        """How many calls share this machine."""
        self.watched = watched
        """Whether the calls are stored, so that what they read must be noted."""
        self.token, self.is_closed = token or uuid.uuid4().hex, False
        self.solver_versions: set[str] = set()
        self.mesh: MeshShape | None = None
        """That of the first call that had one."""
        self.keeps_folders_in: Path | None = None
        """Where a call's files are copied, if they are wanted."""
        self.imbalances: list[float] = []
        """For each call that shows it: the share of its loads that its reactions do not balance."""
        self.usual_counts: dict[str, int] = {}
        """Of the values that a command's rules have found in finished analyses."""
        self._endings: dict[object, Callable[[], None]] = {}
        self._shared: dict[object, Any] = {}
        _scopes[self.token] = self
        weakref.finalize(self, _end_all, self._endings)

    def __reduce__(self) -> tuple[Any, ...]:
        return rejoin, (self.token, self.workers, self.watched, self.usual_counts, self.keeps_folders_in)

    def shared(self, key: object, make: Callable[[], T]) -> T:
        """The one object that this run's calls in this process share under `key`."""
        with _lock:
            if key not in self._shared:
                self._shared[key] = make()
            return self._shared[key]

    def own(self, thing: object, end: Callable[[], None]) -> None:
        """Have `end` called when the scope closes, or at once if it has."""
        with _lock:
            if not self.is_closed:
                self._endings[thing] = end
                return
        end()

    def disown(self, thing: object) -> None:
        with _lock:
            self._endings.pop(thing, None)

    @contextlib.contextmanager
    def owning(self, thing: object, end: Callable[[], None]) -> Iterator[None]:
        self.own(thing, end)
        try:
            yield
        finally:
            self.disown(thing)

    def close(self) -> None:
        with _lock:
            self.is_closed = True
            self._shared.clear()
        _end_all(self._endings)

    def thread_limits(self) -> dict[str, str]:
        """Settings that share the cores among the workers, unless the user has chosen a number of threads."""
        if self.workers == 1 or any(name in os.environ for name in _THREAD_COUNTS):
            return {}
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return dict.fromkeys(_THREAD_COUNTS, str(max(cores // self.workers, 1)))


def rejoin(
    token: str,
    workers: int = 1,
    watched: bool = False,
    usual_counts: dict[str, int] | None = None,
    keeps_folders_in: Path | None = None,
) -> Scope:
    with _lock:
        scope = _scopes.get(token) or _visitors.setdefault(token, Scope(workers, watched, token))
        scope.usual_counts |= usual_counts or {}
        scope.keeps_folders_in = scope.keeps_folders_in or keeps_folders_in
        return scope


def close_here(token: str) -> None:
    """Run on each of a cluster's workers when a run ends."""
    rejoin(token).close()


def _end_all(endings: dict[object, Callable[[], None]]) -> None:
    while endings:
        with contextlib.suppress(KeyError):  # another thread took the last one
            endings.popitem()[1]()
