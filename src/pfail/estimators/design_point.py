"""The search for design points: the most likely points of each failure region."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy.special import ndtr

from pfail.common.types import Array
from pfail.core import design_values
from pfail.estimators.batches import rows_that_fit
from pfail.problem.limit_state import LimitState

DEFAULT_STARTS = 8
_MOST_POINTS = 24
_STARTS_FOR_A_POINT = 4  # with several design points, so many starts for each must find nothing new
_MAX_ITERATIONS = 60
_MANY_VARIABLES = 10  # from here on a search costs so much that a call is first spent on whether it is needed
# Levels of the limit state, which is 1 at the median and 0 at failure.
_NEAR_FAILURE, _CLEARLY_SAFE, _OFF_PLANE, _KINK, _HIGHEST_RIDGE = 0.6, 0.5, 0.4, 0.35, 0.4
_IDLE = 1e-6  # a component of the unit normal
_MOST_FUTILE = 2  # dear searches that find nothing new, for each design point
_MAX_STEP = 6.0
_HORIZON = 38.0  # Φ(−β) underflows here
# For ever coarser output: (difference step, tolerance on the distance to the surface, tolerance across the normal).
# The steps are not round numbers, so that a round response shows rounding and not a coincidence.
_GRADES = ((math.pi / 300, 1e-3, 0.03), (math.pi / 30, 0.02, 0.15), (math.pi / 6, 0.1, 0.4))


@dataclass(frozen=True)
class DesignPoint:
    """`alpha` is the unit normal towards failure, and the limit state falls along it at the rate `slope`."""

    u: Array
    alpha: Array
    slope: float
    converged: bool
    mode: int | None = None
    step: float = _GRADES[0][0]

    @property
    def beta(self) -> float:
        return float(self.alpha @ self.u)

    def describe(self, state: LimitState) -> dict[str, Any]:
        mode = {} if self.mode is None or state.modes == 1 else {"mode": state.problem.modes[self.mode]}
        return design_values.describe(state.space, self.u, -self.alpha) | mode


def _quantum(values: Array) -> float:
    """The last digit that a solver printed, judged from its values; 0 if they have full precision."""
    shown = [f"{abs(value):.11e}".partition("e") for value in values[:12].tolist() if value and math.isfinite(value)]
    digits = max((len(mantissa.rstrip("0")) - 1 for mantissa, _, _ in shown), default=12)
    return 0.0 if digits > 9 else 10.0 ** (max(int(exponent) for _, _, exponent in shown) - digits + 1)


class Search:
    """Hasofer-Lind-Rackwitz-Fiessler steps, with Zhang and Der Kiureghian's line search on a merit function."""

    def __init__(self, state: LimitState, slack: float = 1.0, most: int = _MOST_POINTS) -> None:
        """`slack` widens the tolerances, for a sampler that needs only the neighbourhood.

        It ends at `most` design points, and says that there may be more.
        """
        self.state, self._slack, self._most = state, slack, most
        self.found: list[DesignPoint] = []
        self.latest: DesignPoint | None = None
        self.nearest_failure: Array | None = None
        self.has_seen_safety = False
        self.is_complete = True
        """False if the search of one of a system's cut sets got nowhere."""
        self.has_other_ground = False
        """Whether a start failed where the design points say that it is safe, and led to no further one."""
        self._grade = self._futile = 0
        self._flat = np.zeros(state.dim, dtype=bool)
        self._responses = np.zeros(0)
        self._origin_margins = state.margins(np.zeros((1, state.dim)))
        self.origin_fails = bool(state.fails(self._origin_margins)[0])

    def run(self, starts: int = DEFAULT_STARTS) -> list[DesignPoint]:
        """Every distinct design point found, nearest first. A system's cut sets are searched one by one."""
        state, origin = self.state, np.zeros(self.state.dim)
        for cut in state.problem.cut_sets:
            point = self._corner(cut) if len(cut) > 1 else self.descend(origin, cut[0] if state.modes > 1 else None)
            self.is_complete &= bool(point and (point.converged or point.beta > 8)) or state.modes == 1
            self._keep(point)
        for distance in (3.0, 5.5) if starts > 1 and not self.origin_fails else ():
            self._try_other_starts(starts - 1, self.found[0].beta if self.found else distance)
            if self.found:
                break
        turn = in_vain = 0
        while starts > 1 and not self.origin_fails and in_vain < _STARTS_FOR_A_POINT * (known := self._unstated()):
            if known >= self._most:
                break
            turn = turn + 1
            self._try_other_starts(starts - 1, self.found[0].beta, turn)
            in_vain = 0 if self._unstated() > known else in_vain + starts - 1
        return self.found

    def doubts(self) -> list[str]:
        """Warnings that the design points may not be all."""
        is_cut_short = self._unstated() >= self._most
        return ([_INCOMPLETE] if not self.is_complete else []) + (
            [_TOO_MANY.format(len(self.found))] if is_cut_short else []
        )

    def _unstated(self) -> int:
        """The design points, if there are more than the modes that the user has stated. Where two are, more may be."""
        return len(self.found) if len(self.found) > len(self.state.problem.cut_sets) else 0

    def g(self, u: Array, mode: int | None = None) -> Array:
        """The limit state at trial points, NaN where the solver died."""
        s = self.state.response(u, trial=True)
        margins, self._responses = self.state.margin(self.state.capacity(u), s), s[:, mode or 0]
        system = self.state.system(margins)
        self.has_seen_safety |= bool((system > 0).any())
        failing = u[system <= 0]
        if failing.size:
            failing = failing if self.nearest_failure is None else np.vstack([failing, self.nearest_failure])
            self.nearest_failure = failing[np.einsum("nd,nd->n", failing, failing).argmin()]
        g = margins[:, mode] if mode is not None else system if self.state.modes == 1 else self.state.level(margins)
        return np.where(np.isfinite(g), g, np.nan)

    def descend(self, u: Array, mode: int | None = None, iterations: int = _MAX_ITERATIONS) -> DesignPoint | None:
        g, point = float(self.g(u[None], mode)[0]), None
        trail: list[tuple[Array, Array]] = []
        for _ in range(iterations if math.isfinite(g) else 0):
            gradient = self._gradient(u, g, mode)
            slope = math.hypot(*gradient.tolist())
            if not 0 < slope < math.inf:
                break
            alpha, (step, along, across) = -gradient / slope, _GRADES[self._grade]
            goal = min(max(float(alpha @ u) + g / slope, -_HORIZON), _HORIZON) * alpha
            aside = u - (alpha @ u) * alpha
            converged = abs(g / slope) < min(along * self._slack**2, 0.1) and math.sqrt(aside @ aside) < min(
                across * self._slack, 0.4
            )
            point = self.latest = DesignPoint(
                goal if converged or iterations == 1 else u, alpha, slope, converged, mode, step
            )
            if converged or iterations == 1:
                break
            trail = [*trail[-2:], (goal, goal - u)] if abs(g / slope) < 1 else []
            moved = self._shortcut(trail, g / slope, slope, mode) if len(trail) > 1 else None
            moved = moved or self._line_search(u, g, goal - u, slope, mode)
            if moved is not None:
                u, g = moved
            elif not self._coarsen():  # no step helps: the gradient may be noise
                break
        return point

    def _corner(self, cut: list[int]) -> DesignPoint | None:
        """The nearest point at which all these modes fail, from the intersection of their tangent half-spaces."""
        u = np.zeros(self.state.dim)
        for _ in range(25):
            values = np.array([self.g(u[None], mode)[0] for mode in cut])
            gradients = np.array([self._gradient(u, value, mode) for value, mode in zip(values, cut, strict=True)])
            slopes = np.linalg.norm(gradients, axis=1)
            if not (np.isfinite(values).all() and (slopes > 0).all()):
                return None
            # Lawson and Hanson's least-distance problem: the shortest v with normals · v ≥ distances.
            system = np.vstack([-gradients.T / slopes, (values - gradients @ u) / slopes])
            unit = np.eye(1, len(u) + 1, len(u))[0]
            residual = system @ scipy.optimize.nnls(system, unit)[0] - unit
            if residual[-1] > -1e-9:  # the half-spaces do not meet
                return None
            step = -residual[:-1] / residual[-1] - u
            u = u + step * min(0.8, 3 / (np.linalg.norm(step) + 1e-300))
            if np.linalg.norm(step) < 0.05 and u.any():
                return DesignPoint(u, u / np.linalg.norm(u), 0.0, True)
        return None

    def _shortcut(
        self, trail: list[tuple[Array, Array]], offset: float, slope: float, mode: int | None
    ) -> tuple[Array, float] | None:
        """Anderson's extrapolation of the last steps. Plain ones creep where the surface is curved."""
        goals, steps = (np.array(part) for part in zip(*trail, strict=True))
        trial = goals[-1] - np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-3)[0] @ np.diff(goals, axis=0)
        here = goals[-1] - steps[-1]
        if not ((trial - here) @ steps[-1] > 0 and np.linalg.norm(trial - here) < 1.5):  # it would head for a saddle
            return None
        value = float(self.g(trial[None], mode)[0])
        nearer = np.linalg.norm(trial) + value / slope <= np.linalg.norm(here) + offset + 1e-3
        return (trial, value) if nearer and abs(value / slope) < max(abs(offset), 0.1) else None

    def _line_search(
        self, u: Array, g: float, step: Array, slope: float, mode: int | None
    ) -> tuple[Array, float] | None:
        penalty = (2 * max(np.linalg.norm(u), np.linalg.norm(u + step)) + 1) / slope
        merit, length = 0.5 * u @ u + penalty * abs(g), min(1.0, _MAX_STEP / np.linalg.norm(step))
        descent = u @ step - penalty * abs(g)
        for _ in range(9):
            trial = u + length * step
            value = float(self.g(trial[None], mode)[0])
            if 0.5 * trial @ trial + penalty * abs(value) < merit + 0.1 * length * min(descent, 0):  # false for NaN
                return trial, value
            length /= 2
        return None

    def _gradient(self, u: Array, g: float, mode: int | None) -> Array:
        """Forward differences while the output has the digits for them, and then wide central ones."""
        while True:
            step, everything = _GRADES[self._grade][0], np.arange(len(u))
            ahead = self._shifted(u, everything, step, mode)
            quantum = _quantum(self._responses)
            behind = np.full(len(u), np.nan)
            needed = everything if self._grade else np.flatnonzero(np.isnan(ahead))
            behind[needed] = self._shifted(u, needed, -step, mode)
            sides = np.isfinite([ahead, behind]).sum(axis=0)
            change = np.where(np.isnan(ahead), g, ahead) - np.where(np.isnan(behind), g, behind)
            gradient = change / np.where(sides, step * sides, np.nan)
            lost = (
                self.state.modes == 1
                and quantum > 0.03 * np.abs(change).max() > 0
                and self.state.problem.margin is None
            )
            if not ((lost or self._hides_a_slope(u, g, change, mode)) and self._coarsen()):
                return gradient

    def _hides_a_slope(self, u: Array, g: float, change: Array, mode: int | None) -> bool:
        """Whether a variable that seems to have no effect shows one over a long step, as rounded output does."""
        if change.all():
            return False
        suspects = np.flatnonzero((change == 0) & ~self._flat)
        self._flat[suspects] = self._shifted(u, suspects, _GRADES[-1][0], mode) == g
        hidden = not self._flat[suspects].all()
        if hidden:  # rounding that swallows the fine step would spoil the next one too
            self._grade = max(self._grade, len(_GRADES) - 2)
        return hidden

    def _shifted(self, u: Array, columns: Array, step: float, mode: int | None) -> Array:
        values, block = np.empty(len(columns)), rows_that_fit(len(u))
        for start in range(0, len(columns), block):
            chosen = columns[start : start + block]
            points = np.repeat(u[None], len(chosen), axis=0)
            points[np.arange(len(chosen)), chosen] += step
            values[start : start + block] = self.g(points, mode)
        return values

    def _coarsen(self) -> bool:
        finer, self._grade = self._grade, min(self._grade + 1, len(_GRADES) - 1)
        return self._grade > finer

    def _keep(self, point: DesignPoint | None) -> None:
        if point and point.converged:
            twins = (known for known in self.found if point.mode is None or known.mode == point.mode)
            if not any(known.alpha @ point.alpha > 0.97 and abs(known.beta - point.beta) < 0.3 for known in twins):
                self.found = sorted([*self.found, point], key=lambda known: known.beta)
        # A search that starts on a tie can end on the edge between regions, which would hide them from later starts.
        self.found = [point for point in self.found if not any(_is_within(point, known) for known in self.found)]

    def _try_other_starts(self, count: int, beta: float, turn: int = 0) -> None:
        """Each start costs one call. A search follows only from one much nearer to failure than known regions say."""
        state, dim = self.state, self.state.dim
        starts = _spread_directions(count, dim, turn).copy()
        if self.found and not turn:  # reflect them so that the first points away from the known design point
            mirror = starts[0] + self.found[0].alpha
            starts -= 2 * np.outer(starts @ mirror, mirror) / max(mirror @ mirror, 1e-300)
        distance = max(beta, 1.5) + 0.8
        starts = np.clip(starts * distance * max(1.25, 0.62 * math.sqrt(dim)), -1.25 * distance, 1.25 * distance)
        levels = self.g(starts) / state.level(self._origin_margins)[0]
        for row in np.argsort(levels).tolist():
            expected = self._level_by_planes(starts[row])
            hints = (levels[row] <= 0 and expected > 0.1) or (levels[row] < 0.25 and expected > 0.75)
            is_off_plane = levels[row] < _NEAR_FAILURE and expected - levels[row] > _OFF_PLANE and expected > 0.1
            is_worth_a_search = self._futile < _MOST_FUTILE * max(len(self.found), 1) and (
                (hints and dim < _MANY_VARIABLES)
                or ((hints or is_off_plane) and self._is_other_ground(starts[row], levels[row], expected))
            )
            if is_worth_a_search and self._follow(starts[row]):
                levels[row] = np.inf
        self.has_other_ground |= any(self._level_by_planes(start) > _CLEARLY_SAFE for start in starts[levels <= 0])
        self.found = [
            known
            for known in self.found
            if ndtr(-known.beta) > 1e-3 * ndtr(-self.found[0].beta) or known.mode is not None
        ]

    def _follow(self, start: Array) -> bool:
        """Search from `start`, and say whether that gave a new design point."""
        grade, before = self._grade, len(self.found)
        self._keep(self.descend(start, iterations=20))
        self._grade = grade  # a start that led nowhere says nothing about the output's digits
        self._futile += len(self.found) == before and len(start) >= _MANY_VARIABLES
        return len(self.found) > before

    def _level_by_planes(self, u: Array) -> float:
        """The margin, over the origin's, if the tangent planes at the known design points were all there is."""
        return float(min((1 - known.alpha @ u / max(known.beta, 0.1) for known in self.found), default=1.0))

    def _is_other_ground(self, u: Array, level: float, expected: float) -> bool:
        """A call or two here can save a search."""
        return not self.found or self._wakes_idle_variables(u, level) or self._lies_past_a_ridge(u, level, expected)

    def _wakes_idle_variables(self, u: Array, level: float) -> bool:
        """Whether variables that have no effect at any design point have one at `u`, as in the largest of several."""
        idle = np.abs([known.alpha for known in self.found]).max(axis=0) < _IDLE
        return bool(idle.any()) and self._level(np.where(idle, 0.0, u)) - level > _OFF_PLANE / 2

    def _level(self, u: Array) -> float:
        return float(self.g(u[None])[0] / self.state.level(self._origin_margins)[0])

    def _lies_past_a_ridge(self, u: Array, level: float, expected: float) -> bool:
        """Whether a kink lies between `u` and the likeliest known region.

        Halfway there, a smooth surface stands above the chord by a quarter of its drop from the plane, and a kink
        by a half.
        """
        known = max(self.found, key=lambda known: known.alpha @ u / max(known.beta, 0.1))
        return self._level((u + known.u) / 2) - level / 2 > min(_KINK * (expected - level), _HIGHEST_RIDGE)


def _is_within(point: DesignPoint, nearer: DesignPoint) -> bool:
    is_in_its_region = nearer.alpha @ point.u > nearer.beta - 0.02
    return bool(is_in_its_region and point.mode == nearer.mode and point.slope and 0 < nearer.beta < point.beta - 0.3)


@functools.lru_cache(16)
def _spread_directions(count: int, dim: int, turn: int) -> Array:
    """The same for every seed, so that every method and every repeat shares the search's calls."""
    if turn:
        directions = np.random.default_rng(turn).standard_normal((count, dim))
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)
    if dim == 1:
        return np.array([[1.0], [-1.0]])[:count]
    if dim == 2:
        angles = 2 * np.pi * np.array([k for k in range(count + 1) if 2 * k != count + 1][:count]) / (count + 1)
        return np.column_stack([np.cos(angles), np.sin(angles)])
    rng = np.random.default_rng(0)
    bases = [np.linalg.qr(rng.standard_normal((dim, min(dim, count))))[0].T for _ in range(count // dim + 1)]
    others = [sign * row for basis in bases for row in basis[1:] for sign in (1, -1)]
    return np.array([bases[0][0], *others][:count])


_INCOMPLETE = (
    "The design point of a failure mode was not found, so Pf may be too low. Check with the method 'adaptive'."
)
_TOO_MANY = (
    "The search stopped at {} design points, and there may be more, so Pf may be too low. "
    "Use the method 'adaptive' or 'subset'."
)


def describe_points(state: LimitState, points: list[DesignPoint]) -> dict[str, Any]:
    described = [point.describe(state) for point in points]
    return {**{key: described[0][key] for key in design_values.KEYS}, "design_points": described} if points else {}
