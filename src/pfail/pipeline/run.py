"""A run from start to end."""

import contextlib
import math
import os
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfail.core.errors import BudgetSpent, CallsOwed, InputError, NothingSolved, as_path, brief, one_of, real, whole
from pfail.core.estimator import Estimate, Estimator
from pfail.core.identity.dependencies import described
from pfail.core.limit_state import LimitState
from pfail.core.problem import FAILURE_POLICIES, Problem
from pfail.core.result import Result
from pfail.core.version import __version__
from pfail.estimators.adaptive.method import Adaptive
from pfail.pipeline import events
from pfail.pipeline.context import describe_context
from pfail.pipeline.earlier import earlier_calls
from pfail.pipeline.evaluator import Evaluator
from pfail.pipeline.identity import run_identity
from pfail.pipeline.methods import as_method
from pfail.pipeline.outcome import NOTHING_YET, conclude, metrics, with_warnings
from pfail.pipeline.session import Session
from pfail.pipeline.store.model import StoredModel
from pfail.pipeline.store.tables import run_id

DEFAULT_COV = 0.05
PathLike = str | os.PathLike[str]


def run(
    problem: Problem,
    method: str | Estimator = "adaptive",
    *,
    cov: float | None = None,
    budget: int | None = None,
    seed: int | None = None,
    workers: Any = 1,
    store: PathLike | None = None,
    tracking: str | bool | None = None,
    fresh: bool = False,
    on_failure: str | None = None,
    retry_failed: bool = False,
    learn_from: PathLike | None = None,
    keep_all: bool = False,
) -> Result:
    """Estimate the probability that `problem` fails.

    Args:
        method: a name such as "mc", or a value such as `pf.MonteCarlo(n=1000)`.
        cov: the coefficient of variation at which to stop; 5% unless the method has a fixed size.
        budget: the most solver calls to make; the method's own cap if not given.
        seed: with none, a store's latest run of this problem and method is taken up again, or else one is drawn.
        workers: how many calls run at once; or a Dask client, or a Dask scheduler's address.
        store: a folder that keeps every call, the result and the MLflow database. With none, no file is written.
        tracking: an MLflow URI, or False. It comes before MLFLOW_TRACKING_URI and the store's own database.
        fresh: draw a new seed instead of taking up the latest run.
        on_failure: "stop", "fail" or "bound", in place of the problem's own choice.
        retry_failed: try stored failed calls again.
        learn_from: "store", or a CSV file of old runs, for the adaptive method's surrogate to start from.
        keep_all: store every point of a vectorised model, and not only the first 10,000.
    """
    problem = checked_problem(problem, on_failure)
    request = Request(as_method(method), cov, budget, seed, fresh, retry_failed, learn_from, keep_all)
    with Session(problem, workers, store, tracking) as session:
        [result] = execute(session, [problem], request)
    return with_warnings(result, session.warnings)


def checked_problem(problem: Any, on_failure: str | None = None) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"Give a pf.Problem, or pf.load(name_or_path), not {brief(problem)}.")
    one_of("on_failure", problem.on_failure if on_failure is None else on_failure, FAILURE_POLICIES)
    return problem if on_failure in (None, problem.on_failure) else problem.replace(on_failure=on_failure)


@dataclass
class Request:
    """What the user asked of one run, checked."""

    method: Estimator
    cov: float | None = None
    budget: int | None = None
    seed: int | None = None
    fresh: bool = False
    retry_failed: bool = False
    learn_from: PathLike | None = None
    keep_all: bool = False

    def __post_init__(self) -> None:
        name = self.method.name
        for flag in ("fresh", "retry_failed", "keep_all"):
            if np.ndim(value := getattr(self, flag)):
                raise InputError(f"{flag} must be True or False, not {brief(value)}.")
            setattr(self, flag, bool(value))
        if self.method.fixed_size and self.cov is not None:
            fix = "Leave out cov or n." if hasattr(self.method, "n") else "Leave out cov, or use a sampling method."
            raise InputError(f"The method '{name}' has a fixed size here, so it cannot aim at a cov too. {fix}")
        if not self.method.fixed_size:
            self.cov = DEFAULT_COV if self.cov is None else real("cov (0.05 means 5%)", self.cov, 0, 1)
        if self.budget is not None:
            self.budget = whole("budget", self.budget, 1, 10**15)
        elif getattr(self.method, "n", None) is None:
            self.budget = self.method.cap
        if self.seed is not None:
            self.seed = whole("seed", self.seed, 0, 2**128)
            if self.fresh:
                raise InputError("fresh draws a new seed, so it cannot go with a given seed. Leave out one.")
        if self.learn_from is not None:
            as_path("learn_from", self.learn_from)
        if self.learn_from is not None and not isinstance(self.method, Adaptive):
            raise InputError(f"Only the adaptive method learns from earlier calls, not '{name}'. Leave out learn_from.")


def execute(session: Session, problems: Sequence[Problem], request: Request, parent: str | None = None) -> list[Result]:
    """Run one problem, or several that share their response on one set of calls.

    A run that is part of a `parent` study or sweep is never taken for the store's latest.
    """
    store, method = session.store, request.method
    problems = [session.opened(problem) for problem in problems]
    model = session.model_of(problems[0])
    name, seed, width, resumed = _begin(session, problems, request, model)
    limits = {
        "cov": request.cov,
        "budget": request.budget,
        "on_failure": problems[0].on_failure,
        "keep_all": request.keep_all,
        "version": __version__,
    }
    settings = {"problem": problems[0].name, "method": method.name, "seed": seed, **method.settings()}
    cautions, emit = session.cautions(problems[0]), session.listener(parent)
    with store.running(name) if store else contextlib.nullcontext(False) as has_waited:
        session.notes += [
            "The same run was going on in another process, so this one waited and used its calls."
        ] * has_waited
        emit(events.Started(name, settings, limits, resumed))
        try:
            results = _stored_results(model, name, problems[0].name, limits, cautions) if resumed else None
            if results is None:
                evaluator = _evaluator(session, problems[0], request, name, width, emit)
                labels = {"method": method.name, "seed": seed, "run_id": name, "resumed": resumed}
                results = [
                    _annotated(each, cautions, model) for each in _drive(problems, request, evaluator, emit, **labels)
                ]
            if store and results[0].stop != "waiting":
                context = describe_context(problems[0], settings, limits, width, request.learn_from)
                record = {"results": [each.to_dict() for each in results], "context": context, "cautions": cautions}
                store.save_record(name, "run", record, parent)
        except BaseException as error:
            emit(events.Aborted(error))
            raise
    emit(events.Finished(results))
    return results


def _begin(
    session: Session, problems: Sequence[Problem], request: Request, model: StoredModel | None
) -> tuple[str, int, int, bool]:
    """(the run's id, its seed, its batch width, whether it is resumed)."""
    method, width = request.method, session.executor.width
    seed = secrets.randbelow(2**31) if request.seed is None else request.seed
    if model is None:
        return run_id(secrets.token_hex(), seed), seed, width, False
    identity = run_identity(problems, model.name, method, request.learn_from)
    reuse = request.seed is None and not request.fresh
    return model.store.begin(identity, f"{model.name} {method.name}", seed, reuse, width)


def _stored_results(
    model: StoredModel | None, name: str, title: str, limits: dict[str, Any], cautions: list[str]
) -> list[Result] | None:
    """The answer of the very same request, unless failed calls might go better this time."""
    found = model.store.record(name) if model else None
    if (
        model is None
        or found is None
        or (found[2]["context"]["limits"], found[2].get("cautions")) != (limits, cautions)
    ):
        return None
    model.keep_up()
    results = [replace(Result.from_dict(data), solver_runs=0, resumed=True, name=title) for data in found[2]["results"]]
    for result in results:
        for of_that_time in ("not_reused", "repeated_calls"):
            result.details.pop(of_that_time, None)
    return None if results[0].failed_calls else results


def _evaluator(
    session: Session, problem: Problem, request: Request, name: str, width: int, emit: events.Listener
) -> Evaluator:
    session.executor.place()
    evaluator = Evaluator(
        problem,
        session.executor,
        model=(model := session.model_of(problem)),
        run=name,
        width=width,
        budget=request.budget or math.inf,
        keep_all=request.keep_all,
        retry_failed=request.retry_failed,
        on_call=lambda calls: emit(events.Called(calls)),
    )
    if request.learn_from is not None:
        evaluator.remember("earlier", lambda: earlier_calls(problem, request.learn_from, model))
    return evaluator


def _annotated(result: Result, cautions: list[str], model: StoredModel | None) -> Result:
    if model and model.superseded:
        result.details["not_reused"] = {"changed": described(model.superseded[0]), "calls": model.superseded[1]}
    return with_warnings(result, cautions)


def _drive(
    problems: Sequence[Problem], request: Request, evaluator: Evaluator, emit: events.Listener, /, **labels: Any
) -> list[Result]:
    """Take estimates until all meet the target, the method ends, or the budget does."""
    states = [LimitState(problem, evaluator) for problem in problems]
    for state in states:
        state.check_capacity()
    latest, ended = [NOTHING_YET] * len(states), "budget"
    histories: list[list[dict[str, Any]]] = [[] for _ in states]
    try:
        for latest in _estimates(request.method, states, np.random.Generator(np.random.SFC64(labels["seed"]))):
            for history, estimate, state in zip(histories, latest, states, strict=True):
                history.append(metrics(estimate, state, evaluator))
            emit(events.Stepped(max((history[-1] for history in histories), key=lambda row: row["cov"] or math.inf)))
            if all(estimate.meets(request.cov) or estimate.stalled for estimate in latest):
                break
        ended = "done"
    except BudgetSpent:
        pass
    except CallsOwed:
        ended, latest = "waiting", [replace(estimate, warnings=[]) for estimate in latest]
    except NothingSolved:
        latest = [replace(NOTHING_YET, stalled=True)] * len(states)
    stops = ("target" if last.meets(request.cov) else "stalled" if last.stalled else ended for last in latest)
    return [conclude(*each, evaluator, **labels) for each in zip(latest, states, stops, histories, strict=True)]


def _estimates(method: Estimator, states: list[LimitState], rng: np.random.Generator) -> Iterator[list[Estimate]]:
    if isinstance(method, Adaptive):
        return method.shared_estimates(states, rng)
    return ([estimate] for estimate in method.estimates(states[0], rng))
