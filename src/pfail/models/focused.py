"""An emulator that is focused on a problem's checks. It starts from a dataset, and takes further calls."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.models import outliers
from pfail.models.coarse import Solved, linked, paired
from pfail.models.dataset import Dataset
from pfail.models.emulator import Emulator
from pfail.models.field.bands import WIDTH
from pfail.models.field.learner import FieldLearner
from pfail.models.field.places import Region
from pfail.models.field.whole import WholeField
from pfail.models.input_transforms import PHYSICAL, InputTransforms, Points
from pfail.models.learner import Learner, training_rows
from pfail.models.model import Model
from pfail.models.predictor import Predictor
from pfail.models.selection import ModelSelection
from pfail.models.training import FitStart
from pfail.problem.limit_state import LimitState
from pfail.problem.outputs import Outputs
from pfail.problem.problem import Problem
from pfail.variables.mixture import Mixture

_NEAR_FAILURE = 128  # points at which a field's governing places are looked for
_FEWEST_FOR_A_FIELD = 5  # calls
_STREAM = 5  # of random numbers


@dataclass(frozen=True)
class Focus:
    """What a fit is for. It changes where the fit is good, and never a verified answer."""

    reach: float
    """The distance in standard space within which failure can matter."""
    calibration: Array | float = 1.0
    """For each mode, the factor on the fit's own standard deviation that new calls have shown to be due."""
    has_collapses: bool = False
    """Whether the solver has failed where that matters, since the emulator was made."""


@dataclass(frozen=True)
class WarmStart:
    """What one plan hands on to the next."""

    starts: tuple[FitStart | None, ...]
    """For each mode's surrogate."""
    proposal: Mixture | None = None
    field: Arrays = dataclasses.field(default_factory=dict)
    for_the_coarse_model: Array | None = None
    """Where it is to be solved, besides the batch's own points. It is None unless the fit leans on one."""


class FocusedEmulator(Emulator):
    """`s` has a row for each call, the dataset's first. S is NaN where the solver failed.

    The `states` share one response. A stored failure may have been an outage, so it counts only if `trusts_failures`.
    """

    def __init__(
        self,
        states: list[LimitState],
        earlier: Dataset,
        selection: ModelSelection,
        seed: int,
        trusts_failures: bool = False,
    ) -> None:
        super().__init__(input_transforms_for(states[0].problem, earlier), selection)
        self.state, self.earlier = states[0], earlier
        self._seed, self._trusts_failures = seed, trusts_failures
        limits = [each.capacity(np.zeros((1, each.dim)))[0] for each in states]
        self.thresholds = thresholds = np.nan_to_num(np.median(limits, axis=0))
        self._learners = [Learner(selection, self.input_transforms, float(r), seed % 2**31) for r in thresholds]
        self.field = FieldLearner(self.state, self.input_transforms, selection, thresholds, seed % 2**31)
        self.s = np.zeros((0, self.state.modes))
        self.is_alike = self._start_from(earlier) if len(earlier) else np.zeros(0, dtype=bool)
        """For each of the dataset's calls, as `Dataset.is_alike`."""
        self.earlier_calls = int((~self.has_failed).sum())
        self.coarse: Callable[[], tuple[Solved, Model]] | None = None
        """While a coarse model is in use, it gives that one's calls and its surrogate."""

    @property
    def first_own_row(self) -> int:
        return len(self.is_alike)

    @property
    def earlier_points(self) -> Points:
        """Of the dataset's solved calls."""
        return self.points[: self.earlier_calls]

    def solved(self, rows: Array | None = None) -> Solved:
        rows = np.flatnonzero(~self.has_failed) if rows is None else rows
        return Solved(self.input_transforms, self.points[rows], self.s[rows])

    def cold_start(self) -> WarmStart:
        return WarmStart((None,) * len(self._learners))

    def add(self, u: Array, s: Array, outputs: Outputs | None) -> None:
        reached = np.full(len(u), np.nan)
        if np.isnan(s[:, 0]).any():
            reached = self.state.calls.reached(self.state.problem.response_values(u), len(u))
        self._add(self.input_transforms.points(u), s, outputs, reached)

    def fit(self, focus: Focus, warm_start: WarmStart, rows: Array | None = None) -> tuple[Model, WarmStart]:
        """To the solved calls, or only to these `rows` of them."""
        rows = np.flatnonzero(~self.has_failed) if rows is None else rows
        runaways = self._runaways(focus)
        rows = np.setdiff1d(rows, runaways)
        is_far = self.far_past_the_limit(rows)
        is_left_out = np.asarray(is_far.any(axis=1))
        model, handed_on = self._fit(focus, warm_start, rows[~is_left_out])
        if is_left_out.any() and not self._may_fail(model, rows[is_left_out])[is_far[is_left_out]].all():
            is_left_out[:] = False  # they alone show a way to fail
            model, handed_on = self._fit(focus, warm_start, rows)
        model = replace(model, solver_failure=self._collapses(focus, rows[~is_left_out], runaways))
        return self._with_coarse(model, focus, warm_start, rows), handed_on

    def whole_field(self, warm_start: WarmStart) -> WholeField | None:
        """None if there is no more to the outputs than the demands, or too few calls have given them."""
        solved, records = np.flatnonzero(~self.has_failed), self.field.whole
        if records is None:
            return None
        has_outputs = np.array([bool(own) for own in records.each], dtype=bool)
        rows = np.flatnonzero(has_outputs & ~self.far_past_the_limit(solved).any(axis=1))
        if len(rows) < _FEWEST_FOR_A_FIELD:
            return None
        rows = rows[training_rows(self.points.x[solved[rows]])]
        table = records.table(rows)
        if not warm_start.field and all(table.length(name) == 1 for name in table.rows[0]):
            return None
        return WholeField(self.input_transforms, self.points[solved[rows]], table, warm_start.field)

    def far_past_the_limit(self, rows: Array | slice) -> Array:
        """By call and mode. Outside a series system, such a call need not fail."""
        return outliers.far_past_the_limit(self.s[rows], self.thresholds) & self.state.problem.is_series

    def _with_coarse(self, alone: Model, focus: Focus, warm_start: WarmStart, rows: Array) -> Model:
        if self.coarse is None:
            return alone
        calls, coarse = self.coarse()
        region = self._region(focus, warm_start)
        knows_its_error = len(rows) > self.state.solver_dim + 2
        return linked(alone, coarse, paired(self.solved(rows), calls), region.u if knows_its_error else region.u[:0])

    def _runaways(self, focus: Focus) -> Array:
        problem = self.state.problem
        if focus.has_collapses and problem.is_series and problem.on_failure == "fail":
            return outliers.runaways(self.s, self.thresholds)
        return np.zeros(0, dtype=int)

    def _may_fail(self, model: Model, rows: Array) -> Array:
        points = self.points[rows]
        posterior = model.at(points, self.field.variables(points))
        return np.asarray(posterior.shifted(WIDTH).likeliest() > self.thresholds)

    def _fit(self, focus: Focus, warm_start: WarmStart, rows: Array) -> tuple[Model, WarmStart]:
        solved, region = np.flatnonzero(~self.has_failed), self._region(focus, warm_start)
        found = self.field.fit(
            self.points[solved], self.s[solved], np.searchsorted(solved, rows), region, warm_start.field
        )
        field, saved = (found.field, found.saved) if found else (None, {})
        output_transforms = field.output_transforms if field else {}
        fits = [
            (Predictor(self.input_transforms, PHYSICAL, output_transforms[k], None), None)
            if k in output_transforms
            else learner.fit(self.points[rows], self.s[rows, k], warm_start.starts[k])
            for k, learner in enumerate(self._learners)
        ]
        predictors = [predictor for predictor, _ in fits]
        calibration = np.where([predictor.levels is None for predictor in predictors], focus.calibration, 1.0)
        # Near a jump most misses are far under the spread, which says nothing of the doubt about the border.
        forms = [field if k in output_transforms else each.pieces for k, each in enumerate(predictors)]
        calibration = np.maximum(calibration, [bool(form and form.has_a_jump) for form in forms])
        model = Model(self.input_transforms, predictors, calibration, None, field, self.state.variables)
        return model, replace(warm_start, starts=tuple(start for _, start in fits), field=saved)

    def _start_from(self, earlier: Dataset) -> Array:
        problem, points, s = self.state.problem, self.input_transforms.from_physical(earlier.x), earlier.values
        outputs: Outputs = earlier.outputs
        if problem.checks:
            outputs = earlier.named_outputs(problem)
            s = problem.checks.demands(outputs, self.field.variables(points))
        rows = np.flatnonzero(~np.isnan(s).any(axis=1))
        self._add(
            points[rows], -s[rows] if problem.is_limit_state else s[rows], [outputs[row] for row in rows.tolist()]
        )
        failures = np.full((len(earlier.failed), self.state.modes), np.nan)
        self._add(self.input_transforms.from_physical(earlier.failed), failures, None)
        return np.r_[
            earlier.is_alike[rows], np.full(len(failures), earlier.is_alike.any() or earlier.related.calls > 0)
        ]

    def _add(self, points: Points, s: Array, outputs: Outputs | None, reached: Array | float = np.nan) -> None:
        for row in np.flatnonzero(~np.isnan(s[:, 0])).tolist():
            self.field.add(s[row], outputs[row] if outputs else None)
        self.add_points(points, np.isnan(s[:, 0]), reached)
        self.s = np.vstack([self.s, s])

    def _collapses(self, focus: Focus, solved: Array, runaways: Array) -> Predictor | None:
        has_earlier_failures = self._trusts_failures and self.earlier_calls < self.first_own_row
        if not (focus.has_collapses or has_earlier_failures):
            return None
        rows = np.union1d(solved, np.flatnonzero(self.has_failed))
        if not self._trusts_failures:
            rows = rows[rows >= self.first_own_row]
        collapsed = runaways[(self.s[runaways] > self.thresholds).any(axis=1)]
        return self.fit_failures(np.union1d(rows, runaways), collapsed)

    def _region(self, focus: Focus, warm_start: WarmStart) -> Region:
        rng = np.random.default_rng([self._seed, _STREAM, len(self.s) - self.first_own_row])
        u = warm_start.proposal.sample(_NEAR_FAILURE, rng) if warm_start.proposal else np.zeros((0, self.state.dim))
        return Region(u, focus.reach)


def input_transforms_for(problem: Problem, earlier: Dataset) -> InputTransforms:
    whole = problem.learnt_over or problem
    return InputTransforms.spanning(whole.space, whole.response_inputs, earlier.ranges(problem)).under(problem.space)
