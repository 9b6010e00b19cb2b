"""A Dask cluster as a place to make calls."""

import asyncio
import contextlib
import logging
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from pfail.common.errors import InputError, PfailError, SolverError, brief, require
from pfail.common.types import Inputs
from pfail.problem.functions import explain
from pfail.problem.scope import Scope, close_here
from pfail.problem.solver import Fault, Solution, Solver, count_points
from pfail.problem.timed import timed_solve

V = TypeVar("V")
WORKER_WAIT = 600.0  # seconds: a batch queue can be slow to start a worker
_LOOK_EVERY = 2.0  # seconds
_TRANSFER_WAIT = 20.0  # seconds
_CONNECT_WAIT = 10  # seconds
_ADDRESS = re.compile(r"\w+://[!-~]{1,300}|[!-~]{1,300}:[0-9]{1,5}")
_AGAIN = "Finished calls are stored, and the same command goes on from them."


class _WorkerKilled(SolverError):
    pass


def is_cluster(workers: Any) -> bool:
    return isinstance(workers, str) or (hasattr(workers, "submit") and hasattr(workers, "nthreads"))


class Cluster:
    def __init__(self, workers: Any, scope: Scope) -> None:
        self._scope = scope
        self._distributed = require("distributed", "dask", "A scheduler needs Dask")
        self._ending, self._futures = contextlib.ExitStack(), set[Any]()
        self._empty_since: float | None = None
        self._client = self._connect(workers) if isinstance(workers, str) else workers

    def slots(self) -> int:
        if not self._count_slots():
            self.call(int)  # an adaptive cluster starts a worker only for a task
        return max(self._count_slots(), 1)

    def takes(self, inputs: Inputs) -> bool:
        return True

    @contextlib.contextmanager
    def solving(self, solver: Solver, inputs: Inputs, modes: int) -> Iterator[tuple[Solution, float]]:
        try:
            answer = self.call(timed_solve, solver, inputs, modes)
        except _WorkerKilled as killed:
            answer = Solution.failed(Fault(str(killed)), count_points(inputs), modes), 0.0
        yield answer

    def call(self, function: Callable[..., V], *arguments: Any) -> V:
        """By a native future, since joblib's Dask backend hangs when a task kills its worker."""
        try:
            future = self._client.submit(function, *arguments, pure=False)
            self._futures.add(future)
            while True:  # even a finished call is waited for anew if its worker leaves before handing it over
                with contextlib.suppress(TimeoutError):
                    answer = future.result(_TRANSFER_WAIT if future.done() else _LOOK_EVERY)
                    self._futures.discard(future)
                    future.release()  # or Dask would solve it again if its worker left
                    return answer
                self._count_slots()
        except self._distributed.KilledWorker:
            raise _WorkerKilled("it killed each Dask worker that tried it") from None
        except PfailError:
            raise
        except (Exception, asyncio.CancelledError) as error:
            raise self._lost(error) from None

    def close(self) -> None:
        """Cancelling a future leaves its solver running, so each worker is told to end the run's processes."""
        with self._ending, contextlib.suppress(Exception, asyncio.CancelledError):
            if self._client.status == "running":
                self._client.cancel(list(self._futures))
                self._client.run(close_here, self._scope.token, on_error="ignore", callback_timeout=_CONNECT_WAIT)

    def _count_slots(self) -> int:
        try:
            count = sum(self._client.nthreads().values())
        except Exception as error:
            raise self._lost(error) from None
        if count:
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
            logging.getLogger("pfail").warning(
                f"The Dask cluster has no workers. Waiting up to {WORKER_WAIT / 60:g} minutes for one."
            )
        elif time.monotonic() - self._empty_since > WORKER_WAIT:
            raise SolverError(f"The Dask cluster has no workers. Start some. {_AGAIN}")
        return count

    def _lost(self, error: BaseException) -> SolverError:
        return SolverError(
            f"The Dask cluster could not run a call ({explain(error)[:160]}). Check that it is up and that its workers "
            f"have this version of pfail. {_AGAIN}"
        )

    def _connect(self, address: str) -> Any:
        if not _ADDRESS.fullmatch(address):
            raise InputError(
                f"workers is a count, 'slurm', or a Dask scheduler's address as tcp://HOST:PORT, not {brief(address)}."
            )
        # The client logs a lost scheduler with tracebacks. The run's own message says all that they do.
        names = [name for name in logging.root.manager.loggerDict if name.startswith(("distributed", "tornado"))]
        for logger in map(logging.getLogger, names):
            self._ending.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        try:
            client = self._distributed.Client(address, timeout=_CONNECT_WAIT, set_as_default=False)
        except (OSError, ValueError):
            self._ending.close()
            raise InputError(
                f"No Dask scheduler answers at {brief(address)}. Give its address as tcp://HOST:PORT."
            ) from None
        self._ending.callback(_close_quietly, client)
        return client


def _close_quietly(client: Any) -> None:
    with contextlib.suppress(Exception):
        client.close(timeout=_CONNECT_WAIT)
