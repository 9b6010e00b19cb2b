"""A prediction with a value on each side of it, and how that passes through a formula."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from pfail.common.formula import Formula
from pfail.common.types import Array, Inputs

WIDTH = 2.0
"""In standard deviations on each side. It is far enough for a place that is second, but less sure, to show."""


class Band(NamedTuple):
    low: Array
    middle: Array
    high: Array

    def each(self, function: Callable[[Array], Array]) -> "Band":
        """Through a function that never falls."""
        return Band(*[function(self.middle)] * 3) if self.low is self.high else Band(*map(function, self))

    def at(self, columns: Array | slice) -> "Band":
        return self.each(lambda values: columns_of(values, columns))

    def roughly(self, columns: Array) -> Array:
        return self.middle[:, columns]

    def likeliest(self, columns: Array) -> Array:
        return self.middle[:, columns]

    def scaled(self, factor: float) -> "Band":
        """With both sides so many times as far from the middle."""
        low, middle, high = self
        if factor == 1:
            return self
        if factor == 0:
            return Band(middle, middle, middle)
        return Band(middle - factor * (middle - low), middle, middle + factor * (high - middle))


class Predicted(Protocol):
    """Many columns at some points. Only those that are asked for need be worked out in full."""

    def at(self, columns: Array | slice) -> Band:
        """`columns` may have a row for each point."""

    def roughly(self, columns: Array) -> Array:
        """The middles, to about four digits."""

    def likeliest(self, columns: Array) -> Array:
        """The middles."""


def columns_of(values: Array, columns: Array | slice) -> Array:
    """`columns` may have a row for each row of `values`."""
    if isinstance(columns, slice) or columns.ndim == 1:
        return values[:, columns]
    return np.take_along_axis(values, columns, axis=1)


def through(formula: Formula, bands: Mapping[str, Band], exact: Inputs) -> Band:
    """Each band moves by itself to both of its ends, and the effects add as independent errors do."""
    names = [name for name in formula.names if name in bands]
    if names and len(formula.steps) == 1:
        return bands[names[0]]
    values = {**exact, **{name: bands[name].middle for name in names}}
    middle = formula(values)
    if all(bands[name].low is bands[name].high for name in names):
        return Band(middle, middle, middle)
    up, down = np.zeros_like(middle), np.zeros_like(middle)
    with np.errstate(all="ignore"):
        for name in names:
            a, b = (formula(values | {name: end}) - middle for end in (bands[name].low, bands[name].high))
            up += np.fmax(np.fmax(a, b), 0) ** 2
            down += np.fmin(np.fmin(a, b), 0) ** 2
        return Band(middle - np.sqrt(down), middle, middle + np.sqrt(up))
