"""Follows up a lead: a call that the emulator cannot account for, and that may come from another failure mode.

Far out and in many variables, one such call teaches an emulator nothing of the mode that it came from. So the mode
is imagined as a half-space that holds the lead and no safe call. Each follow-up about halves the half-spaces that are
left, until the emulator has taken the mode in, or few of them lie near enough to matter.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pfail.common.types import Array
from pfail.estimators.adaptive import exploration
from pfail.estimators.adaptive.tuning import LeadTuning
from pfail.variables.mixture import rounded


@dataclass(frozen=True)
class LeadSettings:
    modes: int = 128  # that are imagined for one lead, each by a Markov chain
    steps: int = 60  # of each chain
    step_sizes: tuple[float, float] = (0.08, 0.7)  # radians
    most_leads: int = 6  # that are looked into for one batch
    committee: int = 3  # modes, whose mean direction a follow-up takes; with more, all would take the same


SETTINGS = LeadSettings()


class Modes(NamedTuple):
    """Each fails where the point's part along its direction is over its distance."""

    directions: Array
    distances: Array

    def follow_up(self, failing_share: float, furthest: float, rng: np.random.Generator) -> Array:
        """A point that fails under that share of the modes, unless it would lie past the `furthest`."""
        direction = _unit(self.directions[rng.integers(len(self.distances), size=SETTINGS.committee)].sum(axis=0))
        crossings = self.distances / np.maximum(self.directions @ direction, 1e-9)
        return min(np.quantile(crossings, failing_share), furthest) * direction


@dataclass(frozen=True)
class Leads:
    """The masks are of the points `u`. The `centres` are those of the failure regions that the emulator knows."""

    u: Array
    is_safe: Array
    is_unexplained: Array
    """The failures outside those regions, that were not foreseen."""
    is_odd: Array
    """The other calls whose response lies too near to failure, or too far past it."""
    is_search: Array
    centres: Array
    is_rough: bool
    """Whether the emulator still misses other calls too, so that an odd one says little."""
    tuning: LeadTuning

    def open(self, reach: float, rng: np.random.Generator) -> dict[int, Modes]:
        """By their rows, the leads behind which a new mode within `reach` is still likely, with those modes."""
        found = {}
        for row in self._not_followed_up()[: SETTINGS.most_leads]:
            modes = self._imagined(int(row), rng)
            is_new = (modes.directions @ _unit(self.centres).T < self.tuning.same_mode).all(axis=1)
            matters = is_new & (modes.distances < reach) & (self._misfit(modes, row) < self.tuning.slack)
            if matters.mean() >= self.tuning.likely_mode:
                found[int(row)] = Modes(modes.directions[matters], modes.distances[matters])
        return found

    def _not_followed_up(self) -> Array:
        """Failures come first, and the nearest of them."""
        rows, searches = np.flatnonzero(self.is_unexplained | self.is_odd), np.flatnonzero(self.is_search)
        points = np.reshape([self._point(row) for row in rows.tolist()], (len(rows), self.u.shape[1]))
        lengths, has_failed = np.linalg.norm(points, axis=1), self.is_unexplained[rows]
        follows = self._are_alike(points, self.u[searches]) & (searches > rows[:, None])
        # One lead must not breed others without end. A later one counts only if it fails much further in.
        is_no_nearer = ~has_failed | (lengths > self.tuning.nearer * lengths[:, None]) & has_failed[:, None]
        is_alike = self._are_alike(points, self.u[rows]) | self._are_alike(self.u[rows], self.u[rows])
        is_offspring = (np.triu(is_alike, 1) & is_no_nearer).any(axis=0)
        is_known = in_regions(self.u[rows], self.centres, self.tuning.explained)
        says_little = self.is_rough | is_known  # there a snap is usual
        fewest, most = self.tuning.follow_ups
        is_left = ~is_offspring & (follows.sum(axis=1) < np.where(says_little & ~has_failed, fewest, most))
        order = np.lexsort([lengths, ~has_failed])
        return rows[order[is_left[order]]]

    def _are_alike(self, some: Array, others: Array) -> Array:
        """Whether each pair lies in much the same direction. In many variables, a smaller cosine shows that."""
        cosine, in_many = self.tuning.same_direction
        return _unit(some) @ _unit(others).T > min(cosine, in_many / self.u.shape[1] ** 0.5)

    def _point(self, row: int) -> Array:
        """What made a call odd is not its part towards a known region."""
        point, towards = self.u[row], _unit(self.centres)
        if self.is_unexplained[row] or not len(towards):
            return point
        along = towards @ point
        return point - max(along.max(), 0) * towards[along.argmax()]

    @cached_property
    def _margins(self) -> Array:
        return np.where(self.is_unexplained, 0.0, self.tuning.foreshadow)

    def _misfit(self, modes: Modes, row: int) -> Array:
        """How far each mode is from holding the lead and no safe call."""
        short = modes.distances - self._margins[row] - modes.directions @ self._point(row)
        over = (self.u[self.is_safe] @ modes.directions.T).max(axis=0, initial=-np.inf) - modes.distances
        return np.maximum(short, 0) + np.maximum(over, 0)

    def _cost(self, modes: Modes, row: int) -> Array:
        others = self.is_unexplained | self.is_odd
        short = np.maximum(modes.distances - self._margins[others, None] - self.u[others] @ modes.directions.T, 0)
        left_out = np.minimum(self.tuning.sharpness * short, self.tuning.coincidence).sum(axis=0)
        return self.tuning.sharpness * self._misfit(modes, row) + left_out

    def _imagined(self, row: int, rng: np.random.Generator) -> Modes:
        """Draws from the posterior, by Metropolis's rule. Before any call, all directions and distances are alike."""
        point, count = self._point(row), SETTINGS.modes
        nearest, furthest = exploration.SETTINGS.reach
        directions = _turned(np.tile(_unit(point), (count, 1)), np.ones(count), rng)
        modes = Modes(directions, np.clip(rng.uniform(0.5, 1, count) * (directions @ point), nearest, furthest))
        cost = self._cost(modes, row)
        smallest, largest = SETTINGS.step_sizes
        for _ in range(SETTINGS.steps):
            sizes = smallest * (largest / smallest) ** rng.random(count)
            moved = Modes(_turned(modes.directions, sizes, rng), modes.distances + 2 * sizes * rng.normal(size=count))
            new_cost = self._cost(moved, row)
            is_taken = (new_cost - cost < rng.exponential(size=count)) & (moved.distances > nearest)
            is_taken &= moved.distances < furthest
            for old, new in zip((*modes, cost), (*moved, new_cost), strict=True):
                old[is_taken] = new[is_taken]
        return Modes(rounded(modes.directions), rounded(modes.distances))


def in_regions(u: Array, centres: Array, share: float) -> Array:
    """Which points have gone that `share` of the way to one of these failure regions' centres."""
    return np.asarray((u @ centres.T >= share * (centres**2).sum(axis=1)).any(axis=1))


def _turned(directions: Array, angles: Array, rng: np.random.Generator) -> Array:
    return _unit(directions + angles[:, None] * rng.standard_normal(directions.shape) / directions.shape[1] ** 0.5)


def _unit(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)
