"""A standard Gaussian field on some points, as its leading Karhunen-Loève terms and all the rest."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from pfail.common.types import Array

KERNELS: dict[str, Callable[[Array], Array]] = {
    "exponential": lambda d: np.exp(-d),
    "gaussian": lambda d: np.exp(-(d**2)),
    "squared-exponential": lambda d: np.exp(-(d**2) / 2),
    "matern32": lambda d: (1 + math.sqrt(3) * d) * np.exp(-math.sqrt(3) * d),
    "matern52": lambda d: (1 + math.sqrt(5) * d + 5 * d**2 / 3) * np.exp(-math.sqrt(5) * d),
}
"""Of the distance over the correlation length."""


@dataclass(frozen=True)
class ExpansionSettings:
    dense: int = 2000  # points, whose whole matrix is decomposed in a second or two
    exact: int = 6000  # points, whose Cholesky factor takes a few seconds and 300 MB
    patches: tuple[float, ...] = (10.0, 0.3, 0.3, 0.1, 0.1, 0.03)  # of its size, over which a larger field is tested
    tested_points: int = 100  # in each
    left_out: float = 1e-7  # of the variance: what rounding leaves of a smooth field
    low_rank: int = 300  # columns, with which a smooth field on more points may still be exact
    trial_rank: tuple[int, float] = (60, 0.5)  # a rank, and the variance left there, from which that is given up
    neighbours: int = 60  # that each point is drawn given; with half as many, a mean's variance is 2% off, and Pf 12%
    levels: int = 40
    refinement: float = 1.4  # of the cells, from one level to the next
    growth: float = 1.25  # of the points, between two trees in which those neighbours are looked for
    nugget: float = 1e-8
    chunk: int = 100  # points whose small systems are solved at once, within the cache
    iterations: int = 5  # towards the leading terms; the field is exact however rough they are
    least_anchor: float = 1e-3  # of the standard deviation; so little needs no term
    spare_terms: int = 8


SETTINGS = ExpansionSettings()


@dataclass(frozen=True)
class Expansion:
    """The field is `leading` @ a + `rest`(b), for independent standard normals a and b. `projector` gives a back."""

    leading: Array
    projector: Array
    rest_width: int
    rest: Callable[[Array], Array]
    rest_at: Callable[[list[int]], Array]
    """For some points, a row of what each of b adds there."""
    variance_error: float = 0.0

    def anchored(self, points: list[int]) -> "Expansion":
        """With further leading terms that hold all of the field at these points."""
        if not (points and self.rest_width):
            return self
        turn, sizes, directions = np.linalg.svd(self.rest_at(points), full_matrices=False)
        turn, sizes, directions = (x[..., sizes > SETTINGS.least_anchor] for x in (turn, sizes, directions.T))
        left = -self.projector @ self.leading[points].T
        left[points, np.arange(len(points))] += 1
        return replace(
            self,
            leading=np.hstack([self.leading, self.rest(directions.T).T]),
            projector=np.hstack([self.projector, left @ turn / sizes]),
            rest=lambda b: self.rest(b - b @ directions @ directions.T),
        )


def expand(points: Array, kernel: str, terms: Callable[[Array], int], most: int) -> Expansion:
    """`points` are in correlation lengths. `terms` picks a count from the first `most` shares of the variance."""
    correlation = KERNELS[kernel]
    if len(points) <= SETTINGS.dense:
        variances, shapes = np.linalg.eigh(correlation(scipy.spatial.distance.cdist(points, points)))
        return _from_shapes(variances[::-1], shapes[:, ::-1], terms, most)
    factor = _low_rank(points, correlation)
    if factor is not None:
        variances, turn = np.linalg.eigh(factor @ factor.T)
        shapes = factor.T @ (turn[:, ::-1] / np.sqrt(np.maximum(variances[::-1], 1e-300)))
        return _from_shapes(variances[::-1], shapes, terms, most)
    if len(points) <= SETTINGS.exact:
        return _from_factor(_cholesky(points, correlation), terms, most)
    sparse = _vecchia(points, correlation)
    return replace(_from_factor(sparse, terms, most), variance_error=_variance_error(sparse, points, correlation))


def _from_shapes(variances: Array, shapes: Array, terms: Callable[[Array], int], most: int) -> Expansion:
    shares = np.maximum(variances, 0) / len(shapes)
    rank = max(int((np.cumsum(shares[::-1]) > SETTINGS.left_out).sum()), 1)
    shapes = _upright(shapes[:, :rank])
    count, sizes = min(terms(shares[:most]), rank), np.sqrt(variances[:rank])
    scaled = shapes * sizes
    return Expansion(
        scaled[:, :count],
        shapes[:, :count] / sizes[:count],
        rank - count,
        lambda b: b @ scaled[:, count:].T,
        lambda points: scaled[points, count:],
    )


def _upright(shapes: Array) -> Array:
    """With signs that do not hang on the last bits."""
    return shapes * np.where(np.linspace(1, 2, len(shapes)) ** 8 @ shapes < 0, -1, 1)


def _low_rank(points: Array, correlation: Callable[[Array], Array]) -> Array | None:
    """The rows of a pivoted Cholesky factor, if a few of them hold the whole field."""
    factor, left = np.zeros((SETTINGS.low_rank, len(points))), np.ones(len(points))
    for rank in range(SETTINGS.low_rank):
        pivot = int(left.argmax())
        if left[pivot] < 100 * SETTINGS.left_out:
            return factor[:rank]
        if rank == SETTINGS.trial_rank[0] and left[pivot] > SETTINGS.trial_rank[1]:
            break
        column = correlation(np.linalg.norm(points - points[pivot], axis=1)) - factor[:rank, pivot] @ factor[:rank]
        factor[rank] = column / math.sqrt(left[pivot])
        left -= factor[rank] ** 2
    return None


class _Factor(NamedTuple):
    """A matrix F that makes the field of independent standard normals, by what it does to columns."""

    size: int
    times: Callable[[Array], Array]
    transposed: Callable[[Array], Array]
    inverse_transposed: Callable[[Array], Array]


def _cholesky(points: Array, correlation: Callable[[Array], Array]) -> _Factor:
    matrix = np.empty((len(points), len(points)))
    for start in range(0, len(points), SETTINGS.chunk):
        matrix[start : start + SETTINGS.chunk] = correlation(
            scipy.spatial.distance.cdist(points[start : start + SETTINGS.chunk], points)
        )
    matrix[np.diag_indices(len(points))] += SETTINGS.nugget
    lower = scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    return _Factor(
        len(points),
        lambda b: lower @ b,
        lambda x: lower.T @ x,
        lambda b: scipy.linalg.solve_triangular(lower, b, "T", lower=True),
    )


def _vecchia(points: Array, correlation: Callable[[Array], Array]) -> _Factor:
    """Vecchia's (1988): from coarse to fine, each point is drawn given its nearest ones before it."""
    order = _coarse_to_fine(points, np.random.default_rng(0))
    back, whitener = np.argsort(order), _whitener(points[order], correlation)
    solver = scipy.sparse.linalg.splu(whitener, permc_spec="NATURAL", diag_pivot_thresh=0.0)
    return _Factor(
        len(points),
        lambda b: solver.solve(b)[back],
        lambda x: solver.solve(x[order], "T"),
        lambda b: (whitener.T @ b)[back],
    )


def _from_factor(factor: _Factor, terms: Callable[[Array], int], most: int) -> Expansion:
    basis = np.random.default_rng(0).standard_normal((factor.size, most + SETTINGS.spare_terms))
    for _ in range(SETTINGS.iterations):
        basis = np.linalg.qr(factor.transposed(factor.times(basis)))[0]
    shapes = factor.times(basis)
    variances, turn = np.linalg.eigh(shapes.T @ shapes)
    count = terms(variances[::-1][:most] / factor.size)
    basis = _upright(basis @ turn[:, ::-1][:, :count])

    def rest(b: Array) -> Array:
        return factor.times(b.T - basis @ (basis.T @ b.T)).T

    def rest_at(rows: list[int]) -> Array:
        picked = np.zeros((factor.size, len(rows)))
        picked[rows, np.arange(len(rows))] = 1
        whole = factor.transposed(picked).T
        return whole - whole @ basis @ basis.T

    return Expansion(factor.times(basis), factor.inverse_transposed(basis), factor.size, rest, rest_at)


def _variance_error(factor: _Factor, points: Array, correlation: Callable[[Array], Array]) -> float:
    """The largest among means over patches of several sizes. Each is told by its covariance with some of its points."""
    rng, extent, errors = np.random.default_rng(0), np.linalg.norm(np.ptp(points, axis=0)), []
    for size in SETTINGS.patches:
        weights = np.exp(-((points - rng.choice(points)) ** 2).sum(axis=1) / (size * extent) ** 2)
        rows = rng.choice(len(points), SETTINGS.tested_points, p=weights / weights.sum())
        exact = sum(correlation(scipy.spatial.distance.cdist(points[[row]], points)[0]) @ weights for row in rows)
        errors.append(abs(factor.times(factor.transposed(weights[:, None]))[rows].sum() / exact - 1))
    return float(max(errors))


def _coarse_to_fine(points: Array, rng: np.random.Generator) -> Array:
    """An order whose every start is spread evenly: one point to a cell, in ever smaller cells."""
    order, placed, size = rng.permutation(len(points)), 0, float(np.ptp(points, axis=0).max()) or 1.0
    for _ in range(SETTINGS.levels):
        size /= SETTINGS.refinement
        firsts = np.unique(np.floor(points[order] / size), axis=0, return_index=True)[1]
        is_new = np.isin(np.arange(len(order)), firsts)[placed:]
        order[placed:] = order[placed:][np.argsort(~is_new, kind="stable")]
        placed = placed + int(is_new.sum())
        if placed > len(points) / 2:
            break
    return order


def _whitener(points: Array, correlation: Callable[[Array], Array]) -> Any:
    """The sparse lower triangle that turns the field into independent standard normals."""
    near, count = _earlier_neighbours(points), SETTINGS.neighbours
    values = np.zeros((len(points), count + 1))
    for start in range(0, len(points), SETTINGS.chunk):
        rows = slice(start, start + SETTINGS.chunk)
        offsets, is_there = points[near[rows]] - points[rows, None], near[rows] >= 0
        gaps = np.sqrt(sum((axis[:, :, None] - axis[:, None]) ** 2 for axis in np.moveaxis(offsets, 2, 0)))
        among = np.where(is_there[:, :, None] & is_there[:, None] & ~np.eye(count, dtype=bool), correlation(gaps), 0)
        towards = np.where(is_there, correlation(np.linalg.norm(offsets, axis=2)), 0)
        weights = np.linalg.solve(among + (1 + SETTINGS.nugget) * np.eye(count), towards[..., None])[..., 0]
        spread = np.sqrt(np.maximum(1 + SETTINGS.nugget - (weights * towards).sum(axis=1), SETTINGS.nugget))
        values[rows] = np.column_stack([-weights, np.ones(len(weights))]) / spread[:, None]
    columns = np.column_stack([near, np.arange(len(points))])
    own = np.nonzero(columns >= 0)
    return scipy.sparse.csc_matrix((values[own], (own[0], columns[own])), shape=(len(points),) * 2)


def _earlier_neighbours(points: Array) -> Array:
    """By row, nearest first; −1 where there are too few."""
    near, start, count = np.full((len(points), SETTINGS.neighbours), -1), 0, SETTINGS.neighbours
    while start < len(points):
        end = min(max(int(SETTINGS.growth * start), 2 * count), len(points))
        found = scipy.spatial.KDTree(points[:end]).query(points[start:end], 2 * count)[1]
        is_earlier = found < np.arange(start, end)[:, None]
        first = np.argsort(~is_earlier, axis=1, kind="stable")[:, :count]
        near[start:end], start = np.take_along_axis(np.where(is_earlier, found, -1), first, axis=1), end
    return near
