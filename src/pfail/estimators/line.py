"""Line sampling (Koutsourelakis et al. 2004, as in Zio and Pedroni)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pfail.core.errors import one_of
from pfail.core.estimator import Estimate, Estimator
from pfail.core.limit_state import LimitState
from pfail.core.types import Array
from pfail.estimators.average import Average
from pfail.estimators.batches import next_batch
from pfail.estimators.chains import Mover, Population
from pfail.estimators.crossings import CHECK, SCAN, TRUST, Lines
from pfail.estimators.design_point import DEFAULT_STARTS, INCOMPLETE, DesignPoint, Search, describe_points

_ROOT_ERROR = 1e-3  # what finding the crossings can leave in Pf, however many lines there are
_CHAINS = 20
_FLAT_LINES = 200


@dataclass(frozen=True, kw_only=True)
class LineSampling(Estimator):
    """`n` lines along a `direction`: that of each "design-point", the "gradient" at the median, or a "chain".

    The last is the centre of mass of `chain_length` states of Markov chains in the failure region.
    """

    name: ClassVar[str] = "line"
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
        points = self._directions(search := Search(state, slack=10), rng)
        warnings = [INCOMPLETE] * (not search.is_complete)
        details = describe_points(state, points) if self.direction == "design-point" else {}
        if not points:
            points = [_best_guess(search)]
            warnings += [
                "No direction towards failure was found, so the lines may miss some of it. "
                "Check with the method 'adaptive'."
            ] * search.has_seen_safety
        normals = np.array([point.alpha for point in points])
        # Failure behind the origin that no other direction covers would escape lines that only look ahead.
        behind = -normals[:1] * math.hypot(max(points[0].beta, 0), 2)
        two_sided = len(points) == 1 and not search.origin_fails and bool(search.g(behind)[0] <= 0)
        care, average, turning = SCAN if two_sided or self.direction == "gradient" else CHECK, Average(state.modes), 0
        if two_sided:
            warnings.append(
                "Failure lies on both sides of the median, and one direction may miss some of it. "
                "Check with the method 'adaptive'."
            )
        while size := next_batch(state, average.n, self.n, first=10, growth=0.1):
            size = (
                size if average.n else min(size, max(10, state.calls.width))
            )  # the first lines show what care is needed
            size = max(min(size, state.calls.affordable(4 * size * len(points)) // (4 * len(points))), 1)
            u = rng.standard_normal((size, state.dim))
            each, tangled = zip(
                *(_lines(state, u, normals, j, point).probabilities(care) for j, point in enumerate(points)),
                strict=True,
            )
            causes, turning = np.sum(each, axis=0), turning + sum(tangled)
            care = (
                SCAN
                if two_sided or turning > 0.02 * (average.n + size)
                else CHECK
                if turning or state.modes > 1 or average.n + size < 10
                else TRUST
            )
            causes = causes[causes[:, 0] > 0]
            average.add(size, np.log(causes[:, 0]), causes / causes[:, :1])
            estimate = average.estimate(8, math.inf if self.n else 100, warnings, details)
            # Lines that are all alike show no scatter, which says nothing of the rare line that differs.
            is_flat = state.dim > 1 and (estimate.cov or 0) < 1e-4 and average.n < _FLAT_LINES
            estimate = replace(estimate, ready=estimate.ready and not is_flat)
            assert estimate.ci is not None
            yield replace(
                estimate, ci=(estimate.ci[0] * (1 - _ROOT_ERROR), min(estimate.ci[1] * (1 + _ROOT_ERROR), 1.0))
            )
            if estimate.stalled:
                return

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
        alpha = centre / np.linalg.norm(centre)
        beta = float(np.quantile(settled @ alpha, 0.1))
        ends = search.g(np.outer([beta, beta + 0.5], alpha))
        return [DesignPoint(beta * alpha, alpha, float(np.nan_to_num(2 * (ends[0] - ends[1]))), True)]


def _best_guess(search: Search) -> DesignPoint:
    """Towards any failure seen. Its slope of 0 has every line scanned."""
    u = search.nearest_failure
    if u is None or not u.any():
        u = 3 * (search.latest.alpha if search.latest else np.eye(1, search.state.dim)[0])
    return DesignPoint(u, u / np.linalg.norm(u), 0.0, False)


def _lines(state: LimitState, u: Array, normals: Array, j: int, point: DesignPoint) -> Lines:
    """Direction j answers for the cone of points that lie further along it than along any other."""
    feet, others = u - np.outer(u @ point.alpha, point.alpha), np.delete(normals, j, axis=0)
    first = (feet @ others.T / (1 - others @ point.alpha)).max(axis=1, initial=-np.inf)
    slope = point.slope if point.mode is None else point.slope / state.mode_scales[point.mode]
    return Lines(state, feet, point.alpha, first, point.beta, slope)
