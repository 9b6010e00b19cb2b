"""Any surrogate, fitted to each of a few columns by itself."""

from dataclasses import dataclass

import numpy as np

from pfail.common.types import Array
from pfail.models.field.bands import WIDTH, Band
from pfail.models.input_transforms import InputTransforms, Points
from pfail.models.learner import Learner
from pfail.models.predictor import Predictor
from pfail.models.selection import ModelSelection


@dataclass(frozen=True)
class SeparateFit:
    predictors: list[Predictor]

    def __call__(self, points: Points) -> Band:
        bands = [_band(predictor, *predictor.predict(points)) for predictor in self.predictors]
        return Band(*(np.column_stack(side) for side in zip(*bands, strict=True)))


def fit_separately(
    selection: ModelSelection, input_transforms: InputTransforms, points: Points, values: Array, seed: int
) -> SeparateFit:
    return SeparateFit(
        [Learner(selection, input_transforms, np.nan, seed).fit(points, column, None)[0] for column in values.T]
    )


def _band(predictor: Predictor, mean: Array, std: Array) -> Band:
    return Band(mean - WIDTH * std, mean, mean + WIDTH * std).each(predictor.response)
