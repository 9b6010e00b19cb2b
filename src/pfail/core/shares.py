"""Each check's own Pf, from the share of the system's failures in which it takes part."""

import math
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from pfail.common.types import Array
from pfail.core.estimator import Estimate
from pfail.problem.problem import Problem

_TAILS = (0.025, 0.975)


def each_check(problem: Problem, estimate: Estimate, unsolved: float) -> dict[str, dict[str, Any]]:
    """By name: `pf`, `ci` and `share`. A check that fails the system only with others may have no Pf.

    In the share `unsolved` of the system's failures the solver gave no answer, so any check may or may not fail there.
    """
    if len(problem.modes) == 1:
        ci = estimate.ci and (estimate.ci[0] * (1 - unsolved), estimate.ci[1])
        return {problem.modes[0]: {"pf": estimate.pf, "ci": ci, "share": float(estimate.pf > 0)}}
    causes = estimate.causes if estimate.causes is not None and estimate.causes[0] > 0 else None
    shares = np.zeros(len(problem.modes)) if causes is None else causes[2:] / causes[0]
    alone, found = set(problem.series_modes), dict[str, dict[str, Any]]()
    for k, (name, share) in enumerate(zip(problem.modes, shares.tolist(), strict=True)):
        found[name] = {"pf": None, "ci": None, "share": share}
        if estimate.modes is not None:
            found[name] |= {"pf": estimate.modes[k, 0], "ci": tuple(estimate.modes[k, 1:])}
            if k in alone and estimate.pf > 0 and not unsolved:
                found[name]["share"] = float(estimate.modes[k, 0] / estimate.pf)
        elif k in alone:
            found[name] |= {"pf": share * estimate.pf, "ci": _interval(estimate, share, k)}
        if unsolved and found[name]["ci"] and estimate.ci:
            where_solved = _interval(estimate, share, k) or (0.0, 1.0)
            found[name]["ci"] = _widened(found[name]["ci"], where_solved[0], estimate.ci[1], unsolved, k in alone)
    return found


def _widened(
    ci: tuple[float, float], least_solved: float, system_high: float, unsolved: float, fails_alone: bool
) -> tuple[float, float]:
    """Down to the failures that the solver showed, and up by all that it left unsolved."""
    low, high = ci
    ceiling = max(high, system_high) if fails_alone else 1.0  # such a check fails no more often than the system
    return min(low, least_solved), min(high + unsolved * system_high, ceiling)


def _interval(estimate: Estimate, share: float, mode: int) -> tuple[float, float] | None:
    """Garwood's, for as many failures as would give the same relative variance."""
    if estimate.ci is None or not (estimate.pf > 0 and estimate.variance):
        return estimate.ci and (0.0, estimate.ci[1])
    failures = estimate.pf**2 / estimate.variance
    if not share:
        seen = min(failures, estimate.details.get("effective_samples", math.inf))
        return 0.0, min(float(gammaincinv(1, _TAILS[1])) / seen, 1.0) * estimate.ci[1]
    count = _count(estimate.mode_variances, share, mode, failures)
    low, high = gammaincinv([count, count + 1], _TAILS) / count
    pf = share * estimate.pf
    return min(pf * float(low), share * estimate.ci[0]), min(max(pf * float(high), share * estimate.ci[1]), 1.0)


def _count(relative_variances: Array | None, share: float, mode: int, failures: float) -> float:
    if relative_variances is None:
        return max(share * failures, 0.1)
    return 1 / max(float(relative_variances[mode]), 1e-12)
