"""A history as its extremes over windows of time, which are easier to learn than instants that shift in phase."""

import functools
from typing import NamedTuple, Self

import numpy as np

from pfail.common.expression import CONSTANTS
from pfail.common.types import Array, Arrays
from pfail.models.field.layout import Reduction
from pfail.models.field.records import Table

_FEWEST_VALUES = 48
_FEWEST_INSTANTS = 16
_LEAST_SHRINKAGE = 3  # values for each window; a series that turns more often is no history


class Windows(NamedTuple):
    """Each is one swing of one series, between two of its turning points nearest to zero."""

    order: Array
    """The array's values, series after series."""
    starts: Array
    """Of each window, in that order."""
    places: Array
    """For each window's highest value and then for each one's lowest: where that lies in the later calls."""

    @classmethod
    def of(cls, table: Table, name: str) -> Self | None:
        length = table.length(name)
        if length < _FEWEST_VALUES:
            return None
        typical = _shape(table.rows, name)
        series = np.arange(length).reshape(-1, _series_side_by_side(typical)).T
        size = np.abs(typical[series])
        is_a_start = np.pad((size[:, 1:-1] < size[:, :-2]) & (size[:, 1:-1] <= size[:, 2:]), ((0, 0), (1, 1)))
        is_a_start[:, 0] = True
        order, starts = series.ravel(), np.flatnonzero(is_a_start)
        if _LEAST_SHRINKAGE * len(starts) > length:
            return None
        near_failure = _shape(table.rows[len(table.rows) // 2 :], name)
        ranked = order[np.lexsort((near_failure[order], np.cumsum(is_a_start)))]
        return cls(order, starts, np.r_[ranked[np.r_[starts[1:], length] - 1], ranked[starts]])

    def extremes(self, values: Array) -> Array:
        ordered = values[self.order]
        return np.r_[np.maximum.reduceat(ordered, self.starts), np.minimum.reduceat(ordered, self.starts)]


def in_windows(table: Table, windows: dict[str, Windows]) -> Table:
    return Table([row | {name: own.extremes(row[name]) for name, own in windows.items()} for row in table.rows])


def keeps_its_peak(windows: Windows, name: str, reduction: Reduction, call: Arrays, variables: Arrays) -> bool:
    """Whether the array meets only single numbers there, and the extremes give the peak of this `call`."""
    known = variables | {own: values[None] for own, values in call.items()}
    others = [own for own in reduction.inner.names if own != name and own not in CONSTANTS]
    if not all(own in known and known[own].size == 1 for own in others):
        return False
    whole, of_extremes = (
        reduction.operation.function(reduction.inner(known | {name: values[None]}))
        for values in (call[name], windows.extremes(call[name]))
    )
    return bool(np.array_equal(whole, of_extremes))


def _shape(rows: list[Arrays], name: str) -> Array:
    """The sum of these calls' arrays, each over its own peak."""
    return functools.reduce(np.add, (row[name] / (np.abs(row[name]).max() + 1e-30) for row in rows))


def _series_side_by_side(values: Array) -> int:
    """The stride along which they are smoothest, as that of a table with a row for each instant."""
    strides = np.arange(1, len(values) // _FEWEST_INSTANTS + 1)
    strides = strides[len(values) % strides == 0]
    bends = [np.abs(np.diff(values.reshape(-1, stride), 2, axis=0)).mean() for stride in strides]
    return int(strides[np.argmin(bends)])
