"""The demands, as predictions of the outputs at the kept places give them."""

from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.models.field.bands import WIDTH, Band, Predicted, through
from pfail.models.field.layout import Layout
from pfail.models.field.places import Places, restricted
from pfail.models.field.states import TwoStates
from pfail.models.input_transforms import Points
from pfail.models.output_transforms import OutputTransform
from pfail.models.pieces.jump import across_the_border
from pfail.models.predictor import LEAST_STD
from pfail.variables.fan import Fan

_NUMBERS_AT_ONCE = 400_000  # points times columns, which stay in the processor's cache
_POINTS_AT_ONCE = 64, 1024  # the fewest and the most
_RIDER_GROUPS = 8  # in each, the rider that is highest at a point joins the leaders there
_NUDGE = 1 + 1e-6
_FAR_OUT = 1e3  # standard deviations of the transformed demand


@dataclass(frozen=True)
class Arithmetic:
    """From the learnt columns to the demands of some `modes`."""

    layout: Layout
    modes: list[int]
    places: dict[str, Places]
    """Of each reduction that they read, in the layout's order."""
    columns: dict[tuple[str, str], Array]
    """By (reduction, learnt quantity). The reduction is empty for a quantity that is one number."""
    stand_for: Arrays = field(default_factory=dict)
    """For a quantity that is learnt in windows, the place that each of its values stands for."""

    def __call__(self, learnt: Predicted, variables: Arrays, std_factor: float = 1.0) -> dict[int, Band]:
        """`std_factor` is a factor on the spread of what is learnt."""
        bands = self._reduce(learnt, variables, std_factor)[0]
        return {mode: through(self.layout.tops[mode], bands, variables) for mode in self.modes}

    def governing(self, mode: int, learnt: Predicted, variables: Arrays) -> Iterator[tuple[str, Array]]:
        """For each peak of an output that the mode reads: the place that gives it at each point.

        That is −1 where the peak has no effect on the demand, as on the safe side of a check with two limits.
        """
        needed = self.layout.behind([mode])
        own = replace(self, places={name: places for name, places in self.places.items() if name in needed})
        bands, highest = own._reduce(learnt, variables, 0)
        demand = through(self.layout.tops[mode], bands, variables).middle.max(axis=1)
        for name in own.places:
            reduction = self.layout.reductions[name]
            arrays = self._arrays(name)
            if arrays and reduction.operation.is_peak:
                nudged = through(self.layout.tops[mode], own._reduce(learnt, variables, 0, name)[0], variables).middle
                places = self.stand_for[arrays[0]][highest[name]] if arrays[0] in self.stand_for else highest[name]
                yield self.layout.output_of(arrays[0]), np.where(nudged.max(axis=1) != demand, places, -1)

    def _arrays(self, name: str) -> list[str]:
        return [own for own in self.layout.reductions[name].inner.names if (name, own) in self.columns]

    def _reduce(
        self, learnt: Predicted, variables: Arrays, std_factor: float, nudged: str = ""
    ) -> tuple[dict[str, Band], Arrays]:
        """Each quantity that a demand can read; and with no spread, the place that governs each reduction."""
        single = ((name, columns) for (reduction, name), columns in self.columns.items() if not reduction)
        bands = {name: learnt.at(columns).scaled(std_factor) for name, columns in single}
        highest = {}
        for name, places in self.places.items():
            reduction = self.layout.reductions[name]
            chosen = self._contenders(name, learnt, bands, variables)
            arrays = {own: learnt.at(self.columns[name, own][chosen]).scaled(std_factor) for own in self._arrays(name)}
            indices = places.indices[chosen]
            inner = through(reduction.inner, ChainMap(arrays, bands), restricted(variables, reduction, indices))
            with np.errstate(all="ignore"):
                bands[name] = inner.each(reduction.operation.function)
            if not std_factor:
                best = (reduction.sign * inner.middle).argmax(axis=1)
                highest[name] = indices[best] if indices.ndim == 1 else indices[np.arange(len(best)), best]
            if name == nudged:
                bands[name] = bands[name].each(lambda values: values * _NUDGE)
        return bands, highest

    def _contenders(self, name: str, learnt: Predicted, bands: dict[str, Band], variables: Arrays) -> Array:
        """Among a reduction's places: the leaders, and for each point the riders that are highest there."""
        places, reduction = self.places[name], self.layout.reductions[name]
        leaders = np.flatnonzero(places.weights)
        count = len(places.weights) - len(leaders)
        if count <= 2 * _RIDER_GROUPS:
            return np.arange(len(places.weights))
        middles, riders = {own: band.middle for own, band in bands.items()}, []
        for group in np.array_split(len(leaders) + np.arange(count), _RIDER_GROUPS):
            values = middles | restricted(variables, reduction, places.indices[group])
            values |= {own: learnt.roughly(self.columns[name, own][group]) for own in self._arrays(name)}
            usage = reduction.inner(values)
            riders.append(group[usage.argmax(axis=1) if reduction.sign > 0 else usage.argmin(axis=1)])
        return np.column_stack([np.broadcast_to(leaders, (len(riders[0]), len(leaders))), *riders])


@dataclass(frozen=True)
class FittedField:
    """Each of its modes has a normal posterior of the demand under that mode's transform, centred on its threshold."""

    arithmetic: Arithmetic
    learnt: Callable[[Points], Predicted]
    width: int
    """How many columns are learnt."""
    output_transforms: dict[int, OutputTransform]
    explained: dict[int, Array]
    """By mode, the demands of the calls that the other calls predict well."""

    @property
    def has_a_jump(self) -> bool:
        return isinstance(self.learnt, TwoStates)

    @property
    def fans(self) -> list[Fan]:
        return [places.fan for places in self.arithmetic.places.values() if places.fan]

    def blocks(self, count: int) -> list[slice]:
        """Of `count` points, so that the predictions at one block need little memory."""
        size = int(np.clip(_NUMBERS_AT_ONCE // self.width, *_POINTS_AT_ONCE))
        return [slice(start, start + size) for start in range(0, count, size)]

    def predict(self, points: Points, variables: Arrays) -> dict[int, tuple[Array, Array]]:
        if not isinstance(self.learnt, TwoStates):
            return self._demands(self.learnt, points, variables)
        before, after = (self._demands(fit, points, variables) for fit in self.learnt.each)
        side, mixed = self.learnt.border.side(points), {}
        for mode, output_transform in self.output_transforms.items():
            means, stds = np.stack([before[mode], after[mode]], axis=1)
            mixed[mode] = across_the_border(
                means, stds, side, float(output_transform.forward(np.array(output_transform.centre)))
            )
        return mixed

    def _demands(
        self, learnt: Callable[[Points], Predicted], points: Points, variables: Arrays
    ) -> dict[int, tuple[Array, Array]]:
        sides = {mode: np.empty((3, len(points.x))) for mode in self.output_transforms}
        for rows in self.blocks(len(points.x)):
            demands = self.arithmetic(learnt(points[rows]), {name: x[rows] for name, x in variables.items()})
            for mode, band in sides.items():
                band[:, rows] = [side.max(axis=1) for side in demands[mode]]  # over time, if it has a value for each
        return {mode: _as_normal(self.output_transforms[mode].forward(band)) for mode, band in sides.items()}


def _as_normal(band: Array) -> tuple[Array, Array]:
    """Where the demand is undefined, nothing is known of it."""
    low, middle, high = np.clip(band, -_FAR_OUT, _FAR_OUT)
    std = np.maximum(np.fmax(high - middle, middle - low) / WIDTH, LEAST_STD)
    middle[np.isnan(middle)], std[np.isnan(std)] = 0.0, 1.0
    return middle, std
