"""Pf over the values of a parameter, on one shared set of solver calls."""

import collections
import contextlib
import functools
import math
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import ndtri

from pfail.common.errors import InputError, Remark, SolverError, real
from pfail.common.text import first_of
from pfail.core.estimator import Estimator
from pfail.core.result import Result
from pfail.core.verdict import (
    Doubt,
    State,
    Verdict,
    barring,
    doubts_of,
    has_estimate,
    interval_of,
    judge,
    without_a_target,
)
from pfail.estimators.adaptive.method import Adaptive
from pfail.identity.objects import fingerprint
from pfail.pipeline import events
from pfail.pipeline.earlier import EARLIER_CALLS
from pfail.pipeline.methods import as_method
from pfail.pipeline.recipe import recipe
from pfail.pipeline.request import PathLike, Request
from pfail.pipeline.run import checked_problem, execute
from pfail.pipeline.session import Session
from pfail.pipeline.tracking.content import as_key
from pfail.pipeline.tracking.tracker import Tracker
from pfail.problem.problem import Problem
from pfail.questions.experiment import Experiment, Publisher, coarse_remark
from pfail.questions.solution import solve, why_unsolved
from pfail.questions.tables import PERCENT, SCIENTIFIC, Table, shown

MAX_VALUES = 200
_COARSE_COSTS = ("coarse_calls", "cost")
_NAMED_VALUES = 5  # in a warning


@dataclass(frozen=True, kw_only=True)
class Sweep(Experiment):
    """`results` has a Result for each value, in order. `solution` is the value that gives the target β."""

    kind: ClassVar[str] = "sweep"
    vary: dict[str, list[float]]
    results: list[Result]
    calls: int
    solution: dict[str, Any] | None = None
    solver_seconds: float | None = None
    details: dict[str, float] = field(default_factory=dict)
    """With a coarse model: its `coarse_calls`, and the whole `cost`."""

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        solution = data.get("solution")
        if solution and None in (solution["ci"] or ()):  # an endless interval says nothing
            data = data | {"solution": solution | {"ci": None}}
        return super().from_dict(data | {"results": [Result.from_dict(result) for result in data["results"]]})

    def table(self) -> Table:
        return self.judged_table(self.target_beta)

    def solution_for(self, target_beta: float | None) -> dict[str, Any] | None:
        return self.solution if self.solution and self.solution["beta"] == target_beta else None

    def judged_table(self, target_beta: float | None) -> Table:
        rows = []
        for i, result in enumerate(self.results):
            low, high = interval_of(result) or (math.nan, math.nan)
            ends = {"pf_low": low, "pf_high": high, "beta_low": float(-ndtri(high)), "beta_high": float(-ndtri(low))}
            figures = {"pf": result.pf, "beta": result.beta} if _has_a_figure(result) else {}
            rows.append(
                {f"value of {path}": values[i] for path, values in self.vary.items()}
                | ends
                | figures
                | {"cov": result.cov, "stop": result.stop, "verdict": str(judge(result, target_beta).state)}
            )
        columns = [(f"value of {path}", path, ".6g") for path in self.vary]
        columns += [("pf", "Pf", SCIENTIFIC), ("pf_low", "Pf from", SCIENTIFIC), ("pf_high", "Pf to", SCIENTIFIC)]
        columns += [("cov", "CoV", PERCENT), ("beta", "beta", ".3f")]
        columns += [("beta_low", "beta from", ".3f"), ("beta_high", "beta to", ".3f"), ("stop", "Stop", "")]
        unshown = () if self.has_intervals else ("pf_low", "pf_high", "cov", "beta_low", "beta_high")
        return Table([*columns, *([("verdict", "Target", "")] if target_beta is not None else [])], rows, unshown)

    @property
    def has_intervals(self) -> bool:
        return any(map(interval_of, self.results))

    def remarks(self) -> list[str]:
        ends = sorted(result.pf for result in self.results if _has_a_figure(result))
        remarks = [f"Pf runs from {ends[0]:.3g} to {ends[-1]:.3g} over these values."] if ends else []
        calls = f"{self.solver_runs:,} solver calls were run now."
        reused = self.calls - self.solver_runs
        if reused > 0:
            calls += f" The store answered {reused:,} more, which values may share."
        remarks.append(calls + coarse_remark(self.details) + (" Intervals are at 95%." if self.has_intervals else ""))
        if found := self.solution:
            interval = f" (95% interval {found['ci'][0]:.5g} to {found['ci'][1]:.5g})" if found["ci"] else ""
            doubts = f" That cannot be confirmed: {', '.join(found['doubts']).lower()}." if found.get("doubts") else ""
            remarks.append(
                f"beta = {found['beta']:g} needs {found['parameter']} = {found['value']:.5g}{interval}.{doubts}"
            )
        return remarks

    def verdict(self, target_beta: float | None) -> Verdict:
        count, each = len(self.results), [doubt for result in self.results for doubt in doubts_of(result)]
        labels = collections.Counter((doubt.label, doubt.bars_a_verdict) for doubt in each)
        doubts = [Doubt(label, f"At {n} of the {count} values.", bars) for (label, bars), n in labels.items()]
        if target_beta is None:
            return without_a_target(doubts)
        verdicts = [judge(result, target_beta) for result in self.results]
        states, reason = collections.Counter(own.state for own in verdicts), f"The target is β = {target_beta:g}."
        if len(states) == 1:
            headline = f"{verdicts[0].headline[:-1]} at {'every' if State.MET in states else 'any'} listed value."
            return Verdict(verdicts[0].state, headline, doubts, reason, target_beta)
        parts = [f"{state.predicate} at {states[state]} of the {count} values" for state in State if state in states]
        headline = f"The target {', '.join(parts[:-1])} and {parts[-1]}."
        return Verdict(State.MIXED, headline, doubts, reason, target_beta)

    def answer(self, verdict: Verdict) -> str:
        path, solved = next(iter(self.vary)), self.solution_for(verdict.target_beta)
        unit = f" {self.unit}" if self.unit else ""
        if barring(verdict.doubts):
            return ""
        if solved and not solved.get("doubts"):
            return f"β = {solved['beta']:g} needs {path} = {shown(solved['value'], '.4g')}{unit}."
        known = sorted((x, own.beta) for x, own in zip(self.vary[path], self.results, strict=True) if 0 < own.pf < 1)
        if len(known) < 2 or verdict.target_beta is not None:
            return ""
        (low, first), (high, last) = known[0], known[-1]
        return (
            f"β goes from {first:.2f} to {last:.2f} as {path} goes from {shown(low, '.6g')} to "
            f"{shown(high, '.6g')}{unit}."
        )

    @property
    def unit(self) -> str:
        """Of the first parameter."""
        name, _, parameter = next(iter(self.vary)).partition(".")
        has_unit = parameter in ("", "mean", "std", "characteristic", "lower", "upper", "shift")
        return (self.analysis or {}).get("units", {}).get(name, "") if has_unit else ""

    def question(self) -> object:
        return self.vary

    def metrics(self) -> dict[str, float | None]:
        costs = {"calls": self.calls, "solver_runs": self.solver_runs, "solver_seconds": self.solver_seconds}
        return {"solution": self.solution["value"] if self.solution else None, **costs, **self.details}


def _has_a_figure(result: Result) -> bool:
    """A run that was cut short before it met a failure has not shown that Pf is 0."""
    return has_estimate(result) and (result.pf > 0 or result.stop != "budget")


def sweep(
    problem: Problem,
    vary: Mapping[str, Sequence[float]],
    *,
    target_beta: float | None = None,
    method: str | Estimator = "adaptive",
    cov: float | None = None,
    budget: int | str | None = None,
    until: str | None = None,
    seed: int | None = None,
    workers: Any = 1,
    store: PathLike | None = None,
    tracking: str | bool | None = None,
    fresh: bool = False,
    learn_from: PathLike | None = None,
) -> Sweep:
    """Pf and β for each value in `vary`, as {"limit.mean": [0.10, 0.11]}. Several lists move together.

    A key is "variable.parameter", a constant's name, or for a constant capacity "capacity" or "capacity.mode".
    While only the capacity changes, the adaptive method serves all values with the same calls; otherwise each value
    learns from the calls of those before it.
    With `target_beta`, or the problem's own, it also finds the value that gives it, starting from those listed.
    `cov`, `budget` and `until` are those of each run.
    """
    vary = _checked(vary, target_beta)
    problems = [
        checked_problem(problem).varied(dict(zip(vary, values, strict=True)))
        for values in zip(*vary.values(), strict=True)
    ]
    is_asked_to_solve = target_beta is not None
    if not is_asked_to_solve and len(vary) == 1 and until != "verdict":
        target_beta = problem.target_beta
    request = Request(as_method(method), cov, budget, seed, fresh, learn_from=learn_from)
    request = replace(request, until=until, target_beta=target_beta).aimed_at(problem.target_beta)
    with contextlib.ExitStack() as stack:
        learns = isinstance(request.method, Adaptive) and not _share_calls(problems, request)
        has_further_runs = target_beta is not None or learns
        if store is None and has_further_runs and not request.is_unverified:  # they learn from the first one's calls
            store = stack.enter_context(_passing_store())
            if not (tracking or os.environ.get("MLFLOW_TRACKING_URI")):
                tracking = False
        session = stack.enter_context(Session(problem, workers, store, tracking, may_call=not request.is_unverified))
        publisher = stack.enter_context(Publisher(session, problem, target_beta))
        stack.enter_context(session.following(functools.partial(_announce, publisher, vary, request, target_beta)))
        results, runs = _evaluate(session, problems, _ends_first(vary), request)
        listed = [{path: values[i] for path, values in vary.items()} for i in range(len(results))]
        solution, warnings = None, _warnings(list(map(_label, listed)), results)
        if target_beta is not None:
            [(path, tried)] = vary.items()
            run_at = functools.partial(_refine, session, problem, request, runs, path)
            solution = solve(path, list(zip(tried, results, strict=True)), run_at, target_beta)
            if solution is None:
                why = why_unsolved(results, target_beta)
                warnings.append(why if is_asked_to_solve else Remark(why))
        made = Sweep(
            name=problem.name,
            run_id=publisher.run_id,
            vary=vary,
            results=results,
            calls=sum(run.calls for run in runs),
            solver_runs=sum(run.solver_runs for run in runs),
            solver_seconds=sum(run.solver_seconds for run in runs),
            details={key: sum(run.details[key] for run in runs) for key in _COARSE_COSTS if key in runs[0].details},
            solution=solution,
            warnings=warnings,
        )
        has_learnt = any("earlier_calls" in run.details for run in runs)
        made = publisher.finish(made, (EARLIER_CALLS if has_learnt else ""))
        labelled = list(zip(listed, results, strict=True))
        labelled += [({next(iter(vary)): run.details["value"]}, run) for run in runs if "value" in run.details]
        if session.tracker:
            _log_values(session.tracker, labelled, made.run_id, publisher.target_beta)
    return replace(made, warnings=made.warnings + session.warnings)


@contextlib.contextmanager
def _passing_store() -> Iterator[str]:
    """It is deleted at the end, unless its calls would then have to be paid for again."""
    with contextlib.ExitStack() as cleaning:
        folder = tempfile.mkdtemp(prefix="pfail-sweep-")
        cleaning.callback(shutil.rmtree, folder, ignore_errors=True)
        try:
            yield folder
        except SolverError as error:
            cleaning.pop_all()
            raise SolverError(f"{error} To go on from the finished calls, give store={folder!r}.") from None
        except KeyboardInterrupt as interruption:
            cleaning.pop_all()
            interruption.add_note(f"To go on from the finished calls, give store={folder!r}.")
            raise


def _announce(
    publisher: Publisher, vary: dict[str, list[float]], request: Request, target: float | None, event: events.Event
) -> None:
    """A sweep is named after its first run, whose seed may have come from the store."""
    if isinstance(event, events.Started) and not publisher.run_id:
        limits = {"seed": event.settings["seed"], **request.limits}
        options = {"vary": vary, "target_beta": target, "method": request.method} | limits
        width = publisher.session.executor.width
        options |= {"workers": width if width > 1 else None}
        options |= {"learn_from": event.learn_from}
        command = recipe("sweep", publisher.problem, options, options | {"on_failure": publisher.problem.on_failure})
        stated = {"vary": "; ".join(f"{path} = {', '.join(f'{x:g}' for x in values)}" for path, values in vary.items())}
        stated |= {"method": request.method.name, **request.method.settings(), **limits}
        name = fingerprint("sweep", event.run_id, vary, target, limits)[:16]
        publisher.start(name, f"sweep of {', '.join(vary)}", command, stated)


def _checked(vary: Any, target_beta: float | None) -> dict[str, list[float]]:
    if (
        not isinstance(vary, Mapping)
        or not vary
        or not all(isinstance(values, list | tuple | range | np.ndarray) for values in vary.values())
    ):
        raise InputError("Say what varies, as limit.mean=0.10,0.11 or {'limit.mean': [0.10, 0.11]}.")
    lists = {str(path): [real(f"A value of {path}", value) for value in values] for path, values in vary.items()}
    lengths = {len(values) for values in lists.values()}
    if len(lengths) > 1:
        counts = ", ".join(f"{path} has {len(values)}" for path, values in lists.items())
        raise InputError(f"Lists that vary together need as many values each, but {counts}.")
    if not 0 < min(lengths) <= MAX_VALUES:
        raise InputError(f"A sweep takes from 1 to {MAX_VALUES} values, not {min(lengths):,}.")
    real("target_beta", 0 if target_beta is None else target_beta, -8, 8)
    if target_beta is not None and len(lists) > 1:
        raise InputError("A target beta needs a single parameter to solve for. Vary only one.")
    return lists


def _response_side(problem: Problem) -> object:
    """All that S depends on."""
    read = {name for demand in problem.demands if demand for name in demand.names}
    is_joint = problem.checks and problem.checks.is_joint
    names = [name for name in problem.variables if is_joint or name in read or name in problem.space.response_names]
    return [repr(problem.variables[name]) for name in names], problem.response_inputs


def _share_calls(problems: list[Problem], request: Request) -> bool:
    first = _response_side(problems[0])
    return isinstance(request.method, Adaptive) and all(_response_side(problem) == first for problem in problems)


def _ends_first(vary: dict[str, list[float]]) -> list[int]:
    """Each next value lies furthest from those before it, so that most are learnt from calls on both sides."""
    ranks = np.argsort(np.argsort(next(iter(vary.values())), kind="stable"))
    order = [0]
    while len(order) < len(ranks):
        order.append(int(np.abs(ranks[:, None] - ranks[order]).min(axis=1).argmax()))
    return order


def _evaluate(
    session: Session, problems: list[Problem], order: list[int], request: Request
) -> tuple[list[Result], list[Result]]:
    """(a result for each problem, one for each run that it took)."""
    if _share_calls(problems, request):
        results = execute(session, problems, request, "sweep")
        return results, results[:1]
    runs: list[Result] = []
    for place in order:
        runs += execute(session, [problems[place]], _following(request, session, runs), "sweep")
    return [runs[turn] for turn in np.argsort(order)], runs


def _following(request: Request, session: Session, runs: list[Result]) -> Request:
    """For the run after these. It learns from the sweep's own calls, and from others only if the first run did."""
    if not runs:
        return request
    following = replace(request, seed=runs[0].seed, fresh=False)
    if not (isinstance(request.method, Adaptive) and session.store) or request.is_unverified:
        return following
    is_free = request.learn_from == "store" or (request.learn_from is None and "earlier_calls" in runs[0].details)
    return replace(following, learn_from="store", among=() if is_free else tuple(run.run_id for run in runs))


def _refine(
    session: Session, problem: Problem, request: Request, runs: list[Result], path: str, value: float
) -> Result | None:
    """A run at a value that was not listed. It is added to `runs`."""
    try:
        changed = problem.varied({path: value})
    except InputError:  # the step has left the parameter's range
        return None
    [result] = execute(session, [changed], _following(request, session, runs), "sweep")
    runs.append(replace(result, details=result.details | {"value": value}))
    return result


def _log_values(
    tracker: Tracker, labelled: list[tuple[dict[str, float], Result]], parent: str, target_beta: float | None
) -> None:
    for i, (values, result) in enumerate(labelled):
        varied = {as_key(path): value for path, value in values.items()}
        params = varied | {"method": result.method, "seed": result.seed}
        listed = ", ".join(f"{value:.10g}" for value in values.values())
        tracker.log_result(result, parent, _label(values), params, str(i), target_beta, listed)


def _warnings(labels: list[str], results: list[Result]) -> list[str]:
    """Each once, with the values at which it was given unless that is all of them."""
    found: dict[str, list[str]] = {}
    for label, result in zip(labels, results, strict=True):
        for warning in dict.fromkeys(result.warnings):
            found.setdefault(warning, []).append(label)
    named = []
    for warning, own in found.items():
        listed = first_of(own, _NAMED_VALUES, "; ")
        named.append(warning if len(own) == len(results) else type(warning)(f"At {listed}: {warning}"))
    return named


def _label(values: dict[str, float]) -> str:
    return ", ".join(f"{path}={value:.10g}" for path, value in values.items())
