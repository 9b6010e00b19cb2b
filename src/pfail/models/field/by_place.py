"""A check's demand at each place of one array, as if that place were the only one."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np

from pfail.common.formula import LARGEST, Operation
from pfail.common.types import Array, Arrays
from pfail.models.field.layout import Layout, Reduction
from pfail.models.field.places import restricted
from pfail.models.field.records import Table
from pfail.problem.outputs import output_of

Predict = Callable[[str, Array], Array]
"""From a learnt quantity's name and some of its places, a row of values for each point."""
_DEMAND = "the demand"
_COMPARED = 3  # calls, at which a check is compared with its places
_FEW = 32  # places of another array, which are then all predicted


def mappable(layout: Layout, mode: int, table: Table, fields: Collection[str]) -> dict[str, list[str]]:
    """By output or random field, the peaks that the mode takes over its places."""
    found: dict[str, list[str]] = {}
    needed = layout.behind([mode])
    for name, reduction in layout.reductions.items():
        arrays = [
            output_of(layout.output_of(x))
            for x in layout.learnt_in(reduction.inner)
            if x in needed and table.length(x) > 1
        ]
        arrays += [x for x in reduction.inner.names if x in fields]
        if name in needed and reduction.operation.is_peak and arrays:
            found.setdefault(arrays[0], []).append(name)
    return found


class ByPlace:
    """The `peaks` give way to one place's value. `at_calls` are the variables of the table's calls."""

    def __init__(self, layout: Layout, mode: int, peaks: list[str], table: Table, at_calls: Arrays) -> None:
        needed = layout.behind([mode])
        self._layout, self._mode, self._table = layout, mode, table
        self._reductions = {name: own for name, own in layout.reductions.items() if name in needed}
        self._reductions[_DEMAND] = Reduction(layout.tops[mode], Operation(LARGEST, 1))
        lengths = {name: self._length(name, at_calls) for name in self._reductions}
        self.length = lengths[peaks[0]]
        self._peaks = [name for name in peaks if lengths[name] == self.length]
        self._others = {name: np.arange(length) for name, length in lengths.items() if name not in self._peaks}
        self._others |= self._governing(at_calls)
        self.cost = len(self._learnt(peaks[0])) + max(map(len, self._others.values()))
        """About how many numbers one place takes at one point."""

    def wanted(self, places: Array) -> Arrays:
        """By learnt quantity, the places that must be predicted."""
        found: Arrays = {}
        for name in self._reductions:
            for own in self._learnt(name):
                more = self._places_of(own, self._others.get(name, places))
                found[own] = np.union1d(found.get(own, more), more)
        return found

    def __call__(self, predict: Predict, variables: Arrays, places: Array) -> Array:
        """With a row for each point and a column for each place."""
        whole, by_place = dict(variables), Arrays()
        for name, reduction in self._reductions.items():
            own = self._others.get(name, places)
            values = restricted(whole, reduction, own)
            values |= {x: predict(x, self._places_of(x, own)) for x in self._learnt(name)}
            placed = {x: by_place[x] for x in reduction.inner.names if x in by_place}
            if name in self._peaks or (placed and len(own) == 1):
                by_place[name] = reduction.inner(values | placed)
            elif placed:
                by_place[name] = _reduced_at_each(reduction, values, placed)
            else:
                whole[name] = reduction.operation.function(reduction.inner(values))
        return by_place[_DEMAND]

    def is_a_weakest_link(self, at_calls: Arrays) -> bool:
        """Whether the check's demand is that of its worst place. It is not in max(s) - min(s), nor in max(s) >= 7."""
        for row in range(len(self._table.rows))[-_COMPARED:]:
            values = self._of_call(row, at_calls)
            variables = {name: values[name] for name in at_calls}
            by_place = self(partial(_held, values), variables, np.arange(self.length))
            if not np.isclose(by_place.max(), self._layout.demands(self._mode, values).max(), atol=0, equal_nan=True):
                return False
        return True

    def _learnt(self, name: str) -> list[str]:
        return self._layout.learnt_in(self._reductions[name].inner)

    def _places_of(self, learnt: str, places: Array) -> Array:
        return places if self._table.length(learnt) > 1 else np.zeros(1, dtype=int)

    def _length(self, name: str, variables: Arrays) -> int:
        given = restricted(variables, self._reductions[name], slice(None))
        return max([1, *map(self._table.length, self._learnt(name)), *(x.shape[1] for x in given.values())])

    def _governing(self, at_calls: Arrays) -> Arrays:
        """For each peak over another large output, the places that have given it in some call."""
        large = [name for name, places in self._others.items() if len(places) > _FEW and self._learnt(name)]
        found: dict[str, list[int]] = {x: [] for x in large if x != _DEMAND and self._reductions[x].operation.is_peak}
        for row in range(len(self._table.rows) if found else 0):
            for name, reduction, inner in self._layout.reduce(self._of_call(row, at_calls)):
                found.get(name, []).append(int((reduction.sign * inner).argmax()))
        return {name: np.unique(places) for name, places in found.items()}

    def _of_call(self, row: int, at_calls: Arrays) -> Arrays:
        variables = {name: x[row : row + 1] for name, x in at_calls.items()}
        return variables | {name: x[None].astype(float) for name, x in self._table.rows[row].items()}


def _held(values: Arrays, name: str, places: Array) -> Array:
    return values[name][:, places]


def _reduced_at_each(reduction: Reduction, values: Arrays, placed: Arrays) -> Array:
    """Over another array, such as the times. Each pair of a point and a place becomes a row."""
    points, places = np.broadcast_shapes(*(x.shape for x in placed.values()))
    rows = {name: np.repeat(x, places, axis=0) if len(x) > 1 else x for name, x in values.items()}
    rows |= {name: np.broadcast_to(x, (points, places)).reshape(-1, 1) for name, x in placed.items()}
    return reduction.operation.function(reduction.inner(rows)).reshape(points, places)
