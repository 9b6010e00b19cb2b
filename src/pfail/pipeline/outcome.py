"""Turns a run's last estimate into a Result."""

import math
from dataclasses import replace
from typing import Any

from scipy.special import ndtri

from pfail.common.types import Array
from pfail.core import few_tests
from pfail.core.estimator import Estimate
from pfail.core.over_time import with_targets
from pfail.core.result import Result, plain
from pfail.core.shares import each_check
from pfail.core.verdict import NEGLIGIBLE_SHARE
from pfail.pipeline import cautions
from pfail.pipeline.evaluator import Evaluator
from pfail.problem.limit_state import LimitState
from pfail.problem.problem import Problem
from pfail.variables.field import Field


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
    coarse = evaluator.coarse
    if not coarse:
        return {}
    each = measured_cost or evaluator.problem.coarse_cost or 0.0
    return {"coarse_calls": coarse.calls, "cost": evaluator.calls + each * coarse.calls}


def conclude(
    estimate: Estimate, state: LimitState, stop: str, history: list[dict[str, Any]], evaluator: Evaluator, **labels: Any
) -> Result:
    estimate = _with_field_errors(estimate.complete() if estimate.complete else estimate, state)
    problem, pf, ci = state.problem, float(estimate.pf), estimate.ci
    shares = estimate.causes / estimate.causes[0] if estimate.causes is not None and estimate.causes[0] > 0 else None
    failed_share = min(float(shares[1]), 1.0) if shares is not None and evaluator.failed_calls else 0.0
    doubtful_share = 0.0 if evaluator.failures_are_decided else failed_share
    bounds = (pf * (1 - doubtful_share), pf)
    may_be_safe = problem.on_failure != "fail" and evaluator.failed_calls < evaluator.calls
    if ci and may_be_safe and doubtful_share > NEGLIGIBLE_SHARE:
        ci = (ci[0] * (1 - doubtful_share), ci[1])
    details = {**estimate.details, "history": history} | _by_check(estimate, problem, shares, failed_share)
    details |= _of_the_calls(evaluator, details.get("coarse_cost"))
    warnings = [
        *estimate.warnings,
        *state.warnings(pf),
        *cautions.of_time(problem, details, labels["method"], stop, pf),
        *cautions.of_tables(problem, pf),
        *cautions.of_the_coarse_model(details),
        *cautions.of_failed_calls(problem, evaluator, failed_share, bounds),
        *cautions.of_the_stop(estimate, stop, evaluator, history[-1] if history else {}),
    ]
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


def with_targets_in_time(result: Result, problem: Problem) -> Result:
    curves = result.details.get("over_time")
    if not curves:
        return result
    judged = with_targets(curves, problem.target_beta, problem.annual_target_beta)
    return replace(result, details=result.details | {"over_time": judged})


def _by_check(estimate: Estimate, problem: Problem, shares: Array | None, failed_share: float) -> dict[str, Any]:
    """The details that have an entry for each check. Those that only serve the evidence are left out."""
    found: dict[str, Any] = {key: estimate.details[key] for key in ("by_check", "places") if key in estimate.details}
    if (problem.checks or len(problem.modes) > 1) and not math.isnan(estimate.pf):
        found["checks"] = each_check(problem, estimate, failed_share if failed_share > NEGLIGIBLE_SHARE else 0.0)
        if len(problem.modes) > 1 and shares is not None:
            each = found["checks"].items()
            found["modes"] = {mode: {"share": x["share"], "pf": x["share"] * estimate.pf} for mode, x in each}
    return {key: {name: x for name, x in own.items() if name in problem.own_modes} for key, own in found.items()}


def _of_the_calls(evaluator: Evaluator, coarse_cost: float | None) -> dict[str, Any]:
    details: dict[str, Any] = {}
    if evaluator.coarse:
        details |= coarse_costs(evaluator, coarse_cost) | {"coarse_seconds": evaluator.coarse.solver_seconds}
    if evaluator.failed_calls:
        details["failures"] = evaluator.failures
    if evaluator.repeated_calls:
        details["repeated_calls"] = evaluator.repeated_calls
    return details


def _with_field_errors(estimate: Estimate, state: LimitState) -> Estimate:
    """A field on very many points is drawn with a small error in its variance, which moves Pf by β²/2 times that."""
    errors = [
        distribution.variance_error for distribution in state.space.random.values() if isinstance(distribution, Field)
    ]
    if not (any(errors) and estimate.ci and estimate.variance and 0 < estimate.ci[0] <= estimate.pf < 1):
        return estimate
    reach = max(errors) * (1 + ndtri(estimate.pf) ** 2) / 2
    low, high = (reach + abs(math.log(end / estimate.pf)) for end in estimate.ci)
    ci = estimate.pf * math.exp(-low), min(estimate.pf * math.exp(high), 1.0)
    return replace(estimate, ci=ci, variance=estimate.variance + (estimate.pf * reach / 2) ** 2)


def with_warnings(result: Result, warnings: list[str]) -> Result:
    return replace(result, warnings=[*result.warnings, *warnings]) if warnings else result


NOTHING_YET = Estimate(pf=math.nan, ci=(0.0, 1.0))
