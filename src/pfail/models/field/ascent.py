"""For every place of a field at once: the direction in which its usage rises most, and the tangent plane there."""

from collections.abc import Callable, Mapping

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.variables.fan import Planes

_STEPS = 3
_DIFFERENCE = 1e-4  # of an input's change over the reach
_SAME_DIRECTION = 0.9  # the cosine within which the climbs from both sides have ended at one point


class _Parabolas:
    """An input at each place, as a sum of parabolas in the standard variables. A point is a column of unit length."""

    def __init__(self, rows: Array) -> None:
        up, down = np.split(rows[1:] - rows[0], 2)
        self._origin, self._slopes, self._bends = rows[:1], (up - down) / 2, (up + down) / 2
        self.step = _DIFFERENCE * np.abs(rows - rows[0]).max(axis=0, keepdims=True) + 1e-150

    def at(self, points: Array) -> tuple[Array, Array]:
        """The value and the gradient."""
        bent = self._bends * points
        mean_slopes = self._slopes + bent
        return self._origin + (mean_slopes * points).sum(axis=0), mean_slopes + bent


def tangents(usage: Callable[[Arrays], Array], inputs: Mapping[str, Array], reach: float) -> tuple[Planes, Array]:
    """One plane for each place, and a second where it also rises on the far side, as an absolute value does.

    `inputs` have a row for the origin, then one at `reach` along each axis, then one at −`reach`. With the planes
    comes the place of each.
    """
    parabolas = {name: _Parabolas(rows) for name, rows in inputs.items()}
    on_axes = usage(dict(inputs))
    up, down = np.split(on_axes[1:] - on_axes[0], 2)
    first = _climbed(usage, parabolas, _unit(np.where(up > down, np.maximum(up, 0), -np.maximum(down, 0))), reach)
    second = _climbed(usage, parabolas, -first.directions.T, reach)
    others = np.flatnonzero((first.directions * second.directions).sum(axis=1) < _SAME_DIRECTION)
    return joined([first, second[others]]), np.r_[np.arange(len(first)), others]


def joined(each: list[Planes]) -> Planes:
    return Planes(*(np.concatenate([getattr(own, part) for own in each]) for part in Planes.__annotations__))


def _climbed(usage: Callable[[Arrays], Array], parabolas: dict[str, _Parabolas], points: Array, reach: float) -> Planes:
    for _ in range(_STEPS):
        last = points
        height, gradient = _linearised(usage, parabolas, last)
        points = _unit(gradient)
    slopes = np.maximum(np.linalg.norm(gradient, axis=0) / reach, 1e-100)
    return Planes(height - (gradient * last).sum(axis=0), slopes, points.T.astype(np.float32))


def _linearised(
    usage: Callable[[Arrays], Array], parabolas: dict[str, _Parabolas], points: Array
) -> tuple[Array, Array]:
    each = {name: own.at(points) for name, own in parabolas.items()}
    values = {name: value for name, (value, _) in each.items()}
    height, gradient = usage(values), np.zeros(points.shape)
    for name, own in parabolas.items():
        change = usage(values | {name: values[name] + own.step}) - height
        gradient += np.where(np.abs(change) < 1e90, change, 0) / own.step * each[name][1]
    return height[0], gradient


def _unit(columns: Array) -> Array:
    return columns / (np.linalg.norm(columns, axis=0) + 1e-300)
