"""Learns one response, be it smooth, cut off at its threshold, pass or fail, or constant so far."""

from dataclasses import dataclass, replace

import numpy as np

from pfail.common.types import Array
from pfail.models import collapse
from pfail.models.classifier import Classifier
from pfail.models.input_transforms import PHYSICAL, InputTransforms, Points
from pfail.models.output_transforms import OutputTransform
from pfail.models.predictor import Predictor
from pfail.models.regressor import FittedRegressor
from pfail.models.selection import ModelSelection
from pfail.models.training import FitStart, Training


@dataclass(frozen=True)
class LearnerSettings:
    most_points: int = 450  # a fit's cost grows as the cube, and more points teach it little
    spare_points: int = 300  # over the number of inputs, where that gives more
    growth_to_choose_again: float = 1.3  # choosing scales costs several fits, and seldom changes them
    few_points: int = 24  # under which any new point can change the best scales
    uncapped_values: int = 4  # distinct ones, with which a regression on them alone can be made
    past_the_cap: float = 0.02  # of the responses' spread: where a capped point is put if the fit falls short of it


SETTINGS = LearnerSettings()
SAME = 1e-12  # relative; a cap that has been through a few operations


def training_rows(x: Array) -> Array:
    """All points up to the size at which a fit stops paying; past it the newest, and an even share of the rest.

    A point that was drawn again is left out. It would count as evidence for any fit with no noise.
    """
    rows = np.sort(np.unique(x, axis=0, return_index=True)[1])
    most = max(SETTINGS.most_points, x.shape[1] + SETTINGS.spare_points)
    if len(rows) <= most:
        return rows
    newest = len(rows) - most // 2
    return np.r_[rows[np.linspace(0, newest - 1, most - most // 2).astype(int)], rows[newest:]]


def classify(
    transforms: InputTransforms,
    points: Points,
    labels: Array,
    levels: tuple[float, float],
    threshold: float = 0.5,
    reached: Array | None = None,
) -> Predictor:
    """The load factors that calls have `reached` are used if they predict the labels better."""
    input_transform = transforms.for_labels
    output_transform = OutputTransform(centre=float(np.nan_to_num(threshold)), unit=levels[1] - levels[0])
    rows = training_rows(points.x)
    fitted: Classifier | collapse.CollapseProcess
    fitted = Classifier().fit(transforms.features(points[rows], input_transform), labels[rows])
    if reached is not None and collapse.can_be_learnt(reached[rows]):
        rival = collapse.CollapseProcess().fit(transforms.features(points[rows], PHYSICAL), labels[rows], reached[rows])
        if rival.log_chance > fitted.log_chance:
            fitted, input_transform = rival, PHYSICAL
    return Predictor(transforms, input_transform, output_transform, FittedRegressor(fitted), levels)


@dataclass(frozen=True)
class Learner:
    selection: ModelSelection
    input_transforms: InputTransforms
    threshold: float
    seed: int

    def fit(self, points: Points, s: Array, start: FitStart | None) -> tuple[Predictor, FitStart | None]:
        """A response capped at the threshold, as a damage index is, says there only that it got at least that far."""
        capped = np.isclose(s, self.threshold, rtol=SAME, atol=0)
        free = s[~capped]
        if not capped.any() or (free > self.threshold).any() or len(np.unique(free)) < SETTINGS.uncapped_values:
            return self._fit(points, s, start)
        predictor, start = self._fit(points[~capped], free, start)
        short = capped & (predictor.output_transform.inverse(predictor.mean(points)) < self.threshold)
        if short.any():
            rows, beyond = ~capped | short, self.threshold + SETTINGS.past_the_cap * free.std()
            predictor, start = self._fit(points[rows], np.where(capped, beyond, s)[rows], start)
        return replace(predictor, cap=self.threshold), start

    def _fit(self, points: Points, s: Array, start: FitStart | None) -> tuple[Predictor, FitStart | None]:
        count, rows, input_transforms = len(s), training_rows(points.x), self.input_transforms
        if len(np.unique(s)) > 2:
            input_transforms, telling = input_transforms.with_label_effects(points, s)
            rows = np.union1d(rows, telling)
        points, s, levels = points[rows], s[rows], np.unique(s[rows])
        if len(levels) < 2:
            level = float(levels[0]) if len(levels) else -np.inf
            constant = OutputTransform(centre=level, unit=1e-300)
            return Predictor(self.input_transforms, PHYSICAL, constant, None, (level, level)), None
        if len(levels) == 2:
            return classify(self.input_transforms, points, s == levels[1], (levels[0], levels[1]), self.threshold), None
        output_transform = start and start.output_transform.fitted(s)  # None if it cannot take a new response
        start = replace(start, output_transform=output_transform) if start and output_transform else None
        chosen_at = start.chosen_at if start else 0
        choose = count >= SETTINGS.growth_to_choose_again * chosen_at or count < SETTINGS.few_points
        input_transforms = input_transforms.facing(points, s)
        training = Training(input_transforms, points, s, self.threshold, self.seed)
        fitted, start = self.selection.fit(training, start, choose)
        predictor = Predictor(input_transforms, start.input_transform, start.output_transform, fitted)
        return predictor, replace(start, chosen_at=count if choose else chosen_at)
