"""The demands, as predictions of the outputs at the kept places give them."""

from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pfail.core.types import Array, Arrays
from pfail.models.field.bands import WIDTH, Band, through
from pfail.models.field.layout import Layout
from pfail.models.field.places import restricted
from pfail.models.field.states import TwoStates
from pfail.models.pieces.jump import across_the_border
from pfail.models.predictor import LEAST_STD
from pfail.models.scales import Points, Warp

_NUMBERS_AT_ONCE = 200_000  # points times columns, which stay in the processor's cache
_POINTS_AT_ONCE = 512, 1024  # the fewest and the most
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
        demand = through(self.layout.tops[mode], bands, variables).middle.max(axis=1)
        for name, places in own.places.items():
            reduction = self.layout.reductions[name]
            arrays = [each for each in reduction.inner.names if (name, each) in self.columns]
            if arrays and reduction.operation.is_peak:
                nudged = through(self.layout.tops[mode], own._reduce(exact, variables, name)[0], variables).middle
                found = places[(reduction.sign * inner[name]).argmax(axis=1)]
                yield self.layout.output_of(arrays[0]), np.where(nudged.max(axis=1) != demand, found, -1)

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
    """Each of its modes has a normal posterior of the demand under that mode's warp, centred on its threshold."""

    arithmetic: Arithmetic
    learnt: Callable[[Points], Band]
    width: int
    """How many columns are learnt."""
    warps: dict[int, Warp]
    explained: dict[int, Array]
    """By mode, the demands of the calls that the other calls predict well."""

    @property
    def has_a_jump(self) -> bool:
        return isinstance(self.learnt, TwoStates)

    def predict(self, points: Points, variables: Arrays) -> dict[int, tuple[Array, Array]]:
        if not isinstance(self.learnt, TwoStates):
            return self._demands(self.learnt, points, variables)
        before, after = (self._demands(fit, points, variables) for fit in self.learnt.each)
        side, mixed = self.learnt.border.side(points), {}
        for mode, warp in self.warps.items():
            means, stds = np.stack([before[mode], after[mode]], axis=1)
            mixed[mode] = across_the_border(means, stds, side, float(warp.forward(np.array(warp.centre))))
        return mixed

    def _demands(
        self, learnt: Callable[[Points], Band], points: Points, variables: Arrays
    ) -> dict[int, tuple[Array, Array]]:
        count, size = len(points.x), int(np.clip(_NUMBERS_AT_ONCE // self.width, *_POINTS_AT_ONCE))
        sides = {mode: np.empty((3, count)) for mode in self.warps}
        for rows in (slice(start, start + size) for start in range(0, count, size)):
            demands = self.arithmetic(learnt(points[rows]), {name: x[rows] for name, x in variables.items()})
            for mode, band in sides.items():
                band[:, rows] = [side.max(axis=1) for side in demands[mode]]  # over time, if it has a value for each
        return {mode: _as_normal(self.warps[mode].forward(band)) for mode, band in sides.items()}


def _as_normal(band: Array) -> tuple[Array, Array]:
    """Where the demand is undefined, nothing is known of it."""
    low, middle, high = np.clip(band, -_FAR_OUT, _FAR_OUT)
    std = np.maximum(np.fmax(high - middle, middle - low) / WIDTH, LEAST_STD)
    middle[np.isnan(middle)], std[np.isnan(std)] = 0.0, 1.0
    return middle, std
