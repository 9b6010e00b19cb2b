"""Finds the calls in which a structure has changed its state, as when a member breaks and the whole field jumps."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pfail.common.types import Array
from pfail.models.classifier import Classifier
from pfail.models.field.bands import Band, Predicted
from pfail.models.input_transforms import InputTransforms, Points
from pfail.models.pieces import form


@dataclass(frozen=True)
class StateSettings:
    size: float = 3.0  # of the change as an input, over a typical point's distance: as far as failure lies
    spare_calls: int = 6  # over the variables; with fewer, some offset always fits


SETTINGS = StateSettings()


class Border:
    """Where the state changes."""

    def __init__(self, input_transforms: InputTransforms, points: Points, changed: Array) -> None:
        self._input_transforms = input_transforms
        self._input_transform = input_transforms.for_labels
        self._classifier = Classifier().fit(input_transforms.features(points, self._input_transform), changed)
        self.cost = form.SETTINGS.cost_of_a_border * points.x.shape[1] - self._classifier.log_chance
        """In nats of evidence."""

    def side(self, points: Points) -> Array:
        """Φ⁻¹ of the chance that the state has changed."""
        return self._classifier.side(self._input_transforms.features(points, self._input_transform))


@dataclass(frozen=True)
class _EitherState:
    is_changed: Array
    before: Predicted
    after: Predicted

    def at(self, columns: Array | slice) -> Band:
        return Band(*np.where(self.is_changed, self.after.at(columns), self.before.at(columns)))

    def likeliest(self, columns: Array) -> Array:
        return np.where(self.is_changed, self.after.likeliest(columns), self.before.likeliest(columns))

    def roughly(self, columns: Array) -> Array:
        return np.where(self.is_changed, self.after.roughly(columns), self.before.roughly(columns))


@dataclass(frozen=True)
class TwoStates:
    """A fit of the field before the change, and one after it."""

    each: tuple[Callable[[Points], Predicted], Callable[[Points], Predicted]]
    border: Border
    left_out: Array
    """Each call's values as the other calls predict them, given its state."""

    def __call__(self, points: Points) -> Predicted:
        """In the likelier state."""
        before, after = self.each
        return _EitherState(self.border.side(points)[:, None] > 0, before(points), after(points))


def border_if_worthwhile(
    input_transforms: InputTransforms, points: Points, changed: Array, gain: float
) -> Border | None:
    """`gain` is what an offset of the `changed` calls adds to a column's log likelihood."""
    size, dim = points.x.shape
    if size < dim + SETTINGS.spare_calls or gain < form.SETTINGS.cost_of_a_border * dim:
        return None
    border = Border(input_transforms, points, changed)
    return border if gain > border.cost else None


def with_state(x: Array, changed: Array | bool) -> Array:
    """The features, and the state as one more."""
    return np.column_stack([x, np.broadcast_to(SETTINGS.size * math.sqrt(x.shape[1]) * changed, len(x))])
