"""The second-order reliability method."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from pfail.common.errors import InputError
from pfail.common.types import Array
from pfail.core.estimator import Estimate
from pfail.estimators.design_point import DesignPoint, Search
from pfail.estimators.form import FORM
from pfail.problem.limit_state import LimitState

MAX_VARIABLES = 500


@dataclass(frozen=True, kw_only=True)
class SORM(FORM):
    """FORM corrected for the limit state's curvatures, which cost about d²/2 more calls. It has no error bar."""

    name: ClassVar[str] = "sorm"

    def estimates(self, state: LimitState, rng: np.random.Generator) -> Iterator[Estimate]:
        if state.dim > MAX_VARIABLES:
            raise InputError(
                f"SORM takes at most {MAX_VARIABLES} random variables, not {state.dim:,}. Use 'form' or 'line'."
            )
        return super().estimates(state, rng)

    def _beta(self, search: Search, point: DesignPoint, estimate: Estimate) -> float:
        curvatures, side = _curvatures(search, point), 1.0 if point.beta >= 0 else -1.0
        tails = second_order(abs(point.beta), side * curvatures)  # of the side away from the origin
        if "curvatures" not in estimate.details:
            by_formula = {name: tail if side > 0 else 1 - tail for name, tail in tails.items()}
            estimate.details.update(curvatures=curvatures, form_beta=point.beta, formulas=by_formula)
        usable = [tails[name] for name in ("tvedt", "hohenbichler", "breitung") if 0 < tails[name] < 1]
        if len(usable) < 3 or max(usable) > 1.5 * min(usable):
            estimate.warnings.append(
                "The limit state is too curved or too rough at the design point for SORM's formulas to agree. "
                "Use the method 'adaptive'."
            )
        return -side * float(ndtri(usable[0])) if usable else point.beta


def second_order(beta: float, curvatures: Array) -> dict[str, float]:
    """The probability beyond a paraboloid, by Breitung, by Hohenbichler and Rackwitz, and by Tvedt's three terms."""

    def factor(x: complex) -> float:
        terms = 1 + x * curvatures.astype(complex)
        return float(np.exp(-0.5 * np.log(terms).sum()).real) if (terms.real > 1e-9).all() else math.nan

    tail, log_density = float(ndtr(-beta)), -0.5 * beta**2 - 0.5 * math.log(2 * math.pi)
    gap, first = beta * tail - math.exp(log_density), factor(beta)
    return {
        "breitung": tail * first,
        "hohenbichler": tail * factor(math.exp(log_density - log_ndtr(-beta))),
        "tvedt": tail * first + gap * (first - factor(beta + 1)) + (beta + 1) * gap * (first - factor(beta + 1j)),
    }


def _curvatures(search: Search, point: DesignPoint) -> Array:
    """The principal ones, positive where the surface bends into the failure region."""
    dim, step = len(point.u), min(15 * point.step, 1.0)
    if dim == 1:
        return np.zeros(0)
    tangents = step * np.linalg.qr(np.column_stack([point.alpha, np.eye(dim)]))[0].T[1:]
    values = search.g(point.u + np.vstack([np.zeros(dim), tangents, -tangents]), point.mode)
    centre, ahead, behind = values[0], values[1:dim], values[dim:]
    hessian = np.diag(ahead + behind - 2 * centre)
    for i in range(1, dim - 1):
        hessian[i, :i] = search.g(point.u + tangents[i] + tangents[:i], point.mode) - ahead[i] - ahead[:i] + centre
    if not np.isfinite(hessian).all():
        return np.full(dim - 1, np.nan)
    return np.linalg.eigvalsh(hessian) / (step**2 * point.slope)
