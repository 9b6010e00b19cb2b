"""A prediction with a value on each side of it, and how that passes through a formula."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pfail.core.formula import Formula
from pfail.core.types import Array, Inputs

WIDTH = 2.0
"""In standard deviations on each side. It is far enough for a place that is second, but less sure, to show."""


class Band(NamedTuple):
    low: Array
    middle: Array
    high: Array

    def each(self, function: Callable[[Array], Array]) -> "Band":
        """Through a function that never falls."""
        return Band(*[function(self.middle)] * 3) if self.low is self.high else Band(*map(function, self))

    def at(self, columns: Array) -> "Band":
        return self.each(lambda values: values[:, columns])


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
