"""Takes a method's estimates until the run is over."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pfail.common.errors import BudgetSpent, CallsOwed, NothingSolved
from pfail.core.estimator import Estimate
from pfail.core.result import Result
from pfail.core.summary import summarise
from pfail.estimators.adaptive.loop import in_batches
from pfail.estimators.adaptive.method import Adaptive
from pfail.pipeline import events
from pfail.pipeline.eager import eager_estimates
from pfail.pipeline.evaluator import Evaluator
from pfail.pipeline.outcome import NOTHING_YET, conclude, metrics
from pfail.pipeline.request import Request
from pfail.pipeline.stopping import Stopping
from pfail.problem.limit_state import LimitState
from pfail.problem.problem import Problem

if TYPE_CHECKING:
    from pfail.estimators.adaptive.run import AdaptiveRun


def drive(
    problems: Sequence[Problem], request: Request, evaluator: Evaluator, emit: events.Listener, /, **labels: Any
) -> list[Result]:
    """Take estimates until all meet the target, the method ends, or the budget does."""
    states = [_state(request.method.prepared(problem), evaluator) for problem in problems]
    for state in states:
        state.check_capacity()
    latest, ended = [NOTHING_YET] * len(states), "budget"
    histories: list[list[dict[str, Any]]] = [[] for _ in states]
    stopping, runs = Stopping(request, states, evaluator), list["AdaptiveRun"]()
    try:
        for latest in _estimates(request, states, stopping, labels["seed"], runs):
            for history, estimate, state in zip(histories, stopping.reported(latest), states, strict=True):
                history.append(metrics(estimate, state, evaluator) | stopping.forecast(estimate, state))
            emit(events.Stepped(max((history[-1] for history in histories), key=lambda row: row["cov"] or math.inf)))
            if stopping.is_over(latest):
                break
        ended = "unchecked" if request.is_unverified else "done"
    except BudgetSpent:
        pass
    except CallsOwed:
        ended, latest = "waiting", [replace(estimate, warnings=[]) for estimate in latest]
    except NothingSolved:
        latest = [replace(NOTHING_YET, stalled=True)] * len(states)
    ends = zip(stopping.reported(latest), states, stopping.stops(latest, ended), histories, strict=True)
    results = [conclude(*each, evaluator, **labels) for each in ends]
    if runs and request.has_maps and (summary := summarise(results[0])).has_settled:
        from pfail.estimators.adaptive.maps import maps_of

        results[0] = replace(results[0], maps=maps_of(runs[0], summary.checks))
    return [replace(x, details=x.details | {"until": request.until}) for x in results] if request.until else results


def _state(problem: Problem, evaluator: Evaluator) -> LimitState:
    coarse = LimitState(problem.coarse, evaluator.coarse) if problem.coarse and evaluator.coarse else None
    return LimitState(problem, evaluator, coarse)


def _estimates(
    request: Request, states: list[LimitState], stopping: Stopping, seed: int, runs: list["AdaptiveRun"]
) -> Iterator[list[Estimate]]:
    """An adaptive run is left in `runs`."""
    method, rng = request.method, np.random.Generator(np.random.SFC64(seed))
    if not isinstance(method, Adaptive):
        return ([estimate] for estimate in method.estimates(states[0], rng))
    from pfail.estimators.adaptive.means import WithMeans  # loads scikit-learn, which other methods do without

    extension = functools.partial(WithMeans, functions=request.means) if request.means else request.extension
    run = method.start(states, rng, extension, is_verified=not request.is_unverified)
    runs.append(run)
    if request.on_start:
        request.on_start(run)
    if request.is_unverified:
        return iter([run.answers()])
    if request.eager:
        return eager_estimates(run, stopping.evaluator, stopping.is_over)
    return in_batches(run)
