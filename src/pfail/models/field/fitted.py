"""The demands, as predictions of the outputs at the kept places give them."""

from collections import ChainMap
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pfail.core.types import Array, Arrays
from pfail.models.field.bands import WIDTH, Band, through
from pfail.models.field.layout import Layout
from pfail.models.field.places import restricted
from pfail.models.predictor import LEAST_STD
from pfail.models.scales import Points, Warp

_NUMBERS_AT_ONCE = 200_000  # points times columns, which stay in the processor's cache
_FEWEST_POINTS = 512
_FAR_OUT = 1e3  # standard deviations of the warped demand


@dataclass(frozen=True)
class Arithmetic:
    """From the learnt columns to the demands of some `modes`."""

    layout: Layout
    modes: list[int]
    places: dict[str, Array]
    """Of each reduction that they read, in the layout's order."""
    columns: dict[tuple[str, str], Array]
    """By (reduction, learnt quantity). The reduction is empty for a quantity that is one number."""

    def __call__(self, learnt: Band, variables: Arrays) -> dict[int, Band]:
        bands = self._reduce(learnt, variables)[0]
        return {mode: through(self.layout.tops[mode], bands, variables) for mode in self.modes}

    def governing(self, learnt: Band, variables: Arrays) -> Arrays:
        """For each peak, the place that gives it at each point."""
        inner = self._reduce(learnt, variables)[1]
        signs = {name: each.sign for name, each in self.layout.reductions.items() if each.operation.is_peak}
        return {name: self.places[name][(signs[name] * inner[name]).argmax(axis=1)] for name in inner if name in signs}

    def _reduce(self, learnt: Band, variables: Arrays) -> tuple[dict[str, Band], Arrays]:
        bands = {name: learnt.at(columns) for (reduction, name), columns in self.columns.items() if not reduction}
        middles = {}
        for name, places in self.places.items():
            reduction = self.layout.reductions[name]
            arrays = (own for own in reduction.inner.names if (name, own) in self.columns)
            known = ChainMap({own: learnt.at(self.columns[name, own]) for own in arrays}, bands)
            inner = through(reduction.inner, known, restricted(variables, reduction, places))
            with np.errstate(all="ignore"):
                bands[name], middles[name] = inner.each(reduction.operation.function), inner.middle
        return bands, middles


@dataclass(frozen=True)
class FittedField:
    """Each of its modes has a normal posterior of the demand under that mode's warp."""

    arithmetic: Arithmetic
    learnt: Callable[[Points], Band]
    width: int
    """How many columns are learnt."""
    warps: dict[int, Warp]

    def predict(self, points: Points, variables: Arrays) -> dict[int, tuple[Array, Array]]:
        count, size = len(points.x), max(_NUMBERS_AT_ONCE // self.width, _FEWEST_POINTS)
        sides = {mode: np.empty((3, count)) for mode in self.warps}
        for rows in (slice(start, start + size) for start in range(0, count, size)):
            demands = self.arithmetic(self.learnt(points[rows]), {name: x[rows] for name, x in variables.items()})
            for mode, band in sides.items():
                band[:, rows] = [side[:, 0] for side in demands[mode]]
        return {mode: _as_normal(self.warps[mode].forward(band)) for mode, band in sides.items()}

    def governing(self, points: Points, variables: Arrays) -> Arrays:
        return self.arithmetic.governing(self.learnt(points), variables)


def _as_normal(band: Array) -> tuple[Array, Array]:
    """Where the demand is undefined, nothing is known of it."""
    low, middle, high = np.clip(band, -_FAR_OUT, _FAR_OUT)
    std = np.nan_to_num(np.fmax(high - middle, middle - low) / WIDTH, nan=1.0)
    return np.nan_to_num(middle), np.maximum(std, LEAST_STD)
