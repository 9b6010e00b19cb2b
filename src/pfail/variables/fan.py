"""A density for a failure region that is the union of very many half-spaces, as with equally loaded bolts.

A mixture that is fitted to samples has a dozen parts, and cannot cover thousands of directions.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import log_ndtr

from pfail.common.types import Array
from pfail.variables.mixture import Density, effective_size, log_sum, normalised, rounded


@dataclass(frozen=True)
class FanSettings:
    cuts: int = 16  # random planes through the origin; only directions that none of them parts are compared
    same_direction: float = 0.93  # the cosine within which one part serves two planes
    negligible: float = 2e-4  # of the probability, in the half-spaces that get no part
    stretch: tuple[float, float] = (0.45, 1.1)  # of a part along its own direction
    numbers_at_once: int = 250_000  # which stay in the processor's cache


SETTINGS = FanSettings()


@dataclass(frozen=True)
class Planes:
    """Plane j has the value offsets[j] + slopes[j] · (directions[j] · u) in standard space."""

    offsets: Array
    slopes: Array
    directions: Array
    """Of unit length, as single floats."""

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(self.offsets[rows], self.slopes[rows], self.directions[rows])

    def distances(self, level: float) -> Array:
        """From the origin to where each reaches `level`."""
        return np.clip((level - self.offsets) / self.slopes, -1e4, 1e4)

    def peaks(self, u: Array) -> tuple[Array, Array]:
        """The highest value at each point, and the plane that gives it."""
        unit = self.slopes.max()
        gradients = self.directions.T * (self.slopes / unit).astype(np.float32)
        offsets = np.maximum((self.offsets - self.offsets.max()) / unit, -1e30).astype(np.float32)
        u = u[:, : len(gradients)].astype(np.float32)
        highest = np.concatenate([(u[rows] @ gradients + offsets).argmax(axis=1) for rows in _blocks(u, self)])
        along = np.einsum("nd,nd->n", u, self.directions[highest])
        return self.offsets[highest] + self.slopes[highest] * along, highest

    @cached_property
    def _cells(self) -> Array:
        """A number for each plane, which those of nearly one direction share."""
        cuts = np.random.default_rng(0).standard_normal((self.directions.shape[1], SETTINGS.cuts))
        return (self.directions @ cuts.astype(np.float32) > 0) @ 2 ** np.arange(SETTINGS.cuts)

    def distinct(self, level: float) -> tuple[Array, Array]:
        """The plane of each direction that is likeliest to reach `level`, and the logarithm of that chance."""
        distances = self.distances(level)
        left, rows = np.argsort(distances, kind="stable"), np.zeros(0, dtype=int)
        while left.size:
            _, firsts, cell = np.unique(self._cells[left], return_index=True, return_inverse=True)
            rows = np.r_[rows, left[firsts]]
            cosines = np.einsum("nd,nd->n", self.directions[left], self.directions[left[firsts][cell]])
            cosines[firsts] = 1
            left = left[cosines < SETTINGS.same_direction]
        return rows, log_ndtr(-distances[rows])

    def effective_directions(self, level: float) -> float:
        return effective_size(normalised(self.distinct(level)[1]))

    def that_matter(self, level: float, doubts: Array, lost_share: float) -> Array:
        """Which planes to keep, so that all the others add at most that share to the chance of reaching `level`.

        That holds even if each of them lies higher by its doubt.
        """
        raised = log_ndtr(-replace(self, offsets=self.offsets + doubts).distances(level))
        return _all_but(np.exp(np.minimum(raised - log_sum(self.distinct(level)[1]), 0)), lost_share)


@dataclass(frozen=True)
class Fan(Density):
    """A Gaussian part where each plane reaches `level`, moved by `shift` for what the planes leave out."""

    planes: Planes
    level: float
    shift: Array
    stretch: float = 1.0

    @property
    def dim(self) -> int:
        return len(self.shift)

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        """Their shares, directions and distances."""
        rows, log_chances = self.planes.distinct(self.level)
        kept = _all_but(normalised(log_chances), SETTINGS.negligible)
        own, shares = self.planes[rows[kept]], normalised(log_chances[kept])
        return shares, own.directions, np.clip(own.distances(self.level), 0, 40).astype(np.float32)

    def place(self, noise: Array, choice: Array) -> Array:
        shares, directions, distances = self._parts
        picked = np.minimum(np.searchsorted(np.cumsum(shares), choice), len(shares) - 1)
        u, own = noise + self.shift, directions.shape[1]
        along = np.einsum("nd,nd->n", noise[:, :own], directions[picked])
        u[:, :own] += (distances[picked] + (self.stretch - 1) * along)[:, None] * directions[picked]
        return u

    def log_weights(self, u: Array) -> Array:
        shares, directions, distances = self._parts
        moved = (u - self.shift)[:, : directions.shape[1]].astype(np.float32)
        # A part's log density over the inputs' is a parabola in the distance along its direction.
        precision = self.stretch**-2
        curvature, slopes = (1 - precision) / 2, precision * distances
        constants = (np.log(shares / self.stretch) - precision * distances**2 / 2).astype(np.float32)
        log_ratio = np.empty(len(u))
        for rows in _blocks(u, shares):
            along = moved[rows] @ directions.T
            logs = along * curvature
            logs += slopes
            logs *= along
            logs += constants
            top = logs.max(axis=1, keepdims=True)
            logs -= top
            np.exp(np.maximum(logs, -60, out=logs), out=logs)  # smaller terms would be slow subnormal numbers
            log_ratio[rows] = top[:, 0] + np.log(logs.sum(axis=1))
        return self.shift @ self.shift / 2 - u @ self.shift - log_ratio

    def fitted_to(self, u: Array) -> Self:
        """To equally weighted samples of the failure region."""
        peaks, highest = self.planes.peaks(u)
        own, level = self.planes[highest], float(peaks.mean())
        rest = u.copy()
        rest[:, : own.directions.shape[1]] -= own.distances(level)[:, None] * own.directions
        shift = rest.mean(axis=0)
        shift[np.abs(shift) < 4 / np.sqrt(len(u))] = 0  # what noise alone gives
        stretch = np.clip(1.2 * ((peaks - level) / own.slopes).std(), *SETTINGS.stretch)
        return replace(self, level=level, shift=rounded(shift), stretch=float(np.float32(stretch)))


def _all_but(shares: Array, total: float) -> Array:
    """False for the smallest shares, up to that total."""
    order, kept = np.argsort(shares), np.ones(len(shares), dtype=bool)
    kept[order[np.cumsum(shares[order]) < total]] = False
    return kept


def _blocks(points: Array, columns: Array | Planes) -> list[slice]:
    size = max(SETTINGS.numbers_at_once // len(columns), 16)
    return [slice(start, start + size) for start in range(0, len(points), size)]
