"""A fitted surrogate with the scales that it was fitted on."""

from dataclasses import dataclass

import numpy as np

from pfail.common.errors import InputError
from pfail.common.types import Array
from pfail.models.input_transforms import InputTransforms, Points
from pfail.models.output_transforms import OutputTransform
from pfail.models.pieces.form import FittedPieces
from pfail.models.surrogate import Fitted
from pfail.problem.functions import explain

LEAST_STD = 1e-7  # of the transformed response; scores are divided by it


@dataclass(frozen=True)
class Predictor:
    """A normal posterior of the transformed response. If the response has two `levels`, its sign picks between them."""

    input_transforms: InputTransforms
    input_transform: int
    output_transform: OutputTransform
    fitted: Fitted | None
    """None for a response that has been constant so far, or is predicted through a field."""
    levels: tuple[float, float] | None = None
    cap: float = np.inf
    """The value at which the response is cut off."""

    def predict(self, points: Points) -> tuple[Array, Array]:
        count = len(points.x)
        if self.fitted is None:
            return np.zeros(count), np.ones(count)
        try:
            mean, std = self.fitted.predict(self.input_transforms.features(points, self.input_transform))
            mean, std = np.reshape(mean, count), np.broadcast_to(np.ravel(std), count)
            if not np.isfinite(mean + std).all():
                raise ValueError("some are not finite")
        except Exception as error:
            raise InputError(
                f"The surrogate did not predict a mean and a standard deviation for each of {count} points: "
                f"{explain(error)}. Correct its predict, or use 'gp'."
            ) from error
        return mean, np.maximum(std, LEAST_STD)

    @property
    def pieces(self) -> FittedPieces | None:
        return self.fitted if isinstance(self.fitted, FittedPieces) else None

    def mean(self, points: Points) -> Array:
        if self.fitted is None:
            return np.zeros(len(points.x))
        return np.ravel(self.fitted.mean(self.input_transforms.features(points, self.input_transform)))

    def response(self, y: Array) -> Array:
        """What the transformed value `y` stands for."""
        if self.levels is None:
            return self.output_transform.inverse(y)
        return np.where(y > 0, self.levels[1], self.levels[0])

    def threshold(self, r: Array) -> Array:
        """The transformed value from which the response reaches `r`."""
        if self.levels is None:
            return self.output_transform.forward(r)
        return np.where(r <= self.levels[0], -np.inf, np.where(r <= self.levels[1], 0.0, np.inf))
