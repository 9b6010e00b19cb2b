"""How well a point agrees with the evidence, from 0 to 1, and the ratio that gives Pf after it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from pfail.common.types import Array
from pfail.core.estimator import Estimate
from pfail.problem.limit_state import LimitState
from pfail.variables.field import Field

UNLIKELY = 1e-3
"""The chance of evidence as odd as this, under which the model is in doubt."""
UNLIKELY_WARNING = (
    "The model finds the evidence nearly impossible: {}. Pf then rests on the far tails of the distributions. "
    "Check the evidence's units and signs, and the distributions."
)


def margins_of(state: LimitState, u: Array) -> Callable[[Array], Array]:
    """From the responses at `u`, each item's margin in a column. It is NaN where that needs a response that lacks."""
    problem, evidence = state.problem, state.problem.evidence
    assert evidence is not None
    fields = {
        name: distribution for name, distribution in state.space.random.items() if isinstance(distribution, Field)
    }
    formulas = [item.formula and item.formula.with_elements_named(fields) for item in evidence.items]
    variables = state.space.some(
        u, [name for name in evidence.variables if any(name in x.names for x in formulas if x)]
    )
    for name, distribution in fields.items():
        points = [k for item in evidence.items if item.formula for k in item.formula.elements_of(name)]
        if points:
            variables |= zip(
                [f"{name}[{k}]" for k in points],
                distribution.at(u[:, state.space.columns[name]], points).T,
                strict=True,
            )
    r = state.capacity(u) if evidence.hidden else np.zeros(0)

    def margins(s: Array) -> Array:
        named = dict(zip(problem.modes, (-s if problem.is_limit_state else s).T, strict=True))
        values = variables if problem.checks else named | variables
        items = zip(evidence.items, formulas, strict=True)
        each = (formula(values)[:, 0] if formula else r[:, item.mode] - s[:, item.mode] for item, formula in items)
        return np.column_stack(list(each))

    return margins


def likelihoods(state: LimitState, u: Array, s: Array) -> Array:
    """Where the solver failed, what it would have shown is taken to agree, which errs on the safe side."""
    assert state.problem.evidence is not None
    items, margins = state.problem.evidence.items, margins_of(state, u)(s)
    stds = np.array([item.std or np.nan for item in items])
    each = np.where(np.isnan(stds), margins > 0, np.exp(-0.5 * np.minimum(np.abs(margins / stds), 40) ** 2))
    is_unsolved = np.isnan(s[:, :1]) & [state.problem.evidence.reads_the_solver(item) for item in items]
    return np.where(is_unsolved, 1.0, np.nan_to_num(each)).prod(axis=1)


def updated(prior: Estimate, both: Estimate, evidence: Estimate) -> Estimate:
    """P(failure and evidence) over P(evidence). Their errors are added as if unrelated, which overstates them."""
    details: dict[str, Any] = {"prior": {"pf": prior.pf, "beta": -ndtri(prior.pf), "ci": prior.ci, "cov": prior.cov}}
    warnings = list(dict.fromkeys([*prior.warnings, *both.warnings])) if evidence.pf > 0 else []
    if not evidence.pf > 0:
        warning = "No point was found that agrees with the evidence, so there is no Pf. Check its units and signs."
        return Estimate(pf=math.nan, ci=(0.0, 1.0), stalled=evidence.stalled, warnings=[warning], details=details)
    pf, (low, high), (least, most) = min(both.pf / evidence.pf, 1.0), both.ci or (0, 1), evidence.ci or (0, 1)
    if not (low > 0 and least > 0 and both.cov is not None and evidence.cov is not None):
        ci = (0.0, min(high / least, 1.0) if least > 0 else 1.0)
        return Estimate(pf=pf, ci=ci, stalled=both.stalled, warnings=warnings, details=details)
    down = math.hypot(math.log(low / both.pf), math.log(most / evidence.pf))
    up = math.hypot(math.log(high / both.pf), math.log(least / evidence.pf))
    return replace(
        both,
        pf=pf,
        variance=pf**2 * (both.cov**2 + evidence.cov**2),
        ci=(pf * math.exp(-down), math.exp(min(math.log(pf) + up, 0))),
        ready=both.ready and evidence.ready and prior.ready,
        warnings=warnings,
        details=both.details | details,
        complete=None,
    )
