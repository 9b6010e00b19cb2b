"""The surrogates of all modes, and of where the solver fails, fitted to a run's calls."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.estimators.adaptive import probes
from pfail.estimators.adaptive.calibration import spread_factor
from pfail.estimators.adaptive.checkpoint import Memory
from pfail.estimators.adaptive.earlier import earlier_of
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.search import Hindsight, failed_calls_that_matter
from pfail.estimators.adaptive.targets import Posterior
from pfail.models.choice import Chooser
from pfail.models.field.bands import Band
from pfail.models.field.fitted import FittedField
from pfail.models.field.learner import FieldLearner
from pfail.models.field.places import Region
from pfail.models.learner import Learner, classify
from pfail.models.link import Link
from pfail.models.predictor import Predictor
from pfail.models.scales import PHYSICAL, Views
from pfail.problem.limit_state import LimitState
from pfail.problem.outputs import Outputs

if TYPE_CHECKING:
    from pfail.estimators.adaptive.coarse import CoarseModel

_NEAR_FAILURE = 128  # points at which a field's governing places are looked for
_MOST_FOR_IDLE = 8  # inputs; with more, every response gets as many probes as an idle input would bring
_IDLE_POINTS = 16  # the first design and the first probes, which lie in all directions
_IDLE_BELOW = 2e-3  # of the strongest input's effect: what a fit leaves of none
_REFITS = 5  # for a jackknife; more would cost time, and fewer would each lack too many calls
_STREAM = 5  # of random numbers


@dataclass(frozen=True)
class Model:
    views: Views
    predictors: list[Predictor]
    calibration: Array
    solver_failure: Predictor | None
    field: FittedField | None = None
    """It predicts its own modes, whose predictors give only their warps."""
    variables: Callable[[Array], Arrays] = lambda _: {}
    links: Mapping[int, Link] = dataclasses.field(default_factory=dict)
    """For the modes that are predicted from the `coarse` model's surrogate. `alone` is this model without that."""
    coarse: "Model | None" = None
    alone: "Model | None" = None

    def __call__(self, u: Array) -> Posterior:
        points = self.views.points(u)
        known = self.field.predict(points, self.variables(u)) if self.field else {}
        if self.coarse:
            coarse = self.coarse(u)
            known |= {k: link.predict(points, *coarse.responses(k)) for k, link in self.links.items()}
        each = (known.get(k) or predictor.predict(points) for k, predictor in enumerate(self.predictors))
        means, stds = zip(*each, strict=True)
        failure = None if self.solver_failure is None else np.divide(*self.solver_failure.predict(points))
        return Posterior(self.predictors, np.array(means).T, np.array(stds).T * self.calibration, failure)

    def mean(self, u: Array) -> Array:
        """Of each mode's warped response."""
        if self.field or self.coarse:
            return self(u).mean
        points = self.views.points(u)
        return np.column_stack([predictor.mean(points) for predictor in self.predictors])

    def response(self, u: Array) -> Array:
        each = zip(self.predictors, self.mean(u).T, strict=True)
        return np.clip(np.column_stack([predictor.warp.inverse(mean) for predictor, mean in each]), -1e38, 1e38)

    def over_time(self, u: Array, count: int, is_exact: bool = False) -> list[Band]:
        """Each check's demand at each of `count` times. `is_exact` leaves out the doubt."""
        if self.field is None:  # no call has been solved
            return [Band(*np.zeros((3, len(u), count)))] * len(self.predictors)
        doubt = 0.0 if is_exact else float(self.calibration.max())
        points, variables = self.views.points(u), self.variables(u)
        sides = np.empty((len(self.field.warps), 3, len(u), count))
        for rows in self.field.blocks(len(u)):
            own = {name: x[rows] for name, x in variables.items()}
            demands = self.field.arithmetic(self.field.learnt(points[rows]), own, doubt)
            for whole, band in zip(sides, demands.values(), strict=True):
                whole[:, rows] = band
        return [Band(*whole) for whole in sides]

    def under(self, state: LimitState) -> "Model":
        """For points that the slightly different distributions of `state` draw."""
        coarse = self.coarse and self.coarse.under(state)
        return replace(self, views=self.views.under(state.problem), variables=state.variables, coarse=coarse)

    def _has_idle_inputs(self, u: Array, dim: int) -> bool:
        """Whether one of the solver's `dim` inputs changes no prediction at the first of the points `u`."""
        if not 1 < dim <= _MOST_FOR_IDLE:
            return False
        u, steps = u[:_IDLE_POINTS], np.eye(dim + 1, u.shape[1], -1)
        means = self.mean((steps[:, None] + u).reshape(-1, u.shape[1])).reshape(dim + 1, len(u), -1)
        changes = np.abs(means[1:] - means[0]).mean(axis=1)
        return bool((changes < _IDLE_BELOW * changes.max(axis=0)).all(axis=1).any())

    def hindsight(self, u: Array, responses: Array, dim: int) -> Hindsight:
        """Of the calls at `u`. `dim` is the number of the solver's inputs."""
        lone, explained = np.zeros(len(u), dtype=bool), np.ones(len(u), dtype=bool)
        by_mode = (self.field.explained if self.field else {}) | {k: link.explained for k, link in self.links.items()}
        for mode, (s, each) in enumerate(zip(responses.T, self.predictors, strict=True)):
            lone |= np.isin(s, each.pieces.lone if each.pieces else [])
            explained &= np.isin(s, each.pieces.explained if each.pieces else by_mode.get(mode, []))
        has_pieces = any(each.pieces for each in self.predictors)
        return Hindsight(has_pieces, self._has_idle_inputs(u, dim), lone, explained, self.coarse is not None)

    @property
    def regressed(self) -> Array:
        """The modes that are not pass or fail."""
        return np.array([predictor.levels is None for predictor in self.predictors])


def jackknife(refitted: Array, whole: Array) -> Array:
    """The variance that `Fitter.refits` show, about the whole fit, so that what they all lose alike counts too."""
    count = len(refitted)
    return (count - 1) * refitted.var(axis=0) + (refitted.mean(axis=0) - whole) ** 2


class Fitter:
    def __init__(self, states: list[LimitState], chooser: Chooser, seed: int) -> None:
        self._state, self.views, self._seed = states[0], Views(states[0].problem), seed
        thresholds = np.nan_to_num(np.median([each.capacity(np.zeros((1, each.dim)))[0] for each in states], axis=0))
        self._learners = [Learner(chooser, self.views, float(r), seed % 2**31) for r in thresholds]
        self.field = FieldLearner(self._state, self.views, chooser, thresholds, seed % 2**31)
        self.earlier = earlier_of(self._state, self.views, self._state.calls.recall("earlier"))
        self.tell(self.earlier.s, self.earlier.outputs)
        self.coarse: CoarseModel | None = None
        self.improve: Callable[[Model], Model] = lambda model: model
        """For a caller that knows more than the calls show."""

    def tell(self, s: Array, outputs: Outputs | None) -> None:
        """Take the whole outputs of calls, in the history's order."""
        for row in np.flatnonzero(~np.isnan(s[:, 0])).tolist():
            self.field.add(s[row], outputs[row] if outputs else None)

    def refits(self, history: History, memory: Memory) -> list[Model]:
        """Fits that each lack another part of the calls, and that start from nothing of the fit to them all."""
        folds = np.arange(len(self.earlier) + int((~history.solver_failed).sum())) % _REFITS
        blank = Memory((None,) * len(self._learners), memory.proposal, coarse=memory.coarse)
        return [self.fit(history, blank, np.flatnonzero(folds != fold))[0] for fold in range(_REFITS)]

    def fit(self, history: History, memory: Memory, rows: Array | None = None) -> tuple[Model, Memory]:
        """To the solved calls, the earlier ones first; or only to those `rows` of them."""
        points, failed = self.views.points(history.u), history.solver_failed
        solved, s = self.earlier.points + points[~failed], np.vstack([self.earlier.s, history.s[~failed]])
        rows = np.arange(len(s)) if rows is None else rows
        found = self.field.fit(solved, s, rows, self._region(history, memory), memory.field)
        warps = found.field.warps if found else {}
        fits = [
            (Predictor(self.views, PHYSICAL, warps[k], None), None)
            if k in warps
            else learner.fit(solved[rows], s[rows, k], memory.starts[k])
            for k, learner in enumerate(self._learners)
        ]
        predictors = [predictor for predictor, _ in fits]
        is_earlier = rows < len(self.earlier)
        own, failure = np.flatnonzero(~failed)[rows[~is_earlier] - len(self.earlier)], None
        if failed_calls_that_matter(history).any():
            seen = np.union1d(own, np.flatnonzero(failed))
            failure = classify(self.views, points[seen], failed[seen], (0.0, 1.0))
        calibration = np.where([predictor.levels is None for predictor in predictors], spread_factor(history), 1.0)
        # Near a jump most misses are far under the spread, which says nothing of the doubt about the border.
        forms = [found.field if found and k in warps else each.pieces for k, each in enumerate(predictors)]
        calibration = np.maximum(calibration, [bool(form and form.has_a_jump) for form in forms])
        model = Model(self.views, predictors, calibration, failure, found and found.field, self._state.variables)
        if self.coarse and self.coarse.is_in_use:
            model = self.coarse.linked(model, history, memory.coarse, np.r_[rows[is_earlier], len(self.earlier) + own])
        return self.improve(model), replace(
            memory, starts=tuple(start for _, start in fits), field=found.saved if found else {}
        )

    def _region(self, history: History, memory: Memory) -> Region:
        rng = np.random.default_rng([self._seed, _STREAM, len(history)])
        u = memory.proposal.sample(_NEAR_FAILURE, rng) if memory.proposal else history.u[:0]
        last = history.batches[-1]
        errors = np.sqrt(last.point_variance) / np.maximum(last.surrogate_pf, 1e-300)
        return Region(
            u, probes.reach(float(last.surrogate_pf.min())), float(errors.min()) if last.pool_size else np.inf
        )
