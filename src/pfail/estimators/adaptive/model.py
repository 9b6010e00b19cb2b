"""The surrogates of all modes, and of where the solver fails, fitted to a run's calls."""

from dataclasses import dataclass

import numpy as np

from pfail.core.limit_state import LimitState
from pfail.core.types import Array
from pfail.estimators.adaptive.calibration import spread_factor
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.search import failed_calls_that_matter
from pfail.estimators.adaptive.targets import Posterior
from pfail.models.choice import Chooser, WarmStart
from pfail.models.learner import Learner, classify
from pfail.models.predictor import Predictor
from pfail.models.scales import Points, Views

Starts = tuple[WarmStart | None, ...]


@dataclass(frozen=True)
class Model:
    views: Views
    predictors: list[Predictor]
    calibration: Array
    solver_failure: Predictor | None

    def __call__(self, u: Array) -> Posterior:
        points = self.views.points(u)
        means, stds = zip(*(predictor.predict(points) for predictor in self.predictors), strict=True)
        failure = None if self.solver_failure is None else np.divide(*self.solver_failure.predict(points))
        return Posterior(self.predictors, np.column_stack(means), np.column_stack(stds) * self.calibration, failure)

    @property
    def regressed(self) -> Array:
        """The modes that are not pass or fail."""
        return np.array([predictor.levels is None for predictor in self.predictors])


class Fitter:
    def __init__(self, states: list[LimitState], chooser: Chooser, seed: int) -> None:
        state, self._views = states[0], Views(states[0].problem)
        thresholds = np.median([each.capacity(np.zeros((1, each.dim)))[0] for each in states], axis=0)
        self._learners = [Learner(chooser, self._views, float(r), seed % 2**31) for r in np.nan_to_num(thresholds)]
        self._earlier: tuple[Points, Array] | None = None
        if (earlier := state.calls.recall("earlier")) and len(earlier["x"]):
            sign = -1 if state.problem.is_limit_state else 1
            self._earlier = self._views.from_physical(earlier["x"]), sign * earlier["values"]
        self.earlier_calls = len(self._earlier[1]) if self._earlier else 0
        """Those of other runs, which teach the surrogates and are not scored."""

    def fit(self, history: History, starts: Starts) -> tuple[Model, Starts]:
        points, failed = self._views.points(history.u), history.solver_failed
        solved, s = points[~failed], history.s[~failed]
        if self._earlier:
            solved, s = self._earlier[0] + solved, np.vstack([self._earlier[1], s])
        fits = [learner.fit(solved, s[:, k], starts[k]) for k, learner in enumerate(self._learners)]
        predictors = [predictor for predictor, _ in fits]
        failure = classify(self._views, points, failed, (0.0, 1.0)) if failed_calls_that_matter(history).any() else None
        calibration = np.where([predictor.levels is None for predictor in predictors], spread_factor(history), 1.0)
        return Model(self._views, predictors, calibration, failure), tuple(start for _, start in fits)
