"""Whether a plain fit's own uncertainty matters, from a result alone. It costs no call."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from pfail.core.design_values import points_of
from pfail.core.result import Result
from pfail.problem.problem import Problem
from pfail.variables.distribution import Distribution
from pfail.variables.fitting import as_predictive

_SCORES = np.linspace(-8, 8, 641)
_WITH_NO_INTERVAL = 0.1  # of Pf
_UNKNOWN_ALPHA = 0.7  # that of a leading variable, for a method that gives none
_SHARP = 0.3  # of a variable's scatter: a measurement with less error outweighs its distribution
_LEAST_REST = 0.1  # of the other variables' α, which keeps the integrand smooth
_FIXES = {
    "field": "Give its mean a variable of its own",
    "renewed": 'Fit it with predictive = true, and with size = "t" and maximum_of in place of its renewals',
}


def warnings(problem: Problem, result: Result) -> list[str]:
    """Each fit is made predictive on a flat limit state with the run's β and α."""
    fits = {
        name: distribution
        for name, distribution in problem.space.random.items()
        if distribution.marginal.tests is not None
    }
    fits = {name: distribution for name, distribution in fits.items() if distribution.family != "predictive"}
    if evidence := problem.evidence:
        fits = {
            name: distribution
            for name, distribution in fits.items()
            if evidence.error_of(name) > _SHARP * distribution.moments[1]
        }
    if not (fits and 0 < result.pf < 0.5):
        return []
    own = result.details.get("by_check", {}).values() or [result.details]
    points = [point for details in own for point in points_of(details) if "alpha" in point]
    factors = {name: _factor(name, distribution.marginal, points, result.beta) for name, distribution in fits.items()}
    pf = min(result.pf + sum(result.pf * (factor - 1) for factor in factors.values()), 1.0)
    if pf <= (result.ci[1] if result.ci else result.pf * (1 + _WITH_NO_INTERVAL)):
        return []
    name = max(factors, key=factors.__getitem__)
    effect = f"would raise Pf to roughly {pf:.1g}" if points and not evidence else "may raise Pf past its interval"
    fix = _FIXES.get(fits[name].family, "Fit it with predictive = true")
    return [f"'{name}' is fitted to only {fits[name].marginal.fitted_to:,} tests. Allowing for that {effect}. {fix}."]


def _factor(name: str, distribution: Distribution, points: list[dict[str, Any]], beta: float) -> float:
    wider = np.clip(distribution.to_standard(as_predictive(distribution).from_standard(_SCORES)), -1e3, 1e3)
    density = np.exp(-(_SCORES**2) / 2)

    def ratio(alpha: float, beta: float) -> float:
        rest = max(1 - alpha**2, _LEAST_REST**2) ** 0.5
        before, after = (density @ ndtr((-alpha * z - beta) / rest) for z in (_SCORES, wider))
        return float(after / (before + 1e-300))

    if not points:
        return max(ratio(side * _UNKNOWN_ALPHA, beta) for side in (-1, 1))
    betas = np.array([point["beta"] for point in points])
    ratios = [ratio(point["alpha"].get(name) or 0.0, own) for point, own in zip(points, betas, strict=True)]
    return float(np.average(ratios, weights=ndtr(-betas) + 1e-300))
