"""A run from start to end."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pfail.common.errors import InputError, brief, one_of
from pfail.common.version import __version__
from pfail.core.estimator import Estimator
from pfail.core.result import Result
from pfail.estimators.adaptive.method import Adaptive
from pfail.identity.dependencies import described
from pfail.pipeline import events
from pfail.pipeline.analysis import analysis_of, with_files_read
from pfail.pipeline.beginning import begin, coarse_of, starts_from_the_store
from pfail.pipeline.driver import drive
from pfail.pipeline.earlier import EARLIER_CALLS, from_store, from_table, note_calls
from pfail.pipeline.evaluator import Evaluator
from pfail.pipeline.journal import Journal
from pfail.pipeline.methods import as_method
from pfail.pipeline.outcome import with_targets_in_time, with_warnings
from pfail.pipeline.recipe import in_python, recipe
from pfail.pipeline.records import with_earlier_noted, with_new_maps, with_stored_maps
from pfail.pipeline.request import PathLike, Request
from pfail.pipeline.session import Session
from pfail.problem.analysis import Analysis
from pfail.problem.problem import FAILURE_POLICIES, Problem
from pfail.store.model import StoredModel
from pfail.store.tables import Store


def run(
    problem: Problem,
    method: str | Estimator = "adaptive",
    *,
    cov: float | None = None,
    budget: int | str | None = None,
    until: str | None = None,
    seed: int | None = None,
    workers: Any = 1,
    store: PathLike | None = None,
    tracking: str | bool | None = None,
    fresh: bool = False,
    on_failure: str | None = None,
    retry_failed: bool = False,
    learn_from: PathLike | None = None,
    keep_all: bool = False,
    eager: bool = False,
    target_beta: float | None = None,
    means: Mapping[str, Callable[..., Any]] | None = None,
) -> Result:
    """Estimate the probability that `problem` fails.

    Args:
        method: a name such as "mc", or a value such as `pf.MonteCarlo(n=1000)`.
        cov: the coefficient of variation at which to stop; 5% unless the method has a fixed size.
        budget: the most solver calls to make, or the most solver time as "8h"; the method's own cap if not given. With
            0, Pf comes from earlier calls alone, and is not checked by the solver.
        until: "verdict" stops as soon as the target β is met or not met, and at `cov` if it is neither by then.
        seed: with none, a store's latest run of this problem and method is taken up again. If it has none, the
            adaptive method starts from its calls of the same model.
        workers: how many calls run at once; or `pf.Slurm(jobs)`, a Dask client, or a Dask scheduler's address.
        store: a folder that keeps every call, the result and the MLflow database. With none, no file is written.
        tracking: an MLflow URI, or False. It comes before MLFLOW_TRACKING_URI and the store's own database.
        fresh: draw a new seed instead of taking up the latest run or starting from stored calls.
        on_failure: "stop", "fail" or "bound", in place of the problem's own choice.
        retry_failed: try stored failed calls again.
        learn_from: "store", or a CSV file of old runs, for the adaptive method's surrogate to start from.
        keep_all: store every point of a vectorised model, and not only the first 10,000.
        eager: start a call as soon as a worker is free. The answer then depends on timing as well as on the seed.
        target_beta: the reliability index that the verdict is about, in place of the problem's own.
        means: functions f(variables, margins) with values from 0 to 1, by name. `result.means` has the mean of each,
            to the same `cov`. Both arguments map names to arrays, and a check's margin is negative where it fails.
    """
    problem = checked_problem(problem, on_failure)
    if target_beta is not None:
        problem = problem.replace(target_beta=target_beta)
    options = retry_failed, learn_from, keep_all, eager, {} if means is None else means
    request = Request(as_method(method), cov, budget, seed, fresh, *options, until=until)
    with Session(problem, workers, store, tracking, may_call=not request.is_unverified) as session:
        if request.eager and (why := _why_not_eager(request.method, session)):
            request.eager = False
            session.notes.append(f"eager had no effect, since {why}.")
        if session.coarse and not isinstance(request.method, Adaptive):
            session.notes.append("The coarse model was not used, since only the adaptive method can learn from one.")
        [result] = execute(session, [problem], request)
    return with_warnings(result, session.warnings)


def _why_not_eager(method: Estimator, session: Session) -> str:
    if not isinstance(method, Adaptive):
        return "only the adaptive method plans while calls are out"
    return "the model is cheap, and solves a whole batch at once" if session.executor.is_cheap else ""


def checked_problem(problem: Any, on_failure: str | None = None) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"Give a pf.Problem, or pf.load(name_or_path), not {brief(problem)}.")
    one_of("on_failure", problem.on_failure if on_failure is None else on_failure, FAILURE_POLICIES)
    return problem if on_failure in (None, problem.on_failure) else problem.replace(on_failure=on_failure)


def execute(session: Session, problems: Sequence[Problem], request: Request, parent: str | None = None) -> list[Result]:
    """Run one problem, or several that share their response on one set of calls.

    A run that is part of a `parent` study or sweep is never taken for the store's latest.
    """
    store, method = session.store, request.method
    request = replace(request.aimed_at(problems[0].target_beta), has_maps=parent is None)
    problems = [session.opened(problem) for problem in problems]
    model = session.model_of(problems[0])
    method.prepared(problems[0])  # a refusal must leave no run behind
    if request.may_learn_from_the_store and starts_from_the_store(session, problems, request):
        request = replace(request, learn_from="store")
    name, journal, seed, width, resumed = begin(session, problems, request, model, parent)
    limits = {
        **request.limits,
        **({"until_beta": request.target_beta} if request.until else {}),
        "on_failure": problems[0].on_failure,
        "keep_all": request.keep_all,
        "version": __version__,
    }
    if model and (corrections := model.store.corrections(model.number)):
        limits["corrections"] = corrections
    settings = {"problem": problems[0].name, "method": method.name, "seed": seed, **method.settings()}
    is_anothers = bool(store and (parent or request.on_start) and _is_a_runs_own(store, name))
    cautions, emit = session.cautions(problems[0]), session.listener(parent, is_anothers)
    analysis = None if parent else _analysis(session, problems[0], request, settings, limits, width)
    with store.running(name) if store else contextlib.nullcontext(False) as has_waited:
        if has_waited:
            session.notes.append("The same run was going on in another process, so this one waited and used its calls.")
        emit(events.Started(name, settings, limits, resumed, analysis, request.learn_from))
        try:
            is_read = resumed and not request.on_start and not (is_anothers and parent == "sweep")
            results = _stored_results(model, name, problems[0].name, limits, cautions) if is_read else None
            if results is None:
                evaluator = evaluator_for(session, problems[0], request, journal, width, emit)
                labels = {"method": method.name, "seed": seed, "run_id": name, "resumed": resumed}
                results = [_annotated(x, cautions, model) for x in drive(problems, request, evaluator, emit, **labels)]
                results[0] = with_earlier_noted(results[0], store, problems[0].on_failure)
                results[0] = with_new_maps(results[0], session.executor.scope.mesh, model if request.has_maps else None)
                if parent == "sweep" and isinstance(method, Adaptive):
                    _note_calls(session, problems[0], name, evaluator)
            else:
                results[0] = _with_repeats(results[0], session.take_repeats())
                results[0] = with_stored_maps(results[0], store) if request.has_maps else results[0]
            results = [with_targets_in_time(result, problems[0]) for result in results]
            results[0] = _with_analysis(results[0], analysis, model, session.executor.scope.solver_versions)
            if store and results[0].stop != "waiting" and not is_anothers:
                context = {"limits": limits}
                record = {"results": [each.to_dict() for each in results], "context": context, "cautions": cautions}
                store.save_record(name, "run", record, parent)
        except BaseException as error:
            emit(events.Aborted(error))
            raise
    emit(events.Finished(results))
    return results


def _with_repeats(result: Result, repeats: int) -> Result:
    """A stored answer costs only the calls that have tested the store."""
    return (
        replace(result, solver_runs=repeats, details=result.details | {"repeated_calls": repeats})
        if repeats
        else result
    )


def _with_analysis(result: Result, analysis: Analysis | None, model: StoredModel | None, versions: set[str]) -> Result:
    if analysis is None:
        return result
    if result.analysis:  # a stored answer keeps the date on which it was found
        analysis["date"] = result.analysis["date"]
    return replace(result, analysis=with_files_read(analysis, model, versions))


def _is_a_runs_own(store: Store, name: str) -> bool:
    """Whether `run` itself has left a record under that id, which no other command may change."""
    return store.record(name) is not None and store.parent_of(name) is None


def _note_calls(session: Session, problem: Problem, name: str, evaluator: Evaluator) -> None:
    if model := session.model_of(problem):
        note_calls(name, model, evaluator.points)
    if session.coarse and problem.coarse and evaluator.coarse:
        _note_calls(session.coarse, problem.coarse, name, evaluator.coarse)


def _analysis(
    session: Session, problem: Problem, request: Request, settings: dict[str, Any], limits: dict[str, Any], width: int
) -> Analysis:
    options = {"method": request.method, "seed": settings["seed"], **request.limits}
    options |= {"on_failure": problem.on_failure}
    if session.executor.is_by_hand:
        command = recipe("ask", problem, options | {"count": width} | ({"seed": None} if request.learn_from else {}))
    else:
        options |= {"workers": width if width > 1 else None, "eager": request.eager, "learn_from": request.learn_from}
        options |= {"target_beta": problem.target_beta}
        command = recipe("run", problem, options)
        if request.means:
            command = in_python("run", problem, options).removesuffix(")") + ", means=means)"
    rests_on = "the order in which calls ended" if request.eager else (EARLIER_CALLS if request.learn_from else "")
    if coarse_of(session, problem, request) and problem.coarse_cost is None:
        rests_on = rests_on or "the measured cost of the coarse model"
    analysis = analysis_of(problem, session.model_of(problem), command, settings)
    return analysis | Analysis(limits=limits, rests_on=rests_on)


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


def evaluator_for(
    session: Session, problem: Problem, request: Request, name: str, width: int, emit: events.Listener
) -> Evaluator:
    session.executor.place()
    _note_stored_calls(session, problem, request, name)
    model = session.model_of(problem)
    evaluator = Evaluator(
        problem,
        session.executor,
        model=model,
        run=name,
        width=width,
        budget=request.most_calls,
        seconds=request.most_seconds,
        keep_all=request.keep_all,
        retry_failed=request.retry_failed,
        repeats=session.take_repeats(),
        on_call=lambda calls: emit(events.Called(calls)),
    )
    if coarse := coarse_of(session, problem, request):
        if session.executor.is_by_hand and problem.coarse_cost is None:
            raise InputError("Calls that are made by hand cannot be timed. Give the coarse model its cost, as 0.02.")
        own, cheap = coarse
        own.executor.place()
        _note_stored_calls(own, cheap, request, f"{name} coarse")
        options: dict[str, Any] = {"run": f"{name} coarse", "width": width, "retry_failed": request.retry_failed}
        its_evaluator = Evaluator(cheap, own.executor, model=own.model_of(cheap), repeats=own.take_repeats(), **options)
        evaluator.share_budget(its_evaluator, problem.coarse_cost)
    if request.learn_from is not None and request.learn_from != "store":
        path = Path(request.learn_from)
        evaluator.remember("earlier", lambda: from_table(problem, path, model, request.is_unverified).to_arrays())
    return evaluator


def _note_stored_calls(session: Session, problem: Problem, request: Request, run: str) -> None:
    """Before the run's calls are counted, since a stored one may have to be repeated."""
    if request.learn_from == "store":
        Journal(session.store, run).remember("earlier", lambda: from_store(session, problem, request.among).to_arrays())


def _annotated(result: Result, cautions: list[str], model: StoredModel | None) -> Result:
    if model and model.superseded:
        result.details["not_reused"] = {"changed": described(model.superseded[0]), "calls": model.superseded[1]}
    return with_warnings(result, cautions)
