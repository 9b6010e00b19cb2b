"""Line sampling (Koutsourelakis et al. 2004, as in Zio and Pedroni)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pfail.common.errors import one_of
from pfail.common.types import Array
from pfail.core.estimator import Estimate, Estimator
from pfail.estimators.average import Average
from pfail.estimators.batches import next_batch
from pfail.estimators.chains import Mover, Population
from pfail.estimators.crossings import CHECK, SCAN, TRUST, Lines
from pfail.estimators.design_point import DEFAULT_STARTS, DesignPoint, Search, describe_points
from pfail.problem.limit_state import LimitState

_ROOT_ERROR = 1e-3  # what finding the crossings can leave in Pf, however many lines there are
_CHAINS = 20
_FIRST, _ENOUGH, _FLAT_LINES = 10, 60, 200
_CHECK_IT = "so the lines may miss some of it. Check with the method 'adaptive'."
_NO_DIRECTION = f"No direction towards failure was found, {_CHECK_IT}"
_TWO_SIDED = f"Failure lies on both sides of the median, {_CHECK_IT}"


@dataclass(frozen=True, kw_only=True)
class LineSampling(Estimator):
    """`n` lines along a `direction`: that of each "design-point", the "gradient" at the median, or a "chain".

    The last is the centre of mass of `chain_length` states of Markov chains in the failure region.
    """

    name: ClassVar[str] = "line"
    needs_slopes: ClassVar[bool] = True
    cap: ClassVar[int] = 1_000_000
    n: int | None = None
    direction: str = "design-point"
    chain_length: int = 2000
    starts: int = DEFAULT_STARTS

    def __post_init__(self) -> None:
        self._whole("n", 2)
        self._whole("chain_length", _CHAINS, 10**6)
        self._whole("starts", most=1000)
        one_of("direction", self.direction, ("design-point", "gradient", "chain"))

    def estimates(self, state: LimitState, rng: np.random.Generator) -> Iterator[Estimate]:
        search = Search(state, slack=10)
        found = self._directions(search, rng)
        points = found or [_best_guess(search)]
        details = describe_points(state, (found if self.direction == "design-point" else []))
        # Failure behind the origin that no other direction covers would escape lines that only look ahead.
        behind = -points[0].alpha * math.hypot(max(points[0].beta, 0), 2)
        two_sided = len(points) == 1 and not search.origin_fails and bool(search.g(behind[None])[0] <= 0)
        doubts = {
            _NO_DIRECTION: not found and search.has_seen_safety,
            _TWO_SIDED: two_sided,
        }
        warnings = search.doubts() + [warning for warning, applies in doubts.items() if applies]
        care, average, turning = SCAN if two_sided or self.direction == "gradient" else CHECK, Average(state.modes), 0
        while size := self._batch(state, average.n, len(points)):
            if care != SCAN and state.counts_failed_calls:  # lines that were trusted did not look for failed calls
                care, average, turning = SCAN, Average(state.modes), 0
                continue
            causes, turned = _along(state, rng.standard_normal((size, state.dim)), points, care)
            if care != SCAN and state.counts_failed_calls:
                continue
            average.add(size, np.log(causes[:, 0]), causes / causes[:, :1])
            turning += turned
            if two_sided or state.counts_failed_calls or turning > 0.02 * average.n:
                care = SCAN
            else:
                care = CHECK if turning or state.modes > 1 or average.n < _FIRST else TRUST
            estimate = _with_line_errors(
                average.estimate(8, math.inf if self.n else 100, warnings, details), state, average.n
            )
            yield estimate
            if estimate.stalled:
                return

    def _batch(self, state: LimitState, done: int, directions: int) -> int:
        """The first lines are few, since they show what care is needed. A batch must fit the budget whole."""
        size = next_batch(state, done, self.n, first=_FIRST, growth=0.1)
        size, calls = size if done else min(size, max(_FIRST, state.calls.width)), 4 * directions
        return size and max(state.calls.affordable(calls * size) // calls, 1)

    def _directions(self, search: Search, rng: np.random.Generator) -> list[DesignPoint]:
        state, origin = search.state, np.zeros(search.state.dim)
        if self.direction == "design-point":
            points = search.run(self.starts)
            return [
                point for j, point in enumerate(points) if all(point.alpha @ other.alpha < 0.97 for other in points[:j])
            ]
        if self.direction == "gradient":
            point = search.descend(origin, iterations=1)
            return [point] if point and abs(point.beta) < 20 else []
        for spread in (1, 2, 3, 4):
            if search.nearest_failure is None:
                search.g(spread * rng.standard_normal((25 * spread, state.dim)))
        if search.nearest_failure is None:
            return []
        seeds = Population.at(state, search.nearest_failure[None])[np.zeros(_CHAINS, dtype=int)]
        inside, _ = Mover(state, "conditional", None, rng).run(
            seeds, self.chain_length, lambda g: np.where(g <= 0, 0.0, -np.inf), 1
        )
        settled = inside.u[self.chain_length // 4 :]
        centre = (settled / np.linalg.norm(settled, axis=1, keepdims=True)).mean(axis=0)
        alpha = _sharpened(centre / np.linalg.norm(centre), inside)
        beta = float(np.quantile(settled @ alpha, 0.1))
        ends = search.g(np.outer([beta, beta + 0.5], alpha))
        return [DesignPoint(beta * alpha, alpha, float(np.nan_to_num(2 * (ends[0] - ends[1]))), True)]


def _sharpened(centre: Array, inside: Population) -> Array:
    """The centre of mass lies along the surface's mean normal. Where a plane fits g, that gives it with less noise."""
    if not np.isfinite(inside.g).all():
        return centre
    u, g = inside.u - inside.u.mean(axis=0), inside.g - inside.g.mean()
    slope = np.linalg.lstsq(u, g, rcond=None)[0]
    is_flat = len(np.unique(g)) > 3 * len(centre) and (g - u @ slope).var() < 0.1 * g.var() and slope @ centre < 0
    return -slope / np.linalg.norm(slope) if is_flat else centre


def _best_guess(search: Search) -> DesignPoint:
    """Towards any failure seen. Its slope of 0 has every line scanned."""
    u = search.nearest_failure
    if u is None or not u.any():
        u = 3 * (search.latest.alpha if search.latest else np.eye(1, search.state.dim)[0])
    return DesignPoint(u, u / np.linalg.norm(u), 0.0, False)


def _along(state: LimitState, u: Array, points: list[DesignPoint], care: int) -> tuple[Array, int]:
    """The probabilities by cause of the lines through `u` that meet failure, and how many lines turn back.

    Each direction answers for the cone of points that lie further along it than along any other.
    """
    normals, causes, turning = np.array([point.alpha for point in points]), np.zeros((len(u), 2 + state.modes)), 0
    for j, point in enumerate(points):
        feet, others = u - np.outer(u @ point.alpha, point.alpha), np.delete(normals, j, axis=0)
        first = (feet @ others.T / (1 - others @ point.alpha)).max(axis=1, initial=-np.inf)
        slope = point.slope if point.mode is None else point.slope / state.mode_scales[point.mode]
        own, turned = Lines(state, feet, point.alpha, first, point.beta, slope).probabilities(care)
        causes, turning = causes + own, turning + turned
    return causes[causes[:, 0] > 0], turning


def _with_line_errors(estimate: Estimate, state: LimitState, lines: int) -> Estimate:
    assert estimate.ci is not None
    # Lines that are all alike show no scatter, which says nothing of the rare line that differs.
    is_flat = state.dim > 1 and (estimate.cov or 0) < 1e-4 and lines < _FLAT_LINES
    # A few lines can all miss the skewed tail of their scatter, unless there is hardly any.
    is_early = lines < _ENOUGH and (estimate.cov or 0) * math.sqrt(lines) > 0.11
    ci = estimate.ci[0] * (1 - _ROOT_ERROR), min(estimate.ci[1] * (1 + _ROOT_ERROR), 1.0)
    return replace(estimate, ci=ci, ready=estimate.ready and not (is_flat or is_early))
