"""Turns a run's last estimate into a Result."""

import math
from dataclasses import replace
from typing import Any

from scipy.special import ndtri

from pfail.common.errors import Remark
from pfail.core import few_tests
from pfail.core.estimator import Estimate
from pfail.core.result import Result, plain
from pfail.core.shares import each_check
from pfail.core.verdict import NEGLIGIBLE_SHARE
from pfail.pipeline.evaluator import Evaluator
from pfail.problem.limit_state import LimitState
from pfail.variables.field import Field

_MOSTLY = 0.25  # of Pf, from which failed calls change what the evidence says
_ALL_AT_ONCE = 0.999  # of Pf, at the first time


def metrics(estimate: Estimate, state: LimitState, evaluator: Evaluator) -> dict[str, float | None]:
    return {
        "calls": evaluator.calls,
        "pf": float(estimate.pf),
        "variance": None if estimate.variance is None else float(estimate.variance),
        "cov": estimate.cov,
        "ci_low": estimate.ci and float(estimate.ci[0]),
        "ci_high": estimate.ci and float(estimate.ci[1]),
        "capacity_samples": int(state.capacity_samples),
        "solver_seconds": evaluator.solver_seconds,
    }


def coarse_costs(evaluator: Evaluator, measured_cost: float | None) -> dict[str, float]:
    """The calls of the coarse model so far, if there is one, and the cost of both in fine calls."""
    if not (coarse := evaluator.coarse):
        return {}
    each = measured_cost or evaluator.problem.coarse_cost or 0.0
    return {"coarse_calls": coarse.calls, "cost": evaluator.calls + each * coarse.calls}


def conclude(
    estimate: Estimate, state: LimitState, stop: str, history: list[dict[str, Any]], evaluator: Evaluator, **labels: Any
) -> Result:
    estimate = _with_field_errors(estimate.complete() if estimate.complete else estimate, state)
    problem, pf, ci = state.problem, float(estimate.pf), estimate.ci
    details = {**estimate.details, "history": history}
    warnings = [*estimate.warnings, *state.warnings(pf)]

    def remark(text: str) -> None:
        warnings.append(Remark(text))

    shares = estimate.causes / estimate.causes[0] if estimate.causes is not None and estimate.causes[0] > 0 else None
    if state.modes > 1 and shares is not None:
        details["modes"] = {
            mode: {"share": share, "pf": share * pf} for mode, share in zip(problem.modes, shares[2:], strict=True)
        }
    dead = min(float(shares[1]), 1.0) if shares is not None and evaluator.failed_calls else 0.0
    if (problem.checks or state.modes > 1) and not math.isnan(pf):
        details["checks"] = each_check(problem, estimate, dead * (dead > NEGLIGIBLE_SHARE))
    for key in details.keys() & {"modes", "checks", "by_check", "places"} if problem.evidence else ():
        details[key] = {name: own for name, own in details[key].items() if name in problem.own_modes}
    if problem.times is not None and "over_time" not in details and stop in ("target", "done") and pf > 0:
        remark("This is Pf over all the times. The method 'adaptive' gives it for each.")
    bounds = (pf * (1 - dead), pf)
    if coarse := evaluator.coarse:
        details |= coarse_costs(evaluator, details.get("coarse_cost")) | {"coarse_seconds": coarse.solver_seconds}
        if why := details.get("coarse_dropped"):
            remark(f"The coarse model was dropped, since {why}. The answer holds, but it saved few calls or none.")
    if evaluator.failed_calls:
        details["failures"] = evaluator.failures
    if evaluator.repeated_calls:
        details["repeated_calls"] = evaluator.repeated_calls
    if evaluator.unsettled_calls and dead > NEGLIGIBLE_SHARE:
        warnings.append(
            "The budget left no room to try the last failed calls again, so they may have met an outage. Raise it."
        )
    if evaluator.failed_calls == evaluator.calls > 0:
        warnings.append(
            "Every solver call failed, so this says nothing of the structure. "
            f"Fix this first: {evaluator.failures[0]['cause']}"
        )
    elif dead > NEGLIGIBLE_SHARE and problem.on_failure != "fail":
        ci = ci and (ci[0] * (1 - dead), ci[1])
        remark(
            f"{evaluator.failed_calls:,} solver calls failed, "
            f"so Pf lies between {bounds[0]:.3g} (if they are safe) and "
            f"{bounds[1]:.3g} (if they are failures, as pf counts them). Fix the model there to narrow it."
        )
    elif evaluator.failed_calls and dead <= NEGLIGIBLE_SHARE:
        remark(
            f"{evaluator.failed_calls:,} of {evaluator.calls:,} solver calls failed, at points that the estimate gives "
            f"little or no weight, such as {evaluator.failures[0]['point']}: {evaluator.failures[0]['cause']}. "
            "If the solver can also fail at likelier points, Pf may be too low: check with the method 'mc' or 'subset'."
        )
    evidence = problem.evidence
    if evidence and dead > _MOSTLY and any(map(evidence.reads_the_solver, evidence.items)):
        warnings.append(
            f"Failed calls give {dead:.0%} of Pf. They are taken to agree with the evidence on the solver's outputs, "
            "so Pf may be far too high. Fix the model there, or give evidence on the variables that rules them out."
        )
    if len(curve := details.get("over_time", {}).get("cumulative_pf", ())) > 1 and curve[0] >= _ALL_AT_ONCE * curve[-1]:
        remark('Pf does not grow after the first time. If a load is drawn anew each time, give it size = "t".')
    if stop == "waiting" and not math.isnan(pf):
        warnings.append("Calls are still owed, so this is not the answer yet. Get them with pfail ask.")
    if stop == "budget":
        reached = (
            f"at a CoV of {estimate.cov:.1%}"
            if estimate.ready and estimate.cov
            else "before the error could be trusted"
        )
        warnings.append(f"The budget of {evaluator.budget:,.0f} calls ran out {reached}. Raise the budget to go on.")
    if history:  # the last interval may since have been widened
        history[-1] |= {"ci_low": ci and float(ci[0]), "ci_high": ci and float(ci[1])}
    result = Result(
        pf=pf,
        beta=float(-ndtri(pf) + 0.0 if estimate.beta is None else estimate.beta),
        cov=estimate.cov,
        ci=ci and (float(ci[0]), float(ci[1])),
        calls=evaluator.calls,
        solver_runs=evaluator.solver_runs,
        failed_calls=evaluator.failed_calls,
        bounds=bounds,
        capacity_samples=int(state.capacity_samples),
        solver_seconds=evaluator.solver_seconds,
        stop=stop,
        warnings=warnings,
        details=plain(details),
        name=problem.name,
        **labels,
    )
    return with_warnings(result, few_tests.warnings(problem, result) if stop in ("target", "done") else [])


def _with_field_errors(estimate: Estimate, state: LimitState) -> Estimate:
    """A field on very many points is drawn with a small error in its variance, which moves Pf by β²/2 times that."""
    errors = [law.variance_error for law in state.space.random.values() if isinstance(law, Field)]
    if not (any(errors) and estimate.ci and estimate.variance and 0 < estimate.ci[0] <= estimate.pf < 1):
        return estimate
    reach = max(errors) * (1 + ndtri(estimate.pf) ** 2) / 2
    low, high = (reach + abs(math.log(end / estimate.pf)) for end in estimate.ci)
    ci = estimate.pf * math.exp(-low), min(estimate.pf * math.exp(high), 1.0)
    return replace(estimate, ci=ci, variance=estimate.variance + (estimate.pf * reach / 2) ** 2)


def with_warnings(result: Result, warnings: list[str]) -> Result:
    return replace(result, warnings=[*result.warnings, *warnings]) if warnings else result


NOTHING_YET = Estimate(pf=math.nan, ci=(0.0, 1.0))
