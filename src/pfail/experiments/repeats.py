"""Many runs of one problem, side by side."""

import pickle
from collections.abc import Iterator
from typing import Any

from pfail.common.errors import InputError, PfailError, SolverError
from pfail.core.result import Result
from pfail.identity import parcel
from pfail.pipeline.request import Request
from pfail.pipeline.run import execute
from pfail.pipeline.session import Session
from pfail.problem.functions import explain
from pfail.problem.problem import Problem
from pfail.solvers.pool import Pool
from pfail.solvers.processes import WorkerLost


def run_all(session: Session, problem: Problem, requests: list[Request], parent: str) -> Iterator[Result]:
    """Repeats are the unit of parallel work. They are tracked by the caller, so that one process talks to MLflow."""
    executor = session.executor
    if executor.threads == 1 or executor.is_remote:
        return (execute(session, [problem], request, parent)[0] for request in requests)
    pool = _pool(session, problem, parent) if problem.solver.in_process else None

    def repeat(request: Request) -> Result:
        return _ask(pool, request) if pool else execute(session.one_at_a_time(), [problem], request, parent)[0]

    if problem.solver.in_process and pool is None:
        return map(repeat, requests)
    from joblib import Parallel, delayed

    return Parallel(executor.threads, backend="threading", return_as="generator")(map(delayed(repeat), requests))


def _pool(session: Session, problem: Problem, parent: str) -> Pool | None:
    try:
        payload = parcel.pack((problem, session.store and session.store.folder, parent), problem.python_code())
        pool = Pool(f"{__name__}:handle", pickle.dumps([payload]), session.executor.scope)
        with pool.borrowed():
            return pool
    except Exception as error:
        cause = str(error) if isinstance(error, InputError) else explain(error)
        session.notes.append(f"The problem could not be sent to worker processes ({cause}), so its runs took turns.")
        return None


def _ask(pool: Pool, request: Request) -> Result:
    import cloudpickle

    with pool.borrowed() as loaded:
        try:
            reply = loaded.worker.ask(cloudpickle.dumps(request))
        except WorkerLost as error:
            raise SolverError(f"A repeat of the study was lost: {error}. Run it with one worker to see why.") from None
    if isinstance(reply, PfailError):
        raise reply
    return reply


_study: list[Any] = []


def handle(message: bytes) -> Any:
    """The worker's side: first the problem, in a list, answered with True or an error's text; then requests."""
    request = pickle.loads(message)
    if isinstance(request, list):
        try:
            _study[:] = *parcel.unpack(request[0]), {}
        except Exception as error:
            return str(error) if isinstance(error, parcel.NotTheSame) else explain(error)
        return True
    problem, store, parent, nearby = _study
    try:
        with Session(problem, 1, store, False) as session:
            if session.store:
                session.store.nearby = nearby
            return execute(session, [problem], request, parent)[0]
    except PfailError as error:
        return error
