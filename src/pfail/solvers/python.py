"""Python models in lasting worker processes, where a crash or a hang costs one call."""

import copy
import hashlib
import os
import pickle
import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from pfail.common.errors import InputError, as_path, texts
from pfail.common.types import Inputs
from pfail.identity import parcel
from pfail.identity.dependencies import FILE, Footprint, Identity, digests
from pfail.identity.objects import fingerprint
from pfail.identity.watch import watched
from pfail.problem.analysis import Outline
from pfail.problem.functions import FunctionSolver, explain, named_variables, python_code
from pfail.problem.scope import Scope
from pfail.problem.solver import Fault, Solution, Solver, count_points
from pfail.solvers.pool import Pool
from pfail.solvers.processes import WorkerLost
from pfail.solvers.scoped import ScopedSolver
from pfail.solvers.sources import SourceFile


@dataclass(frozen=True)
class _Greeting:
    """What a worker tells of the model that it has loaded."""

    inputs: tuple[str, ...]
    optional: tuple[str, ...]
    takes_rest: bool
    vectorized: bool
    footprint: Footprint


class _InWorkers(ScopedSolver):
    _payload: bytes

    def solve(self, inputs: Inputs) -> Solution:
        with self._pool().borrowed() as loaded:
            try:
                solution: Solution = loaded.worker.ask(dict(inputs), self.timeout)
            except WorkerLost as error:
                fault = Fault(str(error), timed_out=loaded.worker.child.timed_out)
                solution = Solution.failed(fault, count_points(inputs), len(self.outputs) or 1)
            solution.footprint = loaded.greeting.footprint | solution.footprint
            if solution.faults and (printed := loaded.printed()):
                first = min(solution.faults)
                fault = solution.faults[first]
                solution.faults[first] = replace(fault, files=fault.files | {"output.log": printed})
        return solution

    def greeting(self) -> _Greeting:
        """Load the model in a worker, which then waits for the first call."""
        with self._pool().borrowed() as loaded:
            return loaded.greeting

    def _pool(self) -> Pool:
        return self.scope.shared(self._payload, lambda: Pool(f"{__name__}:handle", self._payload, self.scope))


class Isolated(_InWorkers):
    """A solver of this process, copied into workers."""

    def __init__(self, solver: Solver, scope: Scope) -> None:
        super().__init__(None)
        self.scope, self.outputs, self.vectorized = scope, solver.outputs, solver.vectorized
        self._payload = pickle.dumps(parcel.pack(solver, python_code(solver)))

    def fingerprint(self) -> str:
        return hashlib.sha256(self._payload).hexdigest()


class PythonFile(_InWorkers):
    """The function `target`, as "model.py:deflection". It runs with its file's folder as the working directory.

    `files` lists the data that a cluster must be sent, and any that compiled code reads unseen.
    """

    def __init__(
        self,
        target: str,
        *,
        files: Sequence[str] = (),
        timeout: float | None = None,
        folder: str | os.PathLike[str] = ".",
    ) -> None:
        super().__init__(timeout)
        self.stated = target, as_path("folder", folder).absolute(), texts("files", files)
        try:
            self.reload()
        finally:
            self.close()

    def reload(self) -> None:
        self._source = SourceFile(*self.stated)
        self._payload = pickle.dumps((self._source, self.outputs, self.gives_all))
        self._loaded = loaded = self.greeting()
        self.inputs, self.takes_rest, self.vectorized = loaded.inputs, loaded.takes_rest, loaded.vectorized

    def returning(self, outputs: Sequence[str]) -> Self:
        """The same function, read as returning these responses."""
        copied = copy.copy(self)
        copied.outputs, copied._payload = tuple(outputs), pickle.dumps((self._source, tuple(outputs), False))
        copied.gives_all = False
        return copied

    def giving_all(self) -> Self:
        copied = copy.copy(self)
        copied.gives_all, copied._payload = True, pickle.dumps((self._source, self.outputs, True))
        return copied

    def reads(self, variables: Collection[str]) -> tuple[str, ...]:
        return named_variables(self._source.name, self.inputs, self._loaded.optional, variables)

    def fingerprint(self) -> str:
        return fingerprint(self._source.identity(self._that_count), "all outputs" if self.gives_all else self.outputs)

    def outline(self) -> Outline:
        return self._source.outline()

    def model_identity(self) -> Identity:
        known = self._source.listed() | self._loaded.footprint.read
        return Identity(self.fingerprint(), known, str(self._source.path.parent))

    def solve(self, inputs: Inputs) -> Solution:
        solution = super().solve(inputs)
        listed = (f"{FILE}:{path}" for path in self._source.data_files if os.path.exists(path))
        solution.footprint.read.update(digests(listed))  # compiled code may have read them
        return solution


_model: list[Solver] = []


def handle(request: bytes | Inputs) -> Any:
    """The worker's side: first the model, answered with a greeting or an error's text; then points to solve."""
    if not isinstance(request, bytes):
        with watched(all_threads=True) as footprint:
            solution = _model[0].solve(request)
        solution.footprint = footprint | solution.footprint
        return solution
    # Compiled files are matched to their source by the second, so a quick edit could run the old code.
    sys.dont_write_bytecode = True
    try:
        model, footprint = _load(pickle.loads(request))
    except InputError as error:
        return str(error)
    except parcel.NotTheSame as difference:
        return f"The model cannot be copied to a worker process: {difference}."
    except Exception as error:
        return f"The model could not be loaded in a worker process: {explain(error)}."
    _model.append(model)
    return _Greeting(model.inputs, getattr(model, "optional", ()), model.takes_rest, model.vectorized, footprint)


def _load(payload: bytes | tuple[SourceFile, tuple[str, ...], bool]) -> tuple[Solver, Footprint]:
    if isinstance(payload, bytes):
        return parcel.unpack(payload), Footprint()
    source, outputs, gives_all = payload
    folder = source.locate()
    os.chdir(folder)
    function, footprint = source.load(folder)
    solver = FunctionSolver(function, outputs)
    return solver.giving_all() if gives_all else solver, footprint
