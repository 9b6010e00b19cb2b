"""Runs solver calls here, in worker processes or on a Dask cluster, and hands each over as it finishes."""

import threading
import time
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from pfail.core.errors import InputError, PfailError, SolverError, brief, require, whole
from pfail.core.functions import explain
from pfail.core.problem import Problem
from pfail.core.solver import Fault, Solution, Solver, believable, count_points
from pfail.core.types import Inputs

T = TypeVar("T")
V = TypeVar("V")
MAX_WORKERS = 1024
_CLUSTER_WAIT = 600  # seconds: a batch queue can be slow to start the first worker


def in_threads(function: Callable[[T], V], items: Iterable[T], threads: int) -> list[V]:
    """Threads only wait for solvers, or run NumPy. One dead process worker would end a whole joblib call."""
    items = list(items)
    if threads == 1 or len(items) == 1:
        return [function(item) for item in items]
    from joblib import Parallel, delayed

    return Parallel(min(threads, len(items)), backend="threading", batch_size=1)(
        delayed(function)(item) for item in items
    )


def timed_solve(solver: Solver, inputs: Inputs, modes: int) -> tuple[Solution, float]:
    start, n = time.perf_counter(), count_points(inputs)
    try:
        solution = solver.solve(inputs)
        solution.values = np.asarray(solution.values, dtype=float).reshape(n, modes)
    except PfailError:
        raise
    except Exception as error:
        solution = Solution.failed(Fault(explain(error)), n, modes)
    return solution, time.perf_counter() - start


class Dispatcher:
    """`workers` is a count, a Dask client, or a Dask scheduler's address."""

    def __init__(self, problem: Problem, workers: Any) -> None:
        self.solver, self._problem = problem.solver, problem
        self.solver.reload()
        if not set(self.solver.reads(problem.variables)) <= set(problem.response_inputs):
            raise InputError(
                "The solver's files now use other variables than when the problem was made. Load it again."
            )
        self.warnings: list[str] = []
        self.repeats = 0
        self.closing = threading.Event()
        self._client, self._owns_client = _connect(workers), isinstance(workers, str)
        self.width = self.threads = whole("workers", workers, 1, MAX_WORKERS) if self._client is None else self._slots()
        self.is_remote = self._client is not None
        self.cheap = self.solver.vectorized and self.solver.in_process and self._client is None
        """Whether the model runs on whole arrays in this process."""
        if problem.response_bounds is not None:
            self.solver = self.solver.with_bounds(problem.response_bounds)
        if self.solver.in_process and not self.cheap and (self.threads > 1 or self._client is not None):
            self._isolate()

    def solve(self, inputs: Inputs) -> tuple[Solution, float]:
        """One call, or one batch of a vectorised solver. What fails is tried again as often as the problem says."""
        solution, seconds = self._once(inputs)
        for _ in range(0 if self.cheap else self._problem.retries):
            rows = np.flatnonzero(~believable(solution.values, None))
            if not rows.size or self.closing.is_set() or any(fault.fatal for fault in solution.faults.values()):
                break
            again, more = self._once({name: values[rows] for name, values in inputs.items()})
            solution.values[rows], seconds = again.values, seconds + more
            kept = {row: fault for row, fault in solution.faults.items() if row not in rows}
            solution.faults = kept | {int(rows[row]): fault for row, fault in again.faults.items()}
            self.repeats += len(rows)
        return solution, seconds

    def close(self) -> None:
        self.closing.set()
        self.solver.close()
        if self._owns_client:
            self._client.close()

    def _once(self, inputs: Inputs) -> tuple[Solution, float]:
        modes = len(self._problem.modes)
        if self._client is None:
            return timed_solve(self.solver, inputs, modes)
        import asyncio

        import distributed

        try:  # native futures: joblib's Dask backend hangs when a task kills its worker
            return self._client.submit(timed_solve, self.solver, inputs, modes, pure=False).result()
        except distributed.KilledWorker:
            return Solution.failed(Fault("it killed each Dask worker that tried it"), count_points(inputs), modes), 0.0
        except PfailError:
            raise
        except (Exception, asyncio.CancelledError) as error:
            raise SolverError(
                f"The Dask cluster could not run a call ({explain(error)}). Check that it is up and that its workers "
                "have pfail, then run the same command again."
            ) from error

    def _slots(self) -> int:
        try:
            self._client.wait_for_workers(1, timeout=_CLUSTER_WAIT)
        except TimeoutError:
            raise InputError("The Dask cluster has no workers. Start some, then run the same command again.") from None
        return min(sum(self._client.nthreads().values()), MAX_WORKERS)

    def _isolate(self) -> None:
        """A plain Python function may hold the GIL or global state, so each worker gets a process of its own."""
        from pfail.solvers.python import Isolated

        try:
            self.solver = Isolated(self.solver)
        except Exception as error:
            self.threads = 1
            self.warnings.append(
                f"The model could not be sent to worker processes ({explain(error)}), so its calls ran one at a time. "
                'Put it in a file and give it as pf.PythonFile("model.py:function").'
            )


def _connect(workers: Any) -> Any:
    if not isinstance(workers, str):
        return workers if hasattr(workers, "submit") and hasattr(workers, "nthreads") else None
    distributed = require("distributed", "dask", "A scheduler needs Dask")
    try:
        return distributed.Client(workers, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler answers at {brief(workers)}. Give its address as tcp://HOST:PORT."
        ) from None
