"""Runs solver calls here, in worker processes or on a cluster, with a solver that is the run's own."""

import collections
import contextlib
import copy
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Self, TypeVar

from pfail.common.errors import InputError, SolverError, whole
from pfail.common.types import Inputs
from pfail.identity.dependencies import VALUE, Footprint, current, split
from pfail.identity.objects import fingerprint
from pfail.pipeline.cluster import Cluster, is_cluster
from pfail.pipeline.sites import Site
from pfail.pipeline.slurm.calls import Slurm, SlurmCalls
from pfail.pipeline.slurm.folders import JobFolder
from pfail.problem.functions import explain
from pfail.problem.keys import model_identity
from pfail.problem.problem import Problem
from pfail.problem.resources import Resources
from pfail.problem.scope import Scope
from pfail.problem.solver import Solution, Solver, parts_of
from pfail.problem.timed import timed_solve

T = TypeVar("T")
V = TypeVar("V")
MAX_WORKERS = 1024
_AS_A_FILE = 'Put it in a file and give it as pf.PythonFile("model.py:function").'
_users: collections.Counter[int] = collections.Counter()
"""How many runs use each solver. One of the user's own is not copied, and only the last run closes it."""
_users_lock = threading.Lock()


def in_threads(function: Callable[[T], V], items: Iterable[T], threads: int) -> list[V]:
    """Threads only wait for solvers, or run NumPy. One dead process worker would end a whole joblib call."""
    items = list(items)
    if threads == 1 or len(items) == 1:
        return [function(item) for item in items]
    from joblib import Parallel, delayed

    return Parallel(min(threads, len(items)), backend="threading", batch_size=1)(
        delayed(function)(item) for item in items
    )


class Executor:
    """`workers` is a count, a `Slurm`, a Dask client, or a Dask scheduler's address."""

    def __init__(self, problem: Problem, workers: Any, store: Path | None, by_hand: bool = False) -> None:
        workers = Slurm() if isinstance(workers, str) and workers == "slurm" else workers
        self.is_remote = is_cluster(workers) or isinstance(workers, Slurm)
        local_workers = 1 if self.is_remote else whole("workers", workers, 1, MAX_WORKERS)
        self.scope, self._modes = Scope(local_workers, watched=store is not None), problem.width
        self.warnings: list[str] = []
        self.is_by_hand, self.owed = by_hand, list[bytes]()
        """With calls that are made by hand, nothing is run. The points that the store lacks are left in `owed`."""
        self._cluster: Cluster | None = None
        self._sites: list[Site] = []
        """The first that takes a call makes it. With none, it is made here."""
        self.setup: tuple[str, ...] = ()
        self._in_use: list[Solver] = []
        try:
            self.model = self.solver = problem.solver.for_run(self.scope)
            self._use(self.model)
            self.width = self.threads = local_workers
            if isinstance(workers, Slurm):
                resources = problem.resources.under(workers.resources)
                self._sites.append(self._slurm_calls(problem, resources, store, sends_jobs=True))
                self.width = self.threads = workers.jobs
                self.setup = resources.setup
            elif store and not by_hand and JobFolder.all_in(store):
                with contextlib.suppress(InputError):  # Slurm cannot be asked from here
                    self._sites.append(self._slurm_calls(problem, problem.resources, store, sends_jobs=False))
            if is_cluster(workers):
                self._cluster = Cluster(workers, self.scope)
                self._sites.append(self._cluster)
                self.width = self.threads = min(self._cluster.slots(), MAX_WORKERS)
        except BaseException:
            self.close()
            raise
        self.is_cheap = self.solver.vectorized and self.solver.in_process and not (self.is_remote or by_hand)
        """Whether the model runs on whole arrays in this process."""
        if problem.response_bounds is not None:
            self.solver = self.solver.with_bounds(problem.response_bounds)
        self._is_placed = not self.solver.in_process or self.is_cheap or (self.threads == 1 and not self.is_remote)

    def place(self) -> None:
        """A plain Python function may hold the GIL or global state, so each worker gets a process of its own."""
        if self._is_placed:
            return
        from pfail.solvers.python import Isolated

        self._is_placed = True
        try:
            isolated = Isolated(self.solver, self.scope)
            if not self.is_remote:
                isolated.greeting()
            self.solver = isolated
        except Exception as error:
            cause = str(error).rstrip(".") if isinstance(error, InputError) else explain(error)
            if self.is_remote:
                raise InputError(f"The model cannot be sent to the cluster ({cause}). {_AS_A_FILE}") from None
            self.threads = 1
            self.warnings.append(
                f"The model could not be sent to worker processes ({cause}), so its calls ran one at a time. "
                + _AS_A_FILE
            )

    def one_at_a_time(self) -> Self:
        """The same solver, for one of several runs that go side by side."""
        copied = copy.copy(self)
        copied.width = copied.threads = 1
        copied._is_placed = True
        return copied

    @contextlib.contextmanager
    def solving(self, inputs: Inputs) -> Iterator[tuple[Solution, float]]:
        """One call, or one batch of a vectorised solver, and its seconds, for a block that stores it.

        Until then a job's answer stays where a later run would find it.
        """
        if self.scope.is_closed:
            raise SolverError("The run was ended.")
        site = next((site for site in self._sites if site.takes(inputs)), None)
        if site is None:
            yield timed_solve(self.solver, inputs, self._modes)
            return
        with site.solving(self.solver, inputs, self._modes) as answer:
            yield self._brought_home(*answer)

    def _brought_home(self, solution: Solution, seconds: float) -> tuple[Solution, float]:
        solution.footprint = _as_seen_here(solution.footprint)
        self.scope.usual_counts = solution.footprint.counts | self.scope.usual_counts
        self.scope.mesh = self.scope.mesh or solution.mesh
        self.scope.solver_versions |= solution.footprint.versions
        return solution, seconds

    def where_calls_run(self, function: Callable[[T], V], argument: T) -> V:
        """A queue may take hours, so Slurm's nodes are taken to be like this one."""
        return self._cluster.call(function, argument) if self._cluster else function(argument)

    def close(self) -> None:
        self.scope.close()
        sites, self._sites, self._cluster = self._sites, [], None
        for site in sites:
            site.close()
        in_use, self._in_use = self._in_use, []
        for solver in in_use:
            with _users_lock:
                _users[id(solver)] -= 1
                if _users[id(solver)]:
                    continue
                del _users[id(solver)]
            solver.close()

    def _slurm_calls(self, problem: Problem, resources: Resources, store: Path | None, sends_jobs: bool) -> SlurmCalls:
        identity = model_identity(problem.with_sides(self.model, problem.capacity))
        return SlurmCalls(store, resources, fingerprint(identity.key, identity.known), self.scope, sends_jobs)

    def _use(self, solver: Solver) -> None:
        with _users_lock:
            self._in_use = list(parts_of(solver))
            _users.update(map(id, self._in_use))


def _as_seen_here(footprint: Footprint) -> Footprint:
    """A later run can compare only this machine's copy of what a cluster's worker read."""
    names = (name for name in footprint.read if split(name)[0] != VALUE)
    return Footprint(
        {name: current(name) for name in names},
        footprint.changed,
        footprint.wrote,
        counts=footprint.counts,
        versions=footprint.versions,
    )
