"""A proposal with a part at the likeliest point of each way to fail, on the surrogate.

Samples alone could not place it. Over time there is a way for each year, each along another variable; and a
measurement confines the points to a thin slab.
"""

import copy
import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pfail.common.types import Array
from pfail.estimators.adaptive.closest import DIFFERENCE, ROUGH, Linearised, closest
from pfail.estimators.adaptive.targets import Target
from pfail.estimators.adaptive.weighted_target import Weighted
from pfail.models.model import Model
from pfail.variables.fan import Fan, Planes
from pfail.variables.mixture import Mixture, normalised, rounded


@dataclass(frozen=True)
class LikeliestSettings:
    softness: float = 0.03  # in standard space, by which an inequality may give
    apart: float = 0.2  # between the directions of two ways to fail that each get a part; about 0.8 at a usual β
    most_parts: int = 200  # more ways than this get a fan as well
    few_checks: int = 12  # that a fitted mixture can cover
    furthest: float = 9.0  # a part beyond it serves nothing
    waking: tuple[float, ...] = (3.0, 4.0, 5.0, 6.0, 7.5)  # distances at which a load that seldom acts is looked for
    numbers_at_once: int = 2_000_000
    inflation: float = 1.3  # across a measurement's slab, since the slab bends
    even_share: float = 0.1  # for all parts alike, as a first-order probability can be far off


SETTINGS = LikeliestSettings()


class Likeliest(NamedTuple):
    parts: Mixture
    costs: Array
    """For each part, −2 log of the density and the likelihood at its centre."""
    to_failure: Array
    """For each part, the slope of the failure there, if the target has one."""
    cuts: Array
    """For each part, the number of the cut set that fails there."""

    def mixture(self, power: float) -> Mixture:
        shares = (1 - SETTINGS.even_share) * normalised(-power * self.costs / 2) + SETTINGS.even_share / len(self.costs)
        shares = rounded(shares)
        return replace(self.parts, shares=shares / shares.sum())


def likeliest(target: Target, model: Model, failures: Array | None = None) -> Likeliest | None:
    """None where samples do as well. It searches from the origin, and from any `failures`, likeliest first.

    From the origin alone, a check can end at a place that the evidence rules out.
    """
    if not (isinstance(target, Weighted) or target.state.problem.times is not None):
        return None
    rows = _Rows(target, model)
    ways, (woken, far) = rows.ways(), rows.dormant_ways()
    ways, starts = np.r_[woken, ways], np.vstack([far, np.zeros((len(ways), target.dim))])
    if failures is not None:
        fails = rows.excesses(failures)[:, ways] > 0
        is_met = fails.any(axis=0)
        ways, starts = np.r_[ways, ways[is_met]], np.vstack([starts, failures[fails.argmax(axis=0)[is_met]]])
    u, _ = closest(lambda u, own: rows.linearised(u, ways[own]), starts, ROUGH)
    u = rounded(np.clip(u, -SETTINGS.furthest, SETTINGS.furthest))
    values, slopes, errors, _ = rows.linearised(u, ways)
    misses = np.minimum(np.abs(np.where(rows.is_equal, values, np.minimum(values, 0)) / errors), 1e3)
    misses = np.where(rows.is_equal, misses, np.maximum(misses - ROUGH.distance / SETTINGS.softness, 0))
    costs = (u**2).sum(axis=1) + (misses**2).sum(axis=1)
    kept = costs <= max(SETTINGS.furthest**2, costs.min() + SETTINGS.furthest)
    kept[: len(far)] &= (u[: len(far)] * far).sum(axis=1) > 0  # the others have only led back to a known way
    times = 1 if target.state.problem.times is None else len(target.state.problem.times)
    return Likeliest(
        _parts(u[kept], (slopes / errors[..., None])[kept][:, rows.is_equal]),
        costs[kept],
        slopes[kept, -1],
        ways[kept] // times,
    )


def fan_of_ways(target: Target, model: Model) -> Fan | None:
    """Over the checks and times, where there are too many for each to have a part of its own."""
    problem = target.state.problem
    most = SETTINGS.few_checks if problem.times is None else SETTINGS.most_parts
    if len(problem.cut_sets) * (1 if problem.times is None else len(problem.times)) <= most:
        return None
    planes = _Rows(target, model).planes()
    return Fan(planes, 0.0, np.zeros(target.dim)) if len(planes.distinct(0.0)[0]) > most else None


class _Rows:
    """What must hold at a likeliest point: each item of evidence, and then failure in one of the ways."""

    def __init__(self, target: Target, model: Model) -> None:
        self._target, self._state = copy.copy(target), target.state.smoothed
        self._target.state, self._model = self._state, replace(model, variables=self._state.variables)
        self._stds = target.stds if isinstance(target, Weighted) else np.zeros(0)
        self._fails = not isinstance(target, Weighted) or target.inner is not None
        self.is_equal = np.r_[self._stds > 0, ([False] if self._fails else [])].astype(bool)

    def ways(self) -> Array:
        """The columns of `excesses` that lie in different directions, likeliest first."""
        if not self._fails:
            return np.zeros(1, dtype=int)
        excesses, slopes = self._at_the_origin, self._slopes
        sizes = np.linalg.norm(slopes, axis=1) + 1e-300
        directions, kept = slopes / sizes[:, None], list[int]()
        for way in self._open(np.argsort(-excesses[0] / sizes, kind="stable")).tolist():
            if (np.linalg.norm(directions[kept] - directions[way], axis=1) > SETTINGS.apart).all():
                kept.append(way)
        times = self._state.problem.times
        each_cut = np.array_split(np.arange(len(sizes)), len(self._state.problem.cut_sets))
        if isinstance(self._target, Weighted) and len(each_cut) <= SETTINGS.few_checks:  # each has its design values
            kept += [int(ways[-1]) for ways in each_cut]
        if times is not None:  # along one direction, the early years lie much further out than the last
            kept += self._open(np.arange(len(sizes)))[:: max(len(times) // 6, 1)].tolist()
        return np.array(list(dict.fromkeys(kept))[: SETTINGS.most_parts])

    def dormant_ways(self) -> tuple[Array, Array]:
        """Those of loads that act in some years only, and so have no slope at the origin; and a start for each."""
        axes = np.eye(self._target.dim)[self._dormant]
        axes = np.vstack([axes, -axes])
        ways, distances = np.zeros(len(axes), dtype=int), np.zeros(len(axes))
        if not len(axes):
            return ways, axes
        still_open = self._open(np.arange(len(self._slopes)))
        for distance in SETTINGS.waking:
            rows = np.flatnonzero(distances == 0)
            excesses = self.excesses(np.vstack([0 * axes[0], distance * axes[rows]]))[:, still_open]
            has_risen = excesses[1:] > excesses[0]
            ways[rows] = still_open[np.where(has_risen, excesses[1:], -np.inf).argmax(axis=1)]
            distances[rows[has_risen.any(axis=1)]] = distance
        rows = np.flatnonzero(distances)
        return ways[rows], distances[rows, None] * axes[rows]

    @functools.cached_property
    def _dormant(self) -> Array:
        """The columns of such loads, which have no slope in the evidence either."""
        space, is_yearly = self._state.space, np.zeros(self._state.dim, dtype=bool)
        for name, distribution in space.random.items():
            is_yearly[space.columns[name]] = distribution.is_sized_by_time
        if not (self._fails and is_yearly.any()):
            return np.zeros(0, dtype=int)
        is_flat = ~self._slopes.any(axis=0)
        if isinstance(self._target, Weighted):
            u = DIFFERENCE * np.eye(self._state.dim + 1, self._state.dim, -1)
            margins = self._target.margins(u, self._model(u))[0]
            is_flat &= (margins[1:] == margins[0]).all(axis=1)
        return np.flatnonzero(is_yearly & is_flat)

    def planes(self) -> Planes:
        """Each way's excess, as a distance. It is taken on two sides of the origin, for an absolute value's sake."""
        dim = self._target.dim
        base, steps = np.random.default_rng(0).standard_normal(dim), DIFFERENCE * np.eye(dim + 1, dim, -1)
        offsets, directions = [], []
        for point in (base, -base):
            excesses = self.excesses(np.pad(point + steps, ((0, 0), (0, self._state.dim - dim))))
            excesses = excesses[:, self._open(np.arange(excesses.shape[1]))]
            slopes = (excesses[1:] - excesses[0]).T / DIFFERENCE
            sizes = np.linalg.norm(slopes, axis=1) + 1e-100
            offsets.append((excesses[0] - slopes @ point) / sizes)
            directions.append(slopes / sizes[:, None])
        return Planes(np.concatenate(offsets), np.ones(2 * len(sizes)), np.vstack(directions).astype(np.float32))

    def linearised(self, u: Array, ways: Array) -> Linearised:
        dim, times, columns = u.shape[1], self._state.problem.times, self._columns_of(ways, u)
        size = max(
            SETTINGS.numbers_at_once // ((columns.shape[1] + 1) * (dim + (1 if times is None else len(times)))), 1
        )
        blocks = (slice(start, start + size) for start in range(0, len(u), size))
        each = (self._around(u[rows], ways[rows], columns[rows]) for rows in blocks)
        values, fit_stds = map(np.concatenate, zip(*each, strict=True))
        slopes = np.zeros((len(u), values.shape[2], dim))
        rises = (values[:, 1:] - values[:, :1]).swapaxes(1, 2)
        np.put_along_axis(slopes, columns[:, None], rises / DIFFERENCE, axis=2)
        errors = SETTINGS.softness * np.linalg.norm(slopes, axis=2) + 1e-150
        errors[:, self.is_equal] = np.hypot(self._stds, fit_stds)[:, self._stds > 0]
        return Linearised(values[:, 0], slopes, errors, self.is_equal)

    def _columns_of(self, ways: Array, u: Array) -> Array:
        """For each way, the columns that it can depend on. One year's failure does not on another year's load."""
        state = self._state
        matters = np.ones((len(ways), self._target.dim), dtype=bool)
        evidence = state.problem.evidence if isinstance(self._target, Weighted) else None
        for name, distribution in state.space.random.items():
            is_plain = not (distribution.is_block or distribution.has_steps)
            is_yearly = distribution.is_sized_by_time and is_plain and self._fails
            if is_yearly and not (evidence and (evidence.hidden or name in evidence.names)):
                matters[:, state.space.columns[name]] = self._slopes[ways, state.space.columns[name]] != 0
        matters[:, self._dormant] = u[:, self._dormant] != 0
        return np.argsort(~matters, axis=1, kind="stable")[:, : matters.sum(axis=1).max()]

    @functools.cached_property
    def _slopes(self) -> Array:
        """Of each way's excess at the origin, over one difference."""
        return (self._at_the_origin[1:] - self._at_the_origin[0]).T

    @functools.cached_property
    def _at_the_origin(self) -> Array:
        return self.excesses(DIFFERENCE * np.eye(self._state.dim + 1, self._state.dim, -1))

    def _around(self, u: Array, ways: Array, columns: Array) -> tuple[Array, Array]:
        each = columns.shape[1] + 1
        points = np.repeat(u[:, None], each, axis=1)
        points[np.arange(len(u))[:, None], np.arange(1, each), columns] += DIFFERENCE
        points = points.reshape(-1, u.shape[1])
        values = fit_stds = np.zeros((len(points), 0))
        if isinstance(self._target, Weighted):
            values, fit_stds = self._target.margins(points, self._model(points))
        if self._fails:
            values = np.column_stack([values, self.excesses(points)[np.arange(len(points)), ways.repeat(each)]])
        return np.clip(values, -1e60, 1e60).reshape(len(u), each, -1), fit_stds[::each]

    def _open(self, ways: Array) -> Array:
        """Not those in years that the structure is known to have survived."""
        problem = self._state.problem
        until = problem.evidence.survived if isinstance(self._target, Weighted) and problem.evidence else None
        if until is None or problem.times is None:
            return ways
        return ways[problem.times[ways % len(problem.times)] > until]

    def excesses(self, u: Array) -> Array:
        """A column for each cut set, and each time if there are any. It is positive where that fails."""
        state, cuts = self._state, self._state.problem.cut_sets
        if state.problem.times is None:
            excesses = -state.margin(state.capacity(u), self._model.response(u))
            return np.nan_to_num(np.column_stack([excesses[:, cut].min(axis=1) for cut in cuts]), posinf=1e60)
        each = [band.middle for band in self._model.over_time(u, len(state.problem.times), is_exact=True)]
        so_far = [
            np.min([np.maximum.accumulate(each[k], 1) for k in cut], 0) if cut[1:] else each[cut[0]] for cut in cuts
        ]
        return np.nan_to_num(np.hstack(so_far), posinf=1e60, neginf=-1e60)


def _parts(centres: Array, measured: Array) -> Mixture:
    """`measured` has each measurement's slope over its error, across which a part is narrow."""
    if not measured.shape[1]:
        return Mixture.at(centres)
    _, sizes, axes = np.linalg.svd(measured, full_matrices=False)
    stretches = rounded(np.minimum(SETTINGS.inflation / np.hypot(1, sizes), 1))
    return Mixture(
        np.full(len(centres), 1 / len(centres)), centres, np.ones(len(centres)), axes.swapaxes(1, 2), stretches
    )
