"""The parts of an expression that pick from an array, or look up in one. Each array has a row for each point."""

from dataclasses import dataclass

import numpy as np

from pfail.common.types import Array


@dataclass(frozen=True)
class Element:
    index: int

    def __call__(self, values: Array) -> Array:
        if not -values.shape[1] <= self.index < values.shape[1]:
            raise IndexError(f"[{self.index}] is past the end of an array of {values.shape[1]:,}")
        return values[:, self.index, None]


@dataclass(frozen=True)
class Slice:
    """As in Python, but an end that lies outside the array is refused."""

    start: int | None
    stop: int | None
    step: int | None = None

    def __call__(self, values: Array) -> Array:
        count, part = values.shape[1], values[:, self.start : self.stop : self.step]
        if not part.shape[1] or any(abs(end or 0) > count for end in (self.start, self.stop)):
            ends = ":".join("" if end is None else str(end) for end in (self.start, self.stop))
            raise IndexError(f"[{ends}] is empty or past the end of an array of {count:,}")
        return part


def pick(values: Array, index: Array) -> Array:
    """At an index that differs from point to point."""
    if index.shape[1] > 1:
        raise IndexError(f"an index has {index.shape[1]:,} values, and must have one")
    is_valid = np.isin(index, np.arange(values.shape[1]))
    if not is_valid.all():
        raise IndexError(f"[{index[~is_valid][0]:g}] is no whole number from 0 to {values.shape[1] - 1:,}")
    rows = np.arange(len(values)) if len(values) > 1 else 0
    return values[rows, index[:, 0].astype(int)][:, None]


def interp(x: Array, knots: Array, values: Array) -> Array:
    """Straight between the knots, and level past their ends."""
    if knots.shape[1] != values.shape[1] or knots.shape[1] < 2 or (np.diff(knots, axis=1) <= 0).any():
        raise IndexError("interp(x, xs, ys) needs xs that rise, and as many ys")
    if (knots == knots[:1]).all() and (values == values[:1]).all():
        return np.interp(x, knots[0], values[0]) + np.zeros((max(len(knots), len(values)), 1))
    total = values[:, :1] + 0 * x
    for k in range(knots.shape[1] - 1):
        share = np.clip((x - knots[:, k, None]) / (knots[:, k + 1] - knots[:, k])[:, None], 0, 1)
        total = total + share * (values[:, k + 1] - values[:, k])[:, None]
    return total


def side_by_side(*parts: Array) -> Array:
    rows = max(map(len, parts))
    return np.hstack([np.broadcast_to(part, (rows, part.shape[1])) for part in parts])
