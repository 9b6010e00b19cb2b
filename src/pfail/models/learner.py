"""Learns one response, be it smooth, cut off at its threshold, pass or fail, or constant so far."""

from dataclasses import dataclass, replace

import numpy as np

from pfail.common.types import Array
from pfail.models.choice import Chooser
from pfail.models.classifier import Classifier
from pfail.models.predictor import Predictor
from pfail.models.regressor import FittedRegressor
from pfail.models.scales import PHYSICAL, SCORES, Points, Views
from pfail.models.training import Training, WarmStart
from pfail.models.warps import Warp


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
    views: Views, points: Points, labels: Array, levels: tuple[float, float], threshold: float = 0.5
) -> Predictor:
    view = SCORES if SCORES in views.available else PHYSICAL
    rows = training_rows(points.x)
    fitted = FittedRegressor(Classifier().fit(views.features(points[rows], view), labels[rows]))
    return Predictor(
        views, view, Warp(centre=float(np.nan_to_num(threshold)), unit=levels[1] - levels[0]), fitted, levels
    )


def where_unsolved(views: Views, solved: Points, unsolved: Points) -> Predictor:
    """Its mean is positive where the solver is expected to fail."""
    return classify(views, solved + unsolved, np.arange(len(solved.x) + len(unsolved.x)) >= len(solved.x), (0.0, 1.0))


@dataclass(frozen=True)
class Learner:
    chooser: Chooser
    views: Views
    threshold: float
    seed: int

    def fit(self, points: Points, s: Array, start: WarmStart | None) -> tuple[Predictor, WarmStart | None]:
        """A response capped at the threshold, as a damage index is, says there only that it got at least that far."""
        capped = np.isclose(s, self.threshold, rtol=SAME, atol=0)
        free = s[~capped]
        if not capped.any() or (free > self.threshold).any() or len(np.unique(free)) < SETTINGS.uncapped_values:
            return self._fit(points, s, start)
        predictor, start = self._fit(points[~capped], free, start)
        short = capped & (predictor.warp.inverse(predictor.mean(points)) < self.threshold)
        if short.any():
            rows, beyond = ~capped | short, self.threshold + SETTINGS.past_the_cap * free.std()
            predictor, start = self._fit(points[rows], np.where(capped, beyond, s)[rows], start)
        return replace(predictor, cap=self.threshold), start

    def _fit(self, points: Points, s: Array, start: WarmStart | None) -> tuple[Predictor, WarmStart | None]:
        count, rows, views = len(s), training_rows(points.x), self.views
        if len(np.unique(s)) > 2:
            views, telling = views.with_label_effects(points, s)
            rows = np.union1d(rows, telling)
        points, s, levels = points[rows], s[rows], np.unique(s[rows])
        if len(levels) < 2:
            level = float(levels[0]) if len(levels) else -np.inf
            return Predictor(self.views, PHYSICAL, Warp(centre=level, unit=1e-300), None, (level, level)), None
        if len(levels) == 2:
            return classify(self.views, points, s == levels[1], (levels[0], levels[1]), self.threshold), None
        warp = start and start.warp.fitted(s)  # None if a new response lies outside what it can take
        start = replace(start, warp=warp) if start and warp else None
        chosen_at = start.chosen_at if start else 0
        choose = count >= SETTINGS.growth_to_choose_again * chosen_at or count < SETTINGS.few_points
        views = views.facing(points, s)
        fitted, start = self.chooser.fit(Training(views, points, s, self.threshold, self.seed), start, choose)
        predictor = Predictor(views, start.view, start.warp, fitted)
        return predictor, replace(start, chosen_at=count if choose else chosen_at)
