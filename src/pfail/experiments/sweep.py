"""Pf over the values of a parameter, on one shared set of solver calls."""

import contextlib
import math
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import ndtri

from pfail.core.errors import InputError, real
from pfail.core.estimator import Estimator
from pfail.core.identity.objects import fingerprint
from pfail.core.problem import Problem
from pfail.core.result import Result
from pfail.estimators.adaptive.method import Adaptive
from pfail.experiments.outcome import Outcome
from pfail.experiments.tables import PERCENT, SCIENTIFIC, Table
from pfail.pipeline.methods import as_method
from pfail.pipeline.request import PathLike, Request
from pfail.pipeline.run import checked_problem, execute
from pfail.pipeline.session import Session

MAX_VALUES = 200
_MOST_REFINEMENTS = 8


@dataclass(frozen=True, kw_only=True)
class Sweep(Outcome):
    """`results` has a Result for each value, in order. `solution` is the value that gives the target β."""

    kind: ClassVar[str] = "sweep"
    vary: dict[str, list[float]]
    results: list[Result]
    calls: int
    solution: dict[str, Any] | None = None

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return super().from_dict(data | {"results": [Result.from_dict(result) for result in data["results"]]})

    def table(self) -> Table:
        rows = []
        for i, result in enumerate(self.results):
            low, high = result.ci or (math.nan, math.nan)
            ends = {"pf_low": low, "pf_high": high, "beta_low": float(-ndtri(high)), "beta_high": float(-ndtri(low))}
            rows.append(
                {f"value of {path}": values[i] for path, values in self.vary.items()}
                | ends
                | {"pf": result.pf, "beta": result.beta, "cov": result.cov, "stop": result.stop}
            )
        columns = [(f"value of {path}", path, ".6g") for path in self.vary]
        columns += [
            ("pf", "Pf", SCIENTIFIC),
            ("pf_low", "from", SCIENTIFIC),
            ("pf_high", "to", SCIENTIFIC),
            ("cov", "CoV", PERCENT),
        ]
        return Table(
            [
                *columns,
                ("beta", "beta", ".3f"),
                ("beta_low", "from", ".3f"),
                ("beta_high", "to", ".3f"),
                ("stop", "Stop", ""),
            ],
            rows,
        )

    def remarks(self) -> list[str]:
        ends = sorted(result.pf for result in self.results)
        remarks = [
            f"Pf runs from {ends[0]:.3g} to {ends[-1]:.3g} over these values.",
            f"{self.calls:,} solver calls for all values, {self.solver_runs:,} of them run now. Intervals are at 95%.",
        ]
        if found := self.solution:
            interval = f" (95% interval {found['ci'][0]:.5g} to {found['ci'][1]:.5g})" if found["ci"] else ""
            remarks.append(f"beta = {found['beta']:g} needs {found['parameter']} = {found['value']:.5g}{interval}.")
        return remarks


def sweep(
    problem: Problem,
    vary: Mapping[str, Sequence[float]],
    *,
    target_beta: float | None = None,
    method: str | Estimator = "adaptive",
    cov: float | None = None,
    budget: int | None = None,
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
    is a run of its own.
    With `target_beta` it also finds the value that gives that reliability index, starting from those listed.
    """
    vary = _checked(vary, target_beta)
    problems = [
        checked_problem(problem).varied(dict(zip(vary, values, strict=True)))
        for values in zip(*vary.values(), strict=True)
    ]
    request = Request(as_method(method), cov, budget, seed, fresh, learn_from=learn_from)
    with contextlib.ExitStack() as stack:
        if store is None and target_beta is not None:  # the refining runs learn from the first one's calls
            store, tracking = stack.enter_context(tempfile.TemporaryDirectory()), tracking or False
        session = stack.enter_context(Session(problem, workers, store, tracking))
        results, runs = _evaluate(session, problems, request)
        solution, warnings = None, []
        if target_beta is not None:
            solution = _solve(
                session, problem, vary, results, runs, replace(request, seed=results[0].seed, fresh=False), target_beta
            )
            warnings = [f"No value was found that gives beta = {target_beta:g}. List values on both sides of it."] * (
                solution is None
            )
        made = Sweep(
            name=problem.name,
            run_id=fingerprint("sweep", [run.run_id for run in runs])[:16],
            vary=vary,
            results=results,
            calls=sum(run.calls for run in runs),
            solver_runs=sum(run.solver_runs for run in runs),
            solution=solution,
            warnings=[*dict.fromkeys(warning for result in results for warning in result.warnings), *warnings],
        )
        metrics = {
            "calls": made.calls,
            "solver_runs": made.solver_runs,
            "solver_seconds": sum(run.solver_seconds for run in runs),
        }
        session.publish("sweep", made.run_id, made.to_dict(), metrics, {"sweep.csv": made.table().csv()})
        labelled = [({path: values[i] for path, values in vary.items()}, result) for i, result in enumerate(results)]
        labelled += [({next(iter(vary)): run.details["value"]}, run) for run in runs if "value" in run.details]
        for i, (values, result) in enumerate(labelled if session.tracker else []):
            assert session.tracker is not None
            label = ", ".join(f"{path}={value:g}" for path, value in values.items())
            session.tracker.log_result(
                result, made.run_id, label, values | {"method": result.method, "seed": result.seed}, key=str(i)
            )
    return replace(made, warnings=made.warnings + session.warnings)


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


def _evaluate(session: Session, problems: list[Problem], request: Request) -> tuple[list[Result], list[Result]]:
    """(a result for each problem, one for each run that it took)."""
    is_adaptive = isinstance(request.method, Adaptive)
    if is_adaptive and all(_response_side(problem) == _response_side(problems[0]) for problem in problems):
        results = execute(session, problems, request, "sweep")
        return results, results[:1]
    results = []
    for problem in problems:
        results += execute(session, [problem], request, "sweep")
        request = _following(replace(request, seed=results[0].seed, fresh=False), session)
    return results, list(results)


def _following(request: Request, session: Session) -> Request:
    return replace(request, learn_from="store") if isinstance(request.method, Adaptive) and session.store else request


def _solve(
    session: Session,
    problem: Problem,
    vary: dict[str, list[float]],
    results: list[Result],
    runs: list[Result],
    request: Request,
    target: float,
) -> dict[str, Any] | None:
    """Secant steps on β, each checked by a run that learns from the calls so far. They are added to `runs`."""
    [(path, values)] = vary.items()
    known = list(zip(values, results, strict=True))
    for _ in range(_MOST_REFINEMENTS):
        usable = sorted(
            ((x, result) for x, result in known if math.isfinite(result.beta)),
            key=lambda pair: abs(pair[1].beta - target),
        )
        if not usable:
            return None
        value, nearest = usable[0]
        # A slope needs two values whose β differ by much more than their errors.
        apart = [(x, result) for x, result in usable[1:] if x != value and abs(result.beta - nearest.beta) > 0.15] or [
            pair for pair in usable[:0:-1] if pair[0] != value
        ]
        slope = (apart[0][1].beta - nearest.beta) / (apart[0][0] - value) if apart else 0.0
        span = max(x for x, _ in known) - min(x for x, _ in known) or 0.1 * abs(value) or 1.0
        step = float(np.clip((target - nearest.beta) / slope, -4 * span, 4 * span)) if slope else span
        if slope and abs(target - nearest.beta) < 0.03:
            ends = nearest.ci and sorted(value + (target + float(ndtri(end))) / slope for end in nearest.ci)
            return {"parameter": path, "beta": target, "value": value + step, "ci": ends}
        try:
            changed = problem.varied({path: value + step})
        except InputError:  # the step has left the parameter's range
            return None
        [result] = execute(session, [changed], _following(request, session), "sweep")
        runs.append(replace(result, details=result.details | {"value": value + step}))
        known.append((value + step, result))
    return None
