"""The demands, as predictions of the outputs at the kept places give them."""

from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pfail.core.types import Array, Arrays
from pfail.models.field.bands import WIDTH, Band, through
from pfail.models.field.layout import Layout
from pfail.models.field.places import restricted
from pfail.models.predictor import LEAST_STD
from pfail.models.scales import Points, Warp

_NUMBERS_AT_ONCE = 200_000  # points times columns, which stay in the processor's cache
_FEWEST_POINTS = 512
_NUDGE = 1 + 1e-6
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

    def governing(self, mode: int, learnt: Array, variables: Arrays) -> Iterator[tuple[str, Array]]:
        """For each peak of an output that the mode reads: the place that gives it at each point.

        That is −1 where the peak has no effect on the demand, as on the safe side of a check with two limits.
        """
        needed = self.layout.behind([mode])
        own = replace(self, places={name: places for name, places in self.places.items() if name in needed})
        exact = Band(learnt, learnt, learnt)
        bands, inner = own._reduce(exact, variables)
        demand = through(self.layout.tops[mode], bands, variables).middle[:, 0]
        for name, places in own.places.items():
            reduction = self.layout.reductions[name]
            arrays = [each for each in reduction.inner.names if (name, each) in self.columns]
            if arrays and reduction.operation.is_peak:
                nudged = through(self.layout.tops[mode], own._reduce(exact, variables, name)[0], variables).middle
                found = places[(reduction.sign * inner[name]).argmax(axis=1)]
                yield self.layout.output_of(arrays[0]), np.where(nudged[:, 0] != demand, found, -1)

    def _reduce(self, learnt: Band, variables: Arrays, nudged: str = "") -> tuple[dict[str, Band], Arrays]:
        bands = {name: learnt.at(columns) for (reduction, name), columns in self.columns.items() if not reduction}
        middles = {}
        for name, places in self.places.items():
            reduction = self.layout.reductions[name]
            arrays = (own for own in reduction.inner.names if (name, own) in self.columns)
            known = ChainMap({own: learnt.at(self.columns[name, own]) for own in arrays}, bands)
            inner = through(reduction.inner, known, restricted(variables, reduction, places))
            with np.errstate(all="ignore"):
                bands[name], middles[name] = inner.each(reduction.operation.function), inner.middle
            if name == nudged:
                bands[name] = bands[name].each(lambda values: values * _NUDGE)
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


def _as_normal(band: Array) -> tuple[Array, Array]:
    """Where the demand is undefined, nothing is known of it."""
    low, middle, high = np.clip(band, -_FAR_OUT, _FAR_OUT)
    std = np.nan_to_num(np.fmax(high - middle, middle - low) / WIDTH, nan=1.0)
    return np.nan_to_num(middle), np.maximum(std, LEAST_STD)
