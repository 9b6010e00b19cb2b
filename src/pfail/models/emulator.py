"""The one emulator of a solver. A kept surrogate is one as it stands, and a run's is focused on its checks."""

from collections.abc import Callable

import numpy as np

from pfail.common.types import Array
from pfail.models.field.bands import Band
from pfail.models.field.separate import fit_separately
from pfail.models.field.shared import fit_shared
from pfail.models.input_transforms import InputTransforms, Points
from pfail.models.learner import classify
from pfail.models.predictor import Predictor
from pfail.models.selection import ByEvidence, ModelSelection

_REFITS = 5  # for a jackknife; more would cost time, and fewer would each lack too many calls


class Emulator:
    """`points`, `has_failed` and `reached` have a row for each call."""

    def __init__(self, input_transforms: InputTransforms, selection: ModelSelection) -> None:
        self.input_transforms, self.selection = input_transforms, selection
        self.points, self.has_failed = input_transforms.no_points(), np.zeros(0, dtype=bool)
        self.reached = np.zeros(0)
        """The load factor at which it diverged, or else NaN."""

    def add_points(self, points: Points, has_failed: Array | bool, reached: Array | float = np.nan) -> None:
        self.points += points
        self.has_failed = np.r_[self.has_failed, np.broadcast_to(has_failed, len(points.x))]
        self.reached = np.r_[self.reached, np.broadcast_to(reached, len(points.x))]

    def folds(self, count: int = _REFITS) -> list[Array]:
        """Sets of rows that each lack another part of the solved calls."""
        solved = np.flatnonzero(~self.has_failed)
        return [np.delete(solved, np.s_[fold::count]) for fold in range(min(count, len(solved)))]

    def fit_output(self, values: Array, rows: Array, is_one_of_many: bool) -> Callable[[Points], Band]:
        """At every place, from these `rows` of its `values`. One of many gets the quicker fit that an array gets."""
        points, places = self.points[rows], values.shape[1]
        if not isinstance(self.selection, ByEvidence) or (places == 1 and not is_one_of_many):
            return fit_separately(self.selection, self.input_transforms, points, values[rows], 0)
        shared = fit_shared(self.input_transforms, points, values[rows], np.full(places, 1 / places), {})[0]
        return lambda at: shared(at).at(slice(None))

    def fit_failures(self, rows: Array | slice = slice(None), runaways: Array | tuple[()] = ()) -> Predictor:
        """Its mean is positive where the solver is expected to fail. The rows in `runaways` count as failed too."""
        has_failed = self.has_failed | np.isin(np.arange(len(self.has_failed)), runaways)
        points, has_failed = self.points[rows], has_failed[rows]
        return classify(self.input_transforms, points, has_failed, (0.0, 1.0), reached=self.reached[rows])


def jackknife(refitted: Array, whole: Array) -> Array:
    """The variance that fits to `Emulator.folds` show, about the whole fit, so that what all lose alike counts too."""
    count = len(refitted)
    return (count - 1) * refitted.var(axis=0) + (refitted.mean(axis=0) - whole) ** 2
