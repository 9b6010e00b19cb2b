"""Screens every place of a field with one rough fit, and keeps the few that could govern its peak."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfail.core.formula import read
from pfail.core.types import Array, Arrays
from pfail.models.covariance import Terms
from pfail.models.field.layout import Reduction
from pfail.models.field.records import Table
from pfail.models.gp import GaussianProcess


@dataclass(frozen=True)
class PlaceSettings:
    few: int = 32  # places; so few are all kept
    most: int = 96  # that follow a peak as it wanders; more change Pf by less than the corrections see
    rivals: int = 32  # kept for what they could reach in directions where no call has failed
    same_direction: float = 0.95  # the cosine within which two places fail together
    direction_numbers: int = 32  # to which a direction is cut down; near-equal ones stay near equal
    level: float = 0.1  # the quantile of the peak, over points near failure, under which a place cannot matter
    shortfall: float = 0.002  # of the peak's spread, on average: about 1% of Pf
    doubt: float = 2.0  # times a place's cross-validated error, which it may yet turn out higher by
    rival_weight: float = 0.03  # beside the share of points that a place governs
    least_weight: float = 1e-3
    numbers_at_once: int = 2_000_000  # bounds the memory


SETTINGS = PlaceSettings()


class Places(NamedTuple):
    indices: Array
    weights: Array
    """How much each matters; about its share of the failures."""


class Screen:
    """Its rows are the calls; each call as the others predict it; points near failure; the origin; and two points
    far out on each axis.

    `x` are the calls' features, `ahead` those of the rest, and `variables` have a value for each row.
    """

    def __init__(self, x: Array, ahead: Array, near: int, variables: Arrays) -> None:
        gp = GaussianProcess(max_iter=0).fit(x, np.zeros(len(x)))
        inverse = gp.whitener_.T @ gp.whitener_
        left_out = np.eye(len(x)) - inverse / inverse.diagonal()[:, None]
        self._smoother = np.vstack([left_out, gp.posterior(Terms(ahead), gp.whitener_)[0]]).astype(np.float32)
        self._calls, self._near, self.variables = len(x), near, dict(variables)
        self._rows = len(x) + len(self._smoother)
        axes = (len(ahead) - near - 1) // 2
        self._sketch = np.eye(axes)
        if axes > SETTINGS.direction_numbers:
            self._sketch = np.random.default_rng(0).standard_normal((SETTINGS.direction_numbers, axes))

    def places(self, name: str, reduction: Reduction, table: Table, learnt: list[str]) -> Places:
        """Those of a reduction, which later ones can then read by its `name`."""
        fixed = (read(self.variables, own).shape[1] for own in reduction.inner.names if own not in learnt)
        length = max([1, *map(table.length, learnt), *fixed])
        if length == 1 or not (learnt and reduction.operation.is_peak):
            inner = reduction.sign * self._usage(reduction, table, learnt, np.arange(length))
            self.variables[name] = reduction.operation.function(inner)
            return Places(np.arange(length), np.full(length, 1 / length))
        size = max(SETTINGS.numbers_at_once // (self._rows * len(learnt)), 1)
        peaks, governing, summaries = np.full(self._rows, -np.inf), np.zeros(self._rows, dtype=int), []
        for start in range(0, length, size):
            usage = self._usage(reduction, table, learnt, slice(start, start + size))
            highest = usage.max(axis=1)
            governing = np.where(highest > peaks, start + usage.argmax(axis=1), governing)
            peaks = np.maximum(peaks, highest)
            summaries.append(self._could_reach(usage))
        self.variables[name] = reduction.sign * peaks
        reach, directions = (np.concatenate(part) for part in zip(*summaries, strict=True))
        near = 2 * self._calls + np.arange(self._near)
        level = float(np.quantile(peaks[near], SETTINGS.level) if self._near else np.median(peaks[: self._calls]))
        rows = np.r_[np.flatnonzero(peaks[: self._calls] >= level), near]
        rivals = _rivals(reach, directions, level)
        kept = np.arange(length)
        if length > SETTINGS.few:
            kept = np.unique(np.r_[governing[rows], rivals, reach.argmax()])
        excess = np.maximum(self._usage(reduction, table, learnt, kept)[rows] - level, 0)
        if length > SETTINGS.few:
            chosen = _cover(excess, np.isin(kept, [*rivals, reach.argmax()]), float(peaks[: self._calls].std()))
            kept, excess = kept[chosen], excess[:, chosen]
        shares = np.bincount(excess.argmax(axis=1), excess.any(axis=1), len(kept)) / max(len(rows), 1)
        return Places(kept, shares + np.where(reach[kept] >= level, SETTINGS.rival_weight, SETTINGS.least_weight))

    def _usage(self, reduction: Reduction, table: Table, learnt: list[str], places: Array | slice) -> Array:
        values = restricted(self.variables, reduction, places)
        for name in learnt:
            true = table.at(name, places)
            centre = true.mean(axis=0)
            values[name] = np.vstack([true, centre + self._smoother @ (true - centre).astype(np.float32)])
        usage = np.clip(reduction.sign * reduction.inner(values), -1e100, 1e100)
        return np.broadcast_to(np.where(np.isnan(usage), -1e100, usage), (self._rows, usage.shape[1]))

    def _could_reach(self, usage: Array) -> tuple[Array, Array]:
        """For each place, its highest value as far out as matters, and the direction in which that lies."""
        true, left_out, origin = (
            usage[: self._calls],
            usage[self._calls : 2 * self._calls],
            2 * self._calls + self._near,
        )
        up, down = np.split(usage[origin + 1 :] - usage[origin], 2)
        rise = np.where(up > down, np.maximum(up, 0), -np.maximum(down, 0))
        doubt = SETTINGS.doubt * np.abs(true - left_out).mean(axis=0)
        reach = np.maximum(usage[origin] + np.linalg.norm(rise, axis=0), true.max(axis=0)) + doubt
        directions = self._sketch @ rise
        return reach, (directions / (np.linalg.norm(directions, axis=0) + 1e-300)).T.astype(np.float32)


def restricted(variables: Arrays, reduction: Reduction, places: Array | slice) -> Arrays:
    """The variables that it reads. One with a value for each place is cut down to `places`."""
    values = {name: read(variables, name) for name in reduction.inner.names if name in variables}
    return {name: x[:, places] if x.shape[1] > 1 else x for name, x in values.items()}


def _rivals(reach: Array, directions: Array, level: float) -> Array:
    """In each distinct direction, the place that could get highest, if that is high enough to matter."""
    left, chosen = np.flatnonzero(reach >= level), list[int]()
    while left.size and len(chosen) < SETTINGS.rivals:
        chosen.append(best := left[reach[left].argmax()])
        left = left[(directions[left] @ directions[best] < SETTINGS.same_direction) & (left != best)]
    return np.array(chosen, dtype=int)


def _cover(excess: Array, chosen: Array, spread: float) -> Array:
    """Adds to the `chosen` columns until the largest among them is near the largest of all, in most rows."""
    reached, peaks = excess[:, chosen].max(axis=1), excess.max(axis=1)
    while chosen.sum() < SETTINGS.most and (peaks - reached).sum() > SETTINGS.shortfall * spread * len(peaks):
        best = np.maximum(excess - reached[:, None], 0).sum(axis=0).argmax()
        chosen[best], reached = True, np.maximum(reached, excess[:, best])
    return chosen
