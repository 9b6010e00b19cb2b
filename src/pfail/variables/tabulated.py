"""A distribution from a table of values and how often each is exceeded."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from pfail.common.errors import InputError, brief
from pfail.common.types import Array
from pfail.identity.objects import fingerprint
from pfail.variables.constant_array import MAX_VALUES, numbers_in
from pfail.variables.distribution import Distribution


def falling_table(values: Any, tails: Any, rows: Sequence[int] | None = None) -> tuple[Array, Array]:
    """With rising values. `rows` are their numbers in a file."""
    x, tail = numbers_in(values, MAX_VALUES), numbers_in(tails, MAX_VALUES)
    if len(x) < 2 or len(x) != len(tail):
        raise InputError(
            f"A table needs 2 to {MAX_VALUES:,} values, and a number for how often each is exceeded. It has "
            f"{brief(values)} and {brief(tails)}."
        )
    rows = range(1, len(x) + 1) if rows is None else rows
    way = 1 if np.median(np.diff(x)) >= 0 else -1
    for k in range(len(x)):
        if tail[k] < 0:
            raise InputError(f"In row {rows[k]}, the exceedance {tail[k]:g} is negative. Correct it.")
        if k and way * (x[k] - x[k - 1]) <= 0:
            raise InputError(f"In row {rows[k]}, the value {x[k]:g} follows {x[k - 1]:g}. Give each once, in order.")
        if k and way * (tail[k] - tail[k - 1]) > 0:
            other = "cumulative probabilities, give 1 less each"
            other = "return periods, head them 'return period'" if tail.max() > 1 or x.max() > 50 * x.min() else other
            raise InputError(
                f"In row {rows[k]}, the exceedance {tail[k]:g} follows {tail[k - 1]:g}. It must fall as the value "
                f"rises. Correct that row; or if these are {other}."
            )
    if len(np.unique(tail[tail > 0])) < 2 - (tail.min() == 0):
        raise InputError("The exceedance is the same in every row. It must fall as the value rises.")
    return x[::way], tail[::way]


def along(x: Array, knots: Array, values: Array) -> Array:
    """Straight between the knots, and on past their ends."""
    low, high = (np.diff(values[ends]) / np.diff(knots[ends]) for ends in (slice(2), slice(-2, None)))
    return np.interp(x, knots, values) + low[0] * np.minimum(x - knots[0], 0) + high[0] * np.maximum(x - knots[-1], 0)


class Tabulated(Distribution):
    """`values` with the probability of `exceedance` of each, interpolated in the logarithm of that.

    Past the last row the tail goes on as it ran between the last two. A last exceedance of 0 ends it there.
    """

    family, natives = "tabulated", ()

    def __init__(
        self,
        values: Any = None,
        exceedance: Any = None,
        *,
        size: int | str | None = None,
        **modifiers: Any,
    ) -> None:
        self.values, self.exceedance = x, tail = falling_table(values, exceedance)
        if tail[0] > 1:
            raise InputError(f"The exceedance {tail[0]:g} is no probability. Write 0.02 for 2%, or for 50 years.")
        self._end = float(x[tail == 0][0]) if tail[-1] == 0 else np.inf
        x, depth = x[tail > 0], -np.log(tail[tail > 0])
        depth += 1e-12 * np.arange(len(x))  # a level stretch is a gap, which no draw falls in
        if len(x) > 1 and self._end == np.inf and depth[-1] - depth[-2] < 1e-9:
            raise InputError("The last two rows have one exceedance, so the tail has no slope. Leave out the last.")
        if depth[0] > 0:  # the rest lies under the first row, and is positive if the table is
            slope = np.diff(x[:2])[0] / np.diff(depth[:2])[0] if len(x) > 1 else self._end - x[0]
            x[0] = x[0] or 1e-12 * self.values[1]  # from a first row at 0, the rest is as good as 0
            lowest = max(x[0] - slope * depth[0], 0.0 if x[0] > 0 else -np.inf)
            x, depth = np.r_[lowest, x], np.r_[0.0, depth]
        self._knots, self._depths = x, depth
        super().__init__(size=size, **modifiers)

    def _stated(self) -> str:
        digest = fingerprint(self.values.tolist(), self.exceedance.tolist())[:12]
        return f"{len(self.values):,} rows from {self.values[0]:g} to {self.values[-1]:g}, {digest}"

    def _choices(self) -> str:
        return "Give values with their exceedance."

    def _quantile(self, u: Array, *native: Any) -> Array:
        depth, last = -log_ndtr(-u), self._knots[-1]
        if self._end == np.inf:
            return along(depth, self._depths, self._knots)
        past = np.maximum(depth - self._depths[-1], 0)
        return np.interp(depth, self._depths, self._knots) - (self._end - last) * np.expm1(-past)

    def _score(self, x: Array, *native: Any) -> Array:
        last = self._knots[-1]
        if self._end == np.inf:
            depth = along(x, self._knots, self._depths)
        else:
            depth = np.interp(x, self._knots, self._depths) - np.log1p(-np.clip((x - last) / (self._end - last), 0, 1))
        return -ndtri_exp(-np.maximum(depth, 0))
