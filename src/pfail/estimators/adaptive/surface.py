"""The limit state with the surrogate's mean in place of the solver, and its design points."""

from dataclasses import replace

import numpy as np

from pfail.common.types import Array
from pfail.estimators.adaptive.closest import DIFFERENCE, FINE, Linearised, closest, closest_by_samples
from pfail.models.model import Model
from pfail.problem.limit_state import LimitState
from pfail.variables.discrete import Discrete

_INSIDE = 0.002  # in standard space, by which a point stays within its discrete value's stretch
_SOFTNESS = 1e-3  # by which a limit may give; it keeps two limits with one slope from being singular
_STARTS = 8  # that lie far apart
_EVALUATIONS = 4000  # of the surrogate in a step, which bounds the starts in many variables
_NEAR_THE_PLANE = 0.9  # of the way to a design point, from which a failure is of its region
_LEAST_LEFT = 0.05  # of the failures; so many outside all known regions have a design point of their own
_SAMPLED_POINTS, _SAMPLED_VARIABLES = 2, 30  # the most, since each search by samples takes up to a second
_SYSTEM, _COLLAPSE = -2, -1  # the limits after those of the modes


class Surface:
    def __init__(self, state: LimitState, model: Model) -> None:
        state = state.smoothed
        self._state, self._model = state, replace(model, variables=state.variables)
        space = state.space
        self._discrete = [
            (space.columns[name], distribution)
            for name, distribution in space.random.items()
            if isinstance(distribution, Discrete) and not space.is_dependent(name)
        ]
        self._is_smooth = np.ones(state.dim, dtype=bool)
        for columns, _ in self._discrete:
            self._is_smooth[columns] = False
        origin = np.zeros((1, state.dim))
        scales = np.abs(state.margin(state.capacity(origin), self.response(origin))[0])
        self._scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1.0)
        self.origin_fails = bool(self(origin)[0] <= 0)

    def response(self, u: Array) -> Array:
        return self._model.response(u)

    def margins(self, u: Array) -> Array:
        return self._state.margin(self._state.capacity(u), self.response(u)) / self._scales

    def __call__(self, u: Array) -> Array:
        """The system's."""
        return self._limits(u)[:, _SYSTEM]

    def slopes(self, u: Array, modes: Array | None = None) -> Array:
        """The system's, or one mode's at each point. A discrete variable counts as far as its value lies out."""
        columns = np.full(len(u), _SYSTEM) if modes is None else modes
        slopes = self._linearised(u, columns[:, None]).slopes[:, 0]
        smooth = np.where(self._is_smooth, u, 0)
        along = (slopes * smooth).sum(axis=1) / np.maximum((smooth**2).sum(axis=1), 1e-12)
        return np.where(self._is_smooth, slopes, along[:, None] * self._drawn_in(u))

    def settled(self, starts: Array, modes: Array | None = None) -> Array:
        """The design point near each start, or NaN. It is the system's, or that of one mode for each."""
        if not len(starts):
            return starts
        starts = self._drawn_in(starts)
        columns = self._passed(starts) if modes is None else modes[:, None]

        def conditions(u: Array, rows: Array) -> Linearised:
            margins = self._linearised(u, columns[rows])
            return margins._replace(values=-margins.values, slopes=-margins.slopes)

        u, has_settled = closest(conditions, starts, FINE, self._is_smooth)
        margins = self._linearised(u, columns)
        gaps = (margins.values / margins.errors).max(axis=1) * _SOFTNESS
        is_found = has_settled & (np.abs(gaps) < 2 * DIFFERENCE)  # with no slope, a search settles at the origin
        return np.where(is_found[:, None], _without_noise(u), np.nan)

    def design_points(self, failures: Array) -> Array:
        """The system's, nearest first, from a sample of its `failures`. If the origin fails, they are safe points."""
        u = failures
        if self.origin_fails:
            u = 2 * np.random.default_rng(0).standard_normal(failures.shape)
        u = u[self._is_across(u)]
        starts = _far_apart(u, min(_STARTS, max(_EVALUATIONS // u.shape[1], 2)))
        points = self.settled(starts)
        points = points[~np.isnan(points[:, 0])]
        for _ in range(_SAMPLED_POINTS if u.shape[1] <= _SAMPLED_VARIABLES else 0):
            left = u[_is_outside(u, points)]
            if not _is_outside(starts, points).any() or len(left) <= _LEAST_LEFT * len(u):
                break
            point = self._by_samples(left, points)
            if point is None:
                break
            points = np.vstack([points, point])
        return points[np.argsort((points**2).sum(axis=1), kind="stable")]

    def to_safety(self, points: Array) -> Array:
        """The direction at each design point. The limit's own slope would not do in a corner, or at a jump."""
        return points if self.origin_fails else -points

    def _is_across(self, u: Array) -> Array:
        """Whether each point lies on the other side of the limit from the origin."""
        return np.asarray((self._limits(u)[:, _SYSTEM:].min(axis=1) <= 0) != self.origin_fails)

    def _by_samples(self, u: Array, known: Array) -> Array | None:
        """The design point of the nearest of the points `u`, or None if they only lead to a `known` one's region."""
        nearest = u[(u**2).sum(axis=1).argmin()]
        u = u[~_is_outside(u, nearest[None])]
        point = closest_by_samples(lambda u: self._is_across(u) & _is_outside(u, known), u)
        is_its_own = _is_outside(point[None] / _NEAR_THE_PLANE**0.5, known)[0]
        return _without_noise(point) if is_its_own else None

    def _limits(self, u: Array) -> Array:
        """A margin for each mode, for the system, and for the solver's failure."""
        margins, model = self.margins(u), self._model
        room = -model.solver_failure.mean(model.input_transforms.points(u)) if model.solver_failure else np.ones(len(u))
        return np.clip(np.nan_to_num(np.column_stack([margins, self._state.system(margins), room])), -1e100, 1e100)

    def _passed(self, starts: Array) -> Array:
        """For each start, the limits that it lies past: those of a cut set, which meet in a corner, or a collapse."""
        if self.origin_fails:
            return np.full((len(starts), 1), _SYSTEM)
        cuts, passed = self._state.problem.cut_sets, []
        for limits in self._limits(starts):
            has_collapsed = limits[_COLLAPSE] < max(limits[_SYSTEM], 0) and self._model.solver_failure
            passed.append([_COLLAPSE] if has_collapsed else cuts[np.argmin([limits[cut].max() for cut in cuts])])
        return np.array([np.resize(own, max(map(len, passed))) for own in passed])

    def _linearised(self, u: Array, columns: Array) -> Linearised:
        count, dim = u.shape
        shifted = u[:, None] + DIFFERENCE * np.eye(dim + 1, dim, -1)
        limits = self._limits(shifted.reshape(-1, dim)).reshape(count, dim + 1, -1)
        limits = np.take_along_axis(limits, columns[:, None], axis=2).swapaxes(1, 2)
        slopes = np.where(self._is_smooth, limits[..., 1:] - limits[..., :1], 0) / DIFFERENCE
        errors = _SOFTNESS * np.linalg.norm(slopes, axis=2) + 1e-150
        is_alone = (columns == columns[:, :1]).all(axis=1, keepdims=True)
        return Linearised(limits[..., 0], slopes, errors, is_alone)

    def _drawn_in(self, u: Array) -> Array:
        """With each discrete variable as near to the origin as keeps its value."""
        u = u.astype(float)
        for columns, distribution in self._discrete:
            u[:, columns] = distribution.nearest_alike(u[:, columns], _INSIDE)
        return u


def _is_outside(u: Array, points: Array) -> Array:
    """Whether each point `u` lies short of the tangent planes at all these design points."""
    return np.asarray((u @ points.T < _NEAR_THE_PLANE * (points**2).sum(axis=1)).all(axis=1))


def _far_apart(u: Array, count: int) -> Array:
    """The nearest point to the origin, and then each that lies furthest from those before it."""
    starts = u[np.argsort((u**2).sum(axis=1))[:1]]
    for _ in range(min(count, len(u)) - 1):
        gaps = np.linalg.norm(u[:, None] - starts, axis=2).min(axis=1)
        starts = np.vstack([starts, u[gaps.argmax()]])
    return starts


def _without_noise(u: Array) -> Array:
    """So that a variable which plays no part has its median, and not one that is off in the eighth digit."""
    return np.where(np.abs(u) < FINE.distance, 0.0, u)
