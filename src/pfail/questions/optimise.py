"""The cheapest design that meets its targets, confirmed by the solver."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from scipy.special import ndtri

from pfail.common.errors import BudgetSpent, CallsOwed, InputError, NothingSolved, Remark, SolverError, one_of
from pfail.core.estimator import Estimator
from pfail.core.result import Result, plain
from pfail.core.verdict import has_estimate
from pfail.identity.objects import fingerprint
from pfail.pipeline import events
from pfail.pipeline.beginning import begin, starts_from_the_store
from pfail.pipeline.cautions import of_the_coarse_model
from pfail.pipeline.earlier import EARLIER_CALLS
from pfail.pipeline.evaluator import Evaluator
from pfail.pipeline.identity import run_identity
from pfail.pipeline.methods import as_adaptive, as_method
from pfail.pipeline.outcome import NOTHING_YET, coarse_costs, conclude, with_targets_in_time
from pfail.pipeline.recipe import recipe
from pfail.pipeline.request import PathLike, Request
from pfail.pipeline.run import checked_problem, evaluator_for
from pfail.pipeline.session import Session
from pfail.problem.analysis import Analysis
from pfail.problem.problem import Problem
from pfail.questions.experiment import Publisher
from pfail.questions.optimum import CONFIRMED, MISSED, OPEN, Optimum, step_metrics

if TYPE_CHECKING:
    from pfail.questions.design.method import Optimisation, Visit
    from pfail.questions.design.problem import DesignProblem

_WORTH_A_NOTE = 0.01
_NO_ROOM = 2e-3  # of a constraint's spread over all designs
_METHOD = "optimise"


def optimise(
    problem: Problem,
    minimise: str | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    *,
    beta: float | Mapping[str, float] | None = None,
    subject_to: Sequence[str] | str | None = None,
    choices: Mapping[str, Any] | None = None,
    method: str | Estimator = "adaptive",
    cov: float | None = None,
    budget: int | str | None = None,
    until: str | None = None,
    seed: int | None = None,
    workers: Any = 1,
    store: PathLike | None = None,
    tracking: str | bool | None = None,
    fresh: bool = False,
    on_failure: str | None = None,
) -> Optimum:
    """Find the design that minimises an expression and meets its targets, and check it by new solver calls.

    What is left out of the first five comes from the problem file's [optimise]. The rest are as for `run`.

    Args:
        minimise: an expression in the design variables and other constants, as "b * h".
        bounds: the least and the largest value of each design variable: a constant, or a parameter as "t.mean".
        beta: the target for the system, or one for each check by name. It is the problem's own if not given.
        subject_to: cheap inequalities in the design variables, as ["h <= 2 * b"].
        method: `pf.Adaptive(surrogate=...)`, for another surrogate.
        choices: design variables that take one of a list of values; or a catalogue, whose entries each set some
            constants, as {"section": {"IPE 200": {"A": 2850, "I": 19.4e6}, ...}}.
    """
    asked = {"minimise": minimise, "bounds": bounds, "choices": choices, "beta": beta, "subject_to": subject_to}
    design_problem = design_problem_of(checked_problem(problem, on_failure), asked)
    request = Request(as_method(method), cov, budget, seed, fresh, until=until)
    with Session(design_problem.problem, workers, store, tracking) as session:
        found = optimise_in(session, design_problem, request)
    return replace(found, warnings=found.warnings + session.warnings)


def design_problem_of(problem: Problem, asked: Mapping[str, Any]) -> "DesignProblem":
    from pfail.questions.design.problem import (
        DesignProblem,  # loads SciPy's statistics, which other commands do without
    )

    stated: dict[str, Any] = dict.fromkeys(("minimise", "bounds", "choices", "beta", "subject_to"))
    for key in asked:
        one_of("argument of optimise", key, stated)
    stated |= problem.optimisation
    return DesignProblem(problem, **stated | {key: value for key, value in asked.items() if value is not None})


def optimise_in(session: Session, design_problem: "DesignProblem", request: Request) -> Optimum:
    from pfail.questions.design.check import Precision
    from pfail.questions.design.method import Optimisation

    method = as_adaptive(request.method, "An optimisation")
    if request.is_unverified:
        raise InputError("A design is confirmed by new solver calls, so it needs a budget over 0. Raise it.")
    whole, store = session.opened(design_problem.family.whole), session.store
    stated = (
        run_identity([design_problem.problem], "", request.method, None),
        design_problem.stated(),
        *request.limits.values(),
    )
    request = replace(request, question=f" {_METHOD} {fingerprint(stated)}")
    if request.may_learn_from_the_store and starts_from_the_store(session, [whole], request):
        request = replace(request, learn_from="store")
    name, journal, seed, width, resumed = begin(session, [whole], request, session.model_of(whole), _METHOD)
    limits, emit = {"seed": seed, **request.limits}, session.listener(None, tracks=False)
    with (
        store.running(name) if store else contextlib.nullcontext(),
        Publisher(session, design_problem.problem) as publisher,
    ):
        publisher.modelled = whole
        publisher.start(
            name,
            _METHOD,
            _command(design_problem, publisher.options(request, seed, bool(request.learn_from))),
            {"minimise": design_problem.minimise} | limits,
        )
        settings = {"problem": whole.name, "method": _METHOD, "seed": seed}
        emit(events.Started(name, settings, limits, resumed, learn_from=request.learn_from))
        try:
            evaluator = evaluator_for(session, whole, request, journal, width, emit)
            assert request.cov is not None
            precision = Precision(request.cov, stops_at_a_verdict=bool(request.until))
            work = Optimisation(
                design_problem, whole, evaluator, evaluator.coarse, method, precision, request.most_calls, seed
            )
            stop = _run(
                work, evaluator, lambda visit: publisher.step(step_metrics(_step(design_problem, visit)), visit.calls)
            )
            labels = {"method": "adaptive", "seed": seed, "run_id": name, "resumed": resumed}
            found = _outcome(design_problem, work, stop, evaluator, labels)
            found = replace(found, warnings=[*found.warnings, *session.cautions(whole)])
        except BaseException as error:
            emit(events.Aborted(error))
            raise
        found = publisher.finish(found, (EARLIER_CALLS if request.learn_from else ""), is_waiting=stop == "waiting")
    emit(events.Finished([overall(found)]))
    return found


def overall(found: Optimum) -> Result:
    """The result of the target with the least to spare, with the whole optimisation's calls and stop."""
    name = min(
        found.targets, key=lambda name: (found.targets[name]["beta"] or math.inf) - found.targets[name]["target"]
    )
    stop = "done" if found.stop == "infeasible" else found.stop
    return replace(found.results[name], calls=found.calls, solver_runs=found.solver_runs, stop=stop, method=_METHOD)


def _command(design_problem: "DesignProblem", options: dict[str, Any]) -> str:
    problem, stated = design_problem.problem, {key: value or None for key, value in design_problem.stated().items()}
    flags = {key: value for key, value in stated.items() if value != problem.optimisation.get(key)}
    return recipe("optimise", problem, stated | options, flags | options, repeated=("subject_to",))


def _run(work: "Optimisation", evaluator: Evaluator, on_visit: Any) -> str:
    try:
        work.run(on_visit)
    except BudgetSpent:
        return "budget"
    except CallsOwed:
        return "waiting"
    except NothingSolved:
        raise SolverError(f"Every solver call failed. Fix this first: {evaluator.failures[0]['cause']}") from None
    assert work.check is not None
    if work.was_cut_short:
        return "budget"
    if work.check.confirmed.all():
        return "target"
    return "infeasible" if work.is_infeasible and work.check.missed.any() else "stalled"


def _step(design_problem: "DesignProblem", visit: "Visit") -> dict[str, Any]:
    betas = {goal.name: beta for goal, beta in zip(design_problem.goals, visit.betas, strict=True)}
    found = {
        "design": design_problem.variables.shown(visit.design),
        "objective": design_problem.objective(visit.design),
        "betas": betas,
    }
    return plain(found | {"calls": visit.calls, "is_checked": visit.is_checked})


def _outcome(
    design_problem: "DesignProblem", work: "Optimisation", stop: str, evaluator: Evaluator, labels: dict[str, Any]
) -> Optimum:
    check, results = work.check, _results(design_problem, work, stop, evaluator, labels)
    prices = work.prices() if check and check.confirmed.all() else {}
    targets: dict[str, dict[str, Any]] = {}
    for k, (goal, result) in enumerate(zip(design_problem.goals, results.values(), strict=True)):
        high, low = -ndtri(result.ci or (0.0, 1.0))
        state = CONFIRMED if check and check.confirmed[k] else MISSED if check and check.missed[k] else OPEN
        targets[goal.name] = {"target": goal.beta, "beta": result.beta if has_estimate(result) else None}
        targets[goal.name] |= {"beta_low": low, "beta_high": high, "state": state, "confirmed": state == CONFIRMED}
        targets[goal.name] |= {key: prices[key][k] if prices else None for key in ("binds", "price")}
    details: dict[str, Any] = {"solver_seconds": evaluator.solver_seconds, "check_calls": check.calls if check else 0}
    details["active"] = design_problem.broken(work.design, -_NO_ROOM)
    count = work.emulator.calls_made.inherited
    details |= {"earlier_calls": count} if count else {}
    if work.coarse and evaluator.coarse:
        details |= work.coarse.details(work.design) | coarse_costs(evaluator, work.coarse.trial.cost)
    warnings = list(dict.fromkeys(warning for result in results.values() for warning in result.warnings))
    return Optimum(
        name=design_problem.problem.name,
        run_id=labels["run_id"],
        design=design_problem.variables.shown(work.design),
        objective=design_problem.objective(work.design),
        results=results,
        targets=plain(targets),
        calls=evaluator.calls,
        solver_runs=evaluator.solver_runs,
        stop=stop,
        seed=labels["seed"],
        asked=design_problem.stated(),
        path=[_step(design_problem, visit) for visit in work.path],
        details=plain(details),
        warnings=warnings + _warnings(design_problem, work, stop, details),
    )


def _results(
    design_problem: "DesignProblem", work: "Optimisation", stop: str, evaluator: Evaluator, labels: dict[str, Any]
) -> dict[str, Result]:
    check, results = work.check, {}
    estimates = check.completed() if check else [NOTHING_YET] * len(design_problem.goals)
    for k, (goal, estimate) in enumerate(zip(design_problem.goals, estimates, strict=True)):
        state = check.states[k] if check else work.emulator.state_at(work.design)
        is_decided = bool(check and (check.confirmed[k] or check.missed[k]))
        own = "done" if is_decided or (estimate.ready and stop == "stalled") else "waiting" if stop == "waiting" else ""
        own = (
            "target"
            if own == "done" and estimate.meets(work.precision.cov)
            else own or stop.replace("infeasible", "stalled")
        )
        result = conclude(replace(estimate, complete=None), state, own, [], evaluator, **labels)
        result = with_targets_in_time(result, design_problem.problem)
        of_the_whole = "history", "earlier_calls", "earlier_constants", "coarse_calls", "cost"
        for key in of_the_whole:
            result.details.pop(key, None)
        if goal.mode is not None and "checks" in result.details:
            result.details["checks"] = {goal.name: result.details["checks"][goal.name]}
        calls = check.calls if check else 0
        results[goal.name] = replace(
            result,
            calls=calls,
            failed_calls=check.failed_calls if check else 0,
            solver_runs=min(calls, result.solver_runs),
            analysis=Analysis(target_beta=goal.beta),
        )
    return results


def _warnings(design_problem: "DesignProblem", work: "Optimisation", stop: str, details: dict[str, Any]) -> list[str]:
    notes = []
    if stop == "budget" and work.check and work.check.confirmed.all():
        notes.append("The budget cut the search short, so a cheaper design may exist. Raise the budget to go on.")
    if stop == "stalled":
        notes.append(
            "Many checks in a row did not confirm a design. Run it again from this one, within narrower bounds."
        )
    if stop == "target" and work.saving > _WORTH_A_NOTE:
        notes.append(f"A design that is {work.saving:.0%} cheaper may meet the targets too, but none was confirmed.")
    if design_problem.is_raised and design_problem.system is not None:
        beta, annual = design_problem.betas[design_problem.system], design_problem.problem.annual_target_beta
        notes.append(f"The annual target of {annual:g} sets the system's β for the whole life to {beta:g}.")
    notes += of_the_coarse_model(details)
    named = {goal.mode for goal in design_problem.goals}
    if None not in named and (
        free := [name for k, name in enumerate(design_problem.problem.own_modes) if k not in named]
    ):
        notes.append(f"No target was given for {', '.join(free[:8])}, so the design may fail there.")
    return list(map(Remark, notes))
