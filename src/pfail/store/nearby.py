"""Stored points that differ from a wanted one only in their last bits, as another processor's arithmetic does."""

import numpy as np

from pfail.common.types import Array
from pfail.store.tables import Call, Store, doubles

_SAME = 1e-9  # of a variable's own spread
_ROUND_OFF = 1e-15  # of its value
_SEARCHED = 200_000  # of the newest calls


class Nearby:
    """The calls that a model had when the run began, sorted along one direction on which no two are likely to meet."""

    def __init__(self, store: Store, model: int, centre: Array, spread: Array, earlier: "Nearby | None") -> None:
        """The calls of an `earlier` one are not read again, or a study's time would grow as its runs squared."""
        self._store, self._centre, self._spread = store, centre, spread
        self._direction = np.random.default_rng(0).uniform(1, 2, len(spread)) / spread
        numbers, along = np.zeros(0, dtype=int), np.zeros(0)
        if earlier and np.array_equal([earlier._centre, earlier._spread], [centre, spread]):
            numbers, along = earlier._numbers, earlier._along
        new = store.row_numbers(model, after=int(numbers.max(initial=0)))[-_SEARCHED:]
        numbers = np.r_[numbers, np.array(new, dtype=int)]
        along = np.r_[along, [(doubles(x) - centre) @ self._direction for x, _ in store.calls_at(new)]]
        order = np.argsort(along, kind="stable")  # quick where most are in order already
        if len(numbers) > _SEARCHED:
            order = order[numbers[order] >= np.partition(numbers, -_SEARCHED)[-_SEARCHED]]
        self._numbers: Array = numbers[order]
        self._along: Array = along[order]

    def find(self, x: Array) -> dict[int, tuple[bytes, Call]]:
        """For each row of `x` that has one, the stored point and its call."""
        tolerance = _SAME * self._spread + _ROUND_OFF * np.abs(x)
        along, reach = (x - self._centre) @ self._direction, tolerance @ self._direction
        starts, ends = np.searchsorted(self._along, along - reach), np.searchsorted(self._along, along + reach, "right")
        found = {}
        for row in np.flatnonzero(ends > starts).tolist():
            for point, call in self._store.calls_at(self._numbers[starts[row] : ends[row]].tolist(), whole=True):
                if (np.abs(doubles(point) - x[row]) <= tolerance[row]).all() and not (row in found and call.fault):
                    found[row] = point, call
        return found
