"""Python models in lasting worker processes, where a crash or a hang costs one call."""

import contextlib
import copy
import hashlib
import os
import pickle
import tempfile
import threading
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

from pfail.core.errors import InputError
from pfail.core.fingerprint import fingerprint
from pfail.core.functions import FunctionSolver, explain, named_variables
from pfail.core.solver import Fault, Solution, Solver, count_points
from pfail.core.types import Inputs
from pfail.solvers.external import checked_timeout
from pfail.solvers.processes import Worker, WorkerLost
from pfail.solvers.sources import SourceFile

_LOAD_TIMEOUT = 600.0
_lock = threading.Lock()
# By the digest of the model. They are global since a Dask worker gets a new copy of the solver for each call.
_idle: dict[str, list["_Loaded"]] = {}
_busy: dict["_Loaded", int] = {}


class _Loaded:
    """A worker that holds one model, and the file that takes what it prints."""

    def __init__(self, payload: bytes) -> None:
        self.log = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        self.worker = Worker(f"{__name__}:handle", self.log)
        self.payload: bytes | None = payload
        self.signature: Any = None

    def load(self) -> None:
        try:
            self.signature, self.payload = self.worker.ask(self.payload, _LOAD_TIMEOUT), None
        except WorkerLost as error:
            raise InputError(f"The model could not be loaded: {error}. Run it by itself to see why.") from None
        if isinstance(self.signature, str):
            raise InputError(self.signature)

    def printed(self) -> dict[str, bytes]:
        self.log.seek(max(self.log.seek(0, os.SEEK_END) - 2**20, 0))
        return {"output.log": self.log.read()}

    def close(self) -> None:
        self.worker.close()
        self.log.close()


class _InWorkers(Solver):
    in_process = False
    timeout: float | None = None
    _payload: bytes

    def solve(self, inputs: Inputs) -> Solution:
        with self._borrowed() as loaded:
            loaded.log.truncate(0)
            try:
                solution: Solution = loaded.worker.ask(dict(inputs), self.timeout)
            except WorkerLost as error:
                solution = Solution.failed(Fault(str(error)), count_points(inputs), len(self.outputs) or 1)
            if solution.faults and any((files := loaded.printed()).values()):
                first = min(solution.faults)
                solution.faults[first] = Fault(solution.faults[first].message, solution.faults[first].files | files)
        return solution

    def close(self) -> None:
        with _lock:
            for loaded, owner in _busy.items():
                if owner == id(self):
                    loaded.worker.child.kill()
            for loaded in _idle.pop(self._key(), []):
                loaded.close()

    def _key(self) -> str:
        return hashlib.sha256(self._payload).hexdigest()

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[_Loaded]:
        key = self._key()
        with _lock:
            for stale in [other for other in _idle if other != key][:-3]:
                for loaded in _idle.pop(stale):
                    loaded.close()
            loaded = _idle[key].pop() if _idle.get(key) else _Loaded(self._payload)
            _busy[loaded] = id(self)
        reusable = False
        try:
            if loaded.payload:
                loaded.load()
            yield loaded
            reusable = loaded.worker.child.process.poll() is None
        finally:
            with _lock:
                del _busy[loaded]
                if reusable:
                    _idle.setdefault(key, []).append(loaded)
                else:
                    loaded.close()


class Isolated(_InWorkers):
    """A solver of this process, copied into workers."""

    def __init__(self, solver: Solver) -> None:
        import cloudpickle

        self._payload, self.outputs, self.vectorized = cloudpickle.dumps(solver), solver.outputs, solver.vectorized

    def fingerprint(self) -> str:
        return self._key()


class PythonFile(_InWorkers):
    """The function `target`, as "model.py:deflection". It runs with its file's folder as the working directory.

    `files` lists the data that it reads, so that a change to them is noticed and a cluster gets them.
    """

    def __init__(
        self,
        target: str,
        *,
        files: Sequence[str] = (),
        timeout: float | None = None,
        folder: str | os.PathLike[str] = ".",
    ) -> None:
        self._where, self.timeout, self._payload = (
            (target, Path(folder).absolute(), files),
            checked_timeout(timeout),
            b"",
        )
        self.reload()

    def reload(self) -> None:
        self._source = SourceFile(*self._where)
        payload, self._payload = self._payload, pickle.dumps((self._source, self.outputs))
        if payload != self._payload:
            with self._borrowed() as loaded:
                self.inputs, self._optional, self.takes_rest, self.vectorized = loaded.signature

    def returning(self, outputs: Sequence[str]) -> Self:
        """The same function, read as returning these responses."""
        twin = copy.copy(self)
        twin.outputs = tuple(outputs)
        twin.reload()
        return twin

    def reads(self, variables: Collection[str]) -> tuple[str, ...]:
        return named_variables(self._source.name, self.inputs, self._optional, variables)

    def fingerprint(self) -> str:
        return fingerprint(self._source.identity(), self.outputs)


_model: list[Solver] = []


def handle(request: bytes | Inputs) -> Any:
    """The worker's side: first the model, answered with its signature or an error's text; then points to solve."""
    if not isinstance(request, bytes):
        return _model[0].solve(request)
    try:
        model = pickle.loads(request)
        if isinstance(model, tuple):
            source, outputs = model
            os.chdir(folder := source.locate())
            model = FunctionSolver(source.function(folder), outputs)
    except InputError as error:
        return str(error)
    except Exception as error:
        return f"The model could not be loaded in a worker process: {explain(error)}. Use one worker, or pf.PythonFile."
    _model.append(model)
    return model.inputs, getattr(model, "optional", ()), model.takes_rest, model.vectorized
