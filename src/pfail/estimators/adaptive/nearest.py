"""A surrogate's nearest design point: on a smooth surface, in a corner, or at a collapse."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize, nnls

from pfail.common.types import Array
from pfail.estimators.adaptive.surface import Surface
from pfail.models.model import Model
from pfail.problem.limit_state import LimitState


@dataclass(frozen=True)
class NearestSettings:
    starts: int = 4
    difference: float = 1e-2  # in standard space; well above the features' rounding
    steps: int = 60
    tolerance: float = 1e-6  # of the squared distance
    on_the_surface: float = 0.02  # in standard space
    unexplained: float = 0.05  # of the way to the point, that the normals of the surfaces there may leave over


SETTINGS = NearestSettings()


def nearest_point(state: LimitState, model: Model, u: Array) -> Array | None:
    """From the likeliest of the points `u` that lie across the limit from the origin."""
    u = np.vstack([np.zeros(state.dim), u])
    fails = (Surface(state, model)(u) <= 0) | (_collapse(model, u) > 0)
    across = u[fails != fails[0]]
    starts = across[np.argsort((across**2).sum(axis=1))[: SETTINGS.starts]]
    points = [point for start in starts if (point := settled(state, model, start)) is not None]
    return min(points, key=np.linalg.norm, default=None)  # type: ignore[arg-type]


def settled(state: LimitState, model: Model, start: Array) -> Array | None:
    """The design point near `start`, or None if the search does not end at one."""
    surface = Surface(state, model)
    start, is_free = surface.drawn_in(start[None])[0], surface.is_smooth  # a discrete variable keeps its value
    passed, bounds = _limits_passed(state, model, start), Bounds(*np.where(is_free, [[-np.inf], [np.inf]], start))

    def slopes(u: Array) -> Array:
        steps = SETTINGS.difference * np.eye(len(u))
        return is_free * (passed(u + steps) - passed(u - steps)).T / (2 * SETTINGS.difference)

    sizes = np.linalg.norm(slopes(start), axis=1) + 1e-300
    limit = {"type": "ineq", "fun": lambda u: passed(u[None])[0] / sizes, "jac": lambda u: slopes(u) / sizes[:, None]}
    options = {"maxiter": SETTINGS.steps, "ftol": SETTINGS.tolerance}
    with np.errstate(all="ignore"):
        u = minimize(
            lambda u: (u @ u / 2, u), start, jac=True, method="SLSQP", bounds=bounds, constraints=limit, options=options
        ).x
        normals = slopes(u)
        gaps = passed(u[None])[0] / np.linalg.norm(normals, axis=1)
    if not (np.isfinite(u).all() and abs(gaps.min()) < SETTINGS.on_the_surface):
        return None
    normals = normals[gaps < SETTINGS.on_the_surface]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return u if nnls(normals.T, u * is_free)[1] < SETTINGS.unexplained * np.linalg.norm(u) else None


def origin_fails(state: LimitState, model: Model) -> bool:
    return bool(Surface(state, model)(np.zeros((1, state.dim)))[0] <= 0)


def _limits_passed(state: LimitState, model: Model, start: Array) -> Callable[[Array], Array]:
    """A column for each limit that `start` lies past, which is positive on that side."""
    surface = Surface(state, model)
    if origin_fails(state, model):
        return lambda u: surface(u)[:, None]
    if _collapse(model, start[None])[0] > 0 or (model.solver_failure and surface(start[None])[0] > 1e-3):
        return lambda u: _collapse(model, u)[:, None]
    margins = surface.margins(start[None])[0]
    cut = list(min(state.problem.cut_sets, key=lambda modes: margins[list(modes)].max()))
    return lambda u: -surface.margins(u)[:, cut]


def _collapse(model: Model, u: Array) -> Array:
    """Positive where the solver is expected to fail."""
    if not model.solver_failure:
        return np.full(len(u), -1.0)
    return model.solver_failure.mean(model.input_transforms.points(u))
