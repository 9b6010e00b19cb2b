"""Screens every place of a field with one rough fit, and finds those that can govern its peak.

A few of them lead: kernels are fitted to these. All the others that can govern ride on the leaders' kernels.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pfail.common.formula import read
from pfail.common.types import Array, Arrays
from pfail.models.covariance import Terms
from pfail.models.field.ascent import joined, tangents
from pfail.models.field.bands import columns_of
from pfail.models.field.layout import Reduction
from pfail.models.field.records import Table
from pfail.models.gp import GaussianProcess
from pfail.variables.fan import Fan, Planes


@dataclass(frozen=True)
class PlaceSettings:
    few: int = 32  # places; so few all lead
    most_leaders: int = 96  # that follow a peak as it wanders
    rivals: int = 32  # lead for what they could reach in directions where no call has failed
    same_direction: float = 0.95  # the cosine within which two places fail together
    level: float = 0.1  # the quantile of the peak, over points near failure, under which a place cannot matter
    shortfall: float = 0.002  # of the peak's spread, on average, that the leaders aim for
    headroom: float = 2.0  # times a place's cross-validated error, which it may yet turn out higher by
    rival_weight: float = 0.03  # beside the share of points that a place governs
    least_weight: float = 1e-3
    lost_share: float = 0.003  # of Pf, that may lie at the places that are left out
    lowest_level_share: float = 0.2  # of the failures, for which the lowest level stands
    trials: tuple[int, ...] = (384, 768, 1536, 3072)  # failures on which that is measured, until it holds
    numbers_at_once: int = 2_000_000  # bounds the memory


SETTINGS = PlaceSettings()


class Places(NamedTuple):
    indices: Array
    """The leaders, and then the riders."""
    weights: Array
    """How much each matters; about its share of the failures. It is 0 for a rider."""
    fan: Fan | None = None
    """A first guess at where the peak gets too high."""


class Region(NamedTuple):
    """Where failure is thought to lie."""

    u: Array
    """Some points there."""
    reach: float
    """The distance within which it can matter."""


class _Seen(NamedTuple):
    """What the rough fit says of all places."""

    peaks: Array
    """For each row."""
    governing: Array
    """For each row."""
    could_reach: Array
    """For each place, its highest value as far out as matters."""
    errors: Array
    """For each place, the mean size of its cross-validated misses."""
    planes: Planes
    owners: Array
    """For each plane, its place."""


class Screen:
    """Its rows are the calls; each call as the others predict it; points near failure; the origin; and two points
    on each axis, at the region's reach.

    `gp` has the calls' features, `ahead` are those of the rest, and `variables` have a value for each row.
    """

    def __init__(self, gp: GaussianProcess, ahead: Array, region: Region, variables: Arrays) -> None:
        x, inverse = gp.x_, gp.whitener_.T @ gp.whitener_
        left_out = np.eye(len(x)) - inverse / inverse.diagonal()[:, None]
        self._smoother = np.vstack([left_out, gp.posterior(Terms(ahead), gp.whitener_)[0]]).astype(np.float32)
        self._calls, self._near, self._reach, self.variables = len(x), len(region.u), region.reach, dict(variables)
        self._rows, self._origin = len(x) + len(self._smoother), 2 * len(x) + self._near

    def places(self, name: str, reduction: Reduction, table: Table, learnt: list[str]) -> Places:
        """Those of a reduction, which later ones can then read by its `name`."""
        fixed = (read(self.variables, own).shape[1] for own in reduction.inner.names if own not in learnt)
        length = max([1, *map(table.length, learnt), *fixed])
        if length == 1 or not (learnt and reduction.operation.is_peak):
            inner = reduction.sign * _usage(reduction, self._inputs(reduction, table, learnt, np.arange(length)))
            self.variables[name] = reduction.operation.function(np.broadcast_to(inner, (self._rows, inner.shape[1])))
            return Places(np.arange(length), np.full(length, 1 / length))
        seen = self._seen(reduction, table, learnt, length)
        self.variables[name] = reduction.sign * seen.peaks
        near = 2 * self._calls + np.arange(self._near)
        at_calls = seen.peaks[: self._calls]
        level = float(np.quantile(seen.peaks[near], SETTINGS.level) if self._near else np.median(at_calls))
        rows = np.r_[np.flatnonzero(at_calls >= level), near]

        rivals = np.r_[_rivals(seen, level), seen.could_reach.argmax()]
        governing = np.unique(np.r_[seen.governing[rows], rivals])
        leaders = governing if length > SETTINGS.few else np.arange(length)
        excess = np.maximum(_usage(reduction, self._inputs(reduction, table, learnt, leaders))[rows] - level, 0)
        if length > SETTINGS.few:
            chosen = _cover(excess, np.isin(leaders, rivals), float(at_calls.std()))
            leaders, excess = leaders[chosen], excess[:, chosen]
        weights = np.bincount(excess.argmax(axis=1), excess.any(axis=1), len(leaders)) / max(len(rows), 1)
        weights += np.where(seen.could_reach[leaders] >= level, SETTINGS.rival_weight, SETTINGS.least_weight)

        kept = self._enough(seen, leaders, level)
        riders = np.setdiff1d(kept, leaders)
        planes = seen.planes[np.isin(seen.owners, kept)]
        fan = Fan(planes, level, np.zeros(planes.directions.shape[1]))
        return Places(np.r_[leaders, riders], np.r_[weights, np.zeros(len(riders))], fan)

    def _inputs(self, reduction: Reduction, table: Table, learnt: list[str], places: Array | slice) -> Arrays:
        values = restricted(self.variables, reduction, places)
        for name in learnt:
            true = table.at(name, places)
            centre = true.mean(axis=0)
            values[name] = np.vstack([true, centre + self._smoother @ (true - centre).astype(np.float32)])
        return values

    def _seen(self, reduction: Reduction, table: Table, learnt: list[str], length: int) -> _Seen:
        size = max(SETTINGS.numbers_at_once // (self._rows * len(learnt)), 1)
        peaks, governing = np.full(self._rows, -np.inf), np.zeros(self._rows, dtype=int)
        by_place, planes, owners = [], [], []
        for start in range(0, length, size):
            inputs = self._inputs(reduction, table, learnt, slice(start, start + size))
            usage = _usage(reduction, inputs)
            highest = usage.max(axis=1)
            governing = np.where(highest > peaks, start + usage.argmax(axis=1), governing)
            peaks = np.maximum(peaks, highest)

            on_axes = {name: rows[self._origin :] for name, rows in inputs.items()}
            own, places = tangents(partial(_usage, reduction), on_axes, self._reach)
            true, left_out = usage[: self._calls], usage[self._calls : 2 * self._calls]
            reached = true.max(axis=0)
            np.maximum.at(reached, places, own.offsets + self._reach * own.slopes)
            errors = np.abs(true - left_out).mean(axis=0)
            by_place.append([reached + SETTINGS.headroom * errors, errors])
            planes.append(own)
            owners.append(start + places)
        could_reach, errors = np.hstack(by_place)
        return _Seen(peaks, governing, could_reach, errors, joined(planes), np.concatenate(owners))

    def _enough(self, seen: _Seen, leaders: Array, lowest: float) -> Array:
        """Places whose peak is that of the whole field, on failures that are drawn at all places alike."""
        if len(leaders) == len(seen.could_reach):
            return leaders
        # With a random capacity, the peak can fail at any of these.
        levels = np.linspace(lowest, max(lowest, float(seen.could_reach.max())), 3).tolist()
        headrooms = SETTINGS.headroom * seen.errors[seen.owners]
        matter = np.isin(seen.owners, leaders)
        for level, share in zip(levels, (SETTINGS.lowest_level_share, 1, 1), strict=True):
            matter |= seen.planes.that_matter(level, headrooms, SETTINGS.lost_share / share)
        planes, owners = seen.planes[matter], seen.owners[matter]
        fans = [Fan(planes, level, np.zeros(planes.directions.shape[1])) for level in levels]
        at_calls = seen.governing[: self._calls][seen.peaks[: self._calls] >= lowest]
        each_way = [owners[planes.distinct(level)[0]] for level in levels]
        kept, rng = np.unique(np.concatenate([leaders, at_calls, *each_way])), np.random.default_rng(self._calls)
        for count in SETTINGS.trials:
            u = np.vstack([fan.sample(count // len(fans), rng) for fan in fans])
            peaks, highest = planes.peaks(u)
            shortfall = peaks - planes[np.isin(owners, kept)].peaks(u)[0]
            lost = -np.expm1(-self._reach * np.maximum(shortfall, 0) / planes.slopes[highest])
            if lost.mean() < SETTINGS.lost_share:
                return kept
            kept = np.union1d(kept, owners[highest[lost > SETTINGS.lost_share]])
        return np.union1d(kept, owners)


def restricted(variables: Arrays, reduction: Reduction, places: Array | slice) -> Arrays:
    """The variables that it reads. One with a value for each place is cut down to `places`."""
    values = {name: read(variables, name) for name in reduction.inner.names if name in variables}
    return {name: columns_of(x, places) if x.shape[1] > 1 else x for name, x in values.items()}


def _usage(reduction: Reduction, inputs: Arrays) -> Array:
    """It is highest at the place that governs."""
    usage = np.clip(reduction.sign * reduction.inner(inputs), -1e100, 1e100)
    return np.where(np.isnan(usage), -1e100, usage)


def _rivals(seen: _Seen, level: float) -> Array:
    """In each distinct direction, the place that could get highest, if that is high enough to matter."""
    firsts = np.unique(seen.owners, return_index=True)[1]
    left, chosen = np.flatnonzero(seen.could_reach >= level), list[int]()
    directions = seen.planes.directions[firsts[left]]
    while left.size and len(chosen) < SETTINGS.rivals:
        best = seen.could_reach[left].argmax()
        chosen.append(left[best])
        is_apart = directions @ directions[best] < SETTINGS.same_direction
        is_apart[best] = False
        left, directions = left[is_apart], directions[is_apart]
    return np.array(chosen, dtype=int)


def _cover(excess: Array, chosen: Array, spread: float) -> Array:
    """Adds to the `chosen` columns until the largest among them is near the largest of all, in most rows."""
    reached, peaks = excess[:, chosen].max(axis=1), excess.max(axis=1)
    while chosen.sum() < SETTINGS.most_leaders and (peaks - reached).sum() > SETTINGS.shortfall * spread * len(peaks):
        best = np.maximum(excess - reached[:, None], 0).sum(axis=0).argmax()
        chosen[best], reached = True, np.maximum(reached, excess[:, best])
    return chosen
