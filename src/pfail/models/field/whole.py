"""Fits of whole fields, for pictures: a rough one of every place, and a careful one of some."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.models.covariance import Terms
from pfail.models.field.by_place import Predict
from pfail.models.field.records import Table
from pfail.models.field.shared import SharedFit, fit_shared, stock_kernel
from pfail.models.field.states import TwoStates
from pfail.models.gp import GaussianProcess
from pfail.models.input_transforms import InputTransforms, Points
from pfail.models.kernel import left_out_misses

_LEADERS = 24  # columns to which kernels are fitted; the others ride on those
_NUMBERS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class CarefulFit:
    fit: SharedFit | TwoStates
    places: Arrays
    columns: Arrays
    """Both by name: the places that were fitted, in order, and their columns in the fit."""

    def at(self, points: Points) -> Predict:
        predicted = self.fit(points)
        return lambda name, places: predicted.likeliest(self._columns_of(name, places))

    def left_out(self, name: str, places: Array) -> Array:
        """Each call, as the others predict it."""
        shared = self.fit if isinstance(self.fit, SharedFit) else self.fit.each[0]
        assert isinstance(shared, SharedFit)
        return shared.left_out[:, self._columns_of(name, places)]

    def _columns_of(self, name: str, places: Array) -> Array:
        return self.columns[name][np.searchsorted(self.places[name], places)]


@dataclass(frozen=True)
class WholeField:
    """The `table` has the calls at `points`. `saved` has the kernels of the run's latest fit."""

    input_transforms: InputTransforms
    points: Points
    table: Table
    saved: Arrays

    def roughly(self, points: Points) -> Predict:
        """With one kernel for all places, which makes a prediction one product."""
        input_transform, gp = self._kernel
        features = self.input_transforms.features(points, input_transform)
        smoother = gp.posterior(Terms(features), gp.whitener_)[0]
        smoother += (1 - smoother.sum(axis=1, keepdims=True)) / smoother.shape[1]  # about each place's own mean
        size = _NUMBERS_AT_ONCE // len(self.table.rows)

        def predict(name: str, places: Array) -> Array:
            blocks = (places[start : start + size] for start in range(0, len(places), size))
            return np.hstack([smoother @ self.table.at(name, _as_a_slice(block)) for block in blocks])

        return predict

    def carefully(self, places: Arrays, worst: Array) -> CarefulFit:
        """Of these sorted `places` by name. Kernels are chosen for the `worst` of them."""
        values = np.hstack([self.table.at(name, own) for name, own in places.items()])
        ranks = np.concatenate([np.where(np.isin(own, worst) | (len(own) == 1), 0, 1) for own in places.values()])
        order = np.lexsort((-values.std(axis=0) * (ranks == 0), ranks))
        weights = np.where(np.arange(len(order)) < _LEADERS, 1 / min(len(order), _LEADERS), 0.0)
        fit = fit_shared(self.input_transforms, self.points, values[:, order], weights, self.saved)[0]
        columns = np.split(np.argsort(order), np.cumsum([len(own) for own in places.values()])[:-1])
        return CarefulFit(fit, places, dict(zip(places, columns, strict=True)))

    @cached_property
    def _kernel(self) -> tuple[int, GaussianProcess]:
        sample = np.hstack([self.table.spread_out(name) for name in self.table.rows[0]])
        sample = (sample - sample.mean(axis=0)) / (sample.std(axis=0) + 1e-300)

        def miss(gp: GaussianProcess) -> float:
            return float(np.abs(left_out_misses(gp.whitener_, gp.whitener_ @ sample)).mean())

        each = {
            input_transform: stock_kernel(self.input_transforms.features(self.points, input_transform), sample)
            for input_transform in self.input_transforms.available
        }
        return min(each.items(), key=lambda pair: miss(pair[1]))


def _as_a_slice(places: Array) -> Array | slice:
    """Neighbours are read many times as fast that way."""
    is_a_run = len(places) > 1 and bool((np.diff(places) == 1).all())
    return slice(places[0], places[-1] + 1) if is_a_run else places
