"""One adaptive run, in four steps: it plans calls, issues them, is told their responses, and answers."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.core.estimator import NO_FAILURE, Estimate, rule_of_three
from pfail.core.forecast import Outlook
from pfail.estimators.adaptive import checkpoint, control_variate, exploration, proposal
from pfail.estimators.adaptive.batch import Batch, CallId
from pfail.estimators.adaptive.calibration import Calibration
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.integrator import Integrator
from pfail.estimators.adaptive.planner import Plan, Planner
from pfail.estimators.adaptive.question import Question
from pfail.estimators.adaptive.search import failed_calls_that_matter
from pfail.estimators.adaptive.targets import SmoothTarget
from pfail.estimators.adaptive.tuning import Tuning
from pfail.models.focused import Focus, FocusedEmulator, WarmStart
from pfail.models.model import Model
from pfail.models.threads import one_thread
from pfail.problem.outputs import Outputs
from pfail.variables.mixture import rounded


@dataclass(frozen=True)
class RunSettings:
    blind_calls: int = 80  # with no failure in sight; by then the blind search has reached its furthest
    fruitless_calls: int = 400  # with failure predicted, and never seen
    calls_per_variable: int = 3  # on top of either


SETTINGS = RunSettings()
UNEXPLAINED = (
    "The search met failures that the surrogate cannot account for, so Pf may be too low. "
    "State each failure mode by itself, or check with the method 'subset'."
)


class AdaptiveRun:
    """The same calls serve all its `questions`. `warm_start` is from a like run."""

    def __init__(
        self,
        questions: Sequence[Question],
        emulator: FocusedEmulator,
        tuning: Tuning,
        seed: int,
        warm_start: WarmStart | None = None,
    ) -> None:
        self.questions, self.emulator, self.tuning, self.seed = questions, emulator, tuning, seed
        self.state = state = emulator.state
        self.targets = [target for question in questions for target in question.targets]
        self.planner = Planner(self.targets, emulator, tuning, seed)
        self.history = History(self.planner.dim, state.modes, len(self.targets), state.problem.on_failure != "stop")
        self.history.start_from(emulator)
        self.planned = self.planner.unscored(self.history.u)
        self.warm_start = replace(warm_start, proposal=None) if warm_start else emulator.cold_start()
        self._planned_on: Model | None = None
        self._refitted: tuple[int, Model] | None = None
        self._variances: Array | None = None
        """Each target's relative one, at the latest plan."""
        self._has_run_on = False
        self.has_its_largest_pool = False
        """Whether the latest plan was free to enlarge the pool, and did not."""

    # The four steps.

    def plan(self, width: int | None = None, step: str | None = None) -> Batch:
        """The next batch, in rounds of `width` calls. It comes from the checkpoint `step` if there is one."""
        history, calls, self._planned_on = self.history, self.state.calls, None
        step = step or f"{len(history.batches)}{history.course}"
        make = functools.partial(self._next_batch, width or calls.width)
        with one_thread():
            self.planned, self.warm_start = checkpoint.remembered(calls, step, self.state.modes, make)
        history.latest = len(history)
        if len(history):
            self.has_its_largest_pool = self._has_run_on and self.planned.pool_size <= history.batches[-1].pool_size
            self._note_capacity_samples()
            estimates = self.estimates()
            self._variances = rounded(np.array([min(each.cov or 1.0, 1.0) ** 2 for each in estimates]))
            self._has_run_on |= all(each.ready for each in estimates)
        return self.planned

    def issue(self, batch: Batch, affordable: Callable[[int], int]) -> list[CallId]:
        """As many of the batch's calls as are `affordable` of so many."""
        return self.history.issue(batch, affordable(len(batch.u)))

    def tell(self, calls: Sequence[CallId], s: Array, outputs: Outputs | None = None) -> None:
        """Take the responses of any calls that it has issued, in any order."""
        self.history.tell(calls, s)
        self.emulator.add(self.history.u[len(self.history) - len(calls) :], s, outputs)
        is_far = self.emulator.far_past_the_limit(slice(None))[self.emulator.first_own_row :]
        self.history.excuse(is_far & (self.history.predicted > self.emulator.thresholds))

    def answers(self) -> list[Estimate]:
        """One for each question, from the calls that have been told and the latest plan. This changes nothing."""
        others = self.other_calls()
        estimates = [replace(estimate, details=estimate.details | others) for estimate in self.estimates()]
        answers, start = [], 0
        for question in self.questions:
            columns = slice(start, start + len(question.targets))
            answer = question.answer(estimates[columns], self, columns)
            answers.append(replace(answer, details=answer.details | others, outlook=self._outlook(columns)))
            start = columns.stop
        return answers

    @property
    def wants_calls(self) -> bool:
        """It never sees the target, so it is for the caller to stop."""
        return True

    def make_calls(self) -> None:
        self.solve(self.planned)

    def solve(self, batch: Batch) -> None:
        calls = self.issue(batch, self.state.calls.affordable)
        self.tell(calls, *self.state.solve(batch.u[: len(calls)], batch.only_searches[: len(calls)]))

    def make_trial_calls(self) -> None:
        """Those that must all be back before any other can be planned. Only a coarse model needs some."""

    # What has been learnt.

    def estimates(self) -> list[Estimate]:
        """One for each target."""
        return [self._estimate(j) for j in range(len(self.targets))]

    def other_calls(self) -> dict[str, Any]:
        earlier = {
            "earlier_calls": self.emulator.earlier_calls,
            "earlier_constants": list(self.emulator.earlier.constants),
        }
        return {key: value for key, value in earlier.items() if value}

    def surrogate(self) -> Model:
        """Fitted to all calls that have been told, from the warm start of the latest plan."""
        if self._refitted is None or self._refitted[0] != len(self.history):
            self._refitted = len(self.history), self._fit(self.warm_start)[0]
        return self._refitted[1]

    def refits(self) -> list[Model]:
        """The same, each without another part of the calls, and from nothing of the fit to them all."""
        cold = replace(self.warm_start, starts=self.emulator.cold_start().starts, field={})
        return [self._fit(cold, rows)[0] for rows in self.emulator.folds()]

    def integrator(self, model: Model | None = None) -> Integrator:
        """On the fit of the latest plan, unless it is given another."""
        model = model or self._planned_on or self.surrogate()
        failure = self.targets[0]
        anchors = functools.partial(proposal.anchors, self.history, failure, model, None, most=self.tuning.anchors)
        return Integrator(model, failure, anchors)

    def explored(self, pf: float) -> float:
        return self.planner.search.explored(self.history, pf)

    @property
    def has_looked_everywhere(self) -> bool:
        return len(self.history) >= SETTINGS.blind_calls + SETTINGS.calls_per_variable * self.state.solver_dim

    def remember(self, name: str, make: Callable[[], Arrays]) -> Arrays:
        with one_thread():
            return self.state.calls.remember(checkpoint.key(f"{name}{self.history.state}"), make)

    # The parts of a plan, which a run with a coarse model adds to.

    def _next_batch(self, width: int) -> tuple[Batch, WarmStart]:
        if not self.history.batches:
            return self.planner.unscored(self.planner.design(self.history, width)), self.warm_start
        plan, _, warm_start = self._plan_from(self.warm_start, width)
        return plan.batch, warm_start

    def _plan_from(self, warm_start: WarmStart, width: int) -> tuple[Plan, Model, WarmStart]:
        model, warm_start = self._fit(warm_start)
        self._planned_on = model
        plan = self.planner.plan(self.history, model, warm_start.proposal, width, self._needs(), self._has_run_on)
        return plan, model, replace(warm_start, proposal=plan.proposal)

    def _fit(self, warm_start: WarmStart, rows: Array | None = None) -> tuple[Model, WarmStart]:
        history = self.history
        calibration = Calibration(history, self.tuning.calibration)
        focus = Focus(
            reach=exploration.reach(history.least_pf),
            calibration=calibration.spread_factor(),
            has_collapses=bool(failed_calls_that_matter(history).any()),
        )
        return self.emulator.fit(focus, warm_start, rows)

    def _outlook(self, columns: slice) -> Outlook:
        error = min(self.planned.call_errors[columns].max(), 1e3) if self.planned.sees_failure else 1.0
        unscored = max(self.tuning.interval.fewest_scored - int(self.history.scored.sum()), self._confirmations_due())
        short = self.planner.search.fewest_calls - len(self.history) - self.emulator.earlier_calls
        due = self.planned.searches_due
        return Outlook(float(error), due, max(unscored + due, short) + 1)

    def _needs(self) -> Array:
        """How much each target is in need of calls."""
        if self._variances is None:
            return np.ones(len(self.targets))
        return self._variances / np.concatenate([question.tolerances for question in self.questions]) ** 2

    def _note_capacity_samples(self) -> None:
        for target, level in zip(self.targets, self.planned.capacity_level, strict=True):
            state = target.state
            if isinstance(target, SmoothTarget):
                target.curve.grow_to(int(level))
                state.capacity_samples = target.curve.size
            elif state.dim > state.response_dim or state.space.links:
                state.capacity_samples = sum(batch.pool_size for batch in (*self.history.batches, self.planned))

    def _estimate(self, j: int) -> Estimate:
        history = self.history
        values = self.targets[j].values(history.u, history.s)
        # A far search point at which the solver failed is no evidence of failure.
        values[history.solver_failed & ~failed_calls_that_matter(history)] = 0
        if not values.any():
            return self._without_failure()
        estimate = control_variate.estimate(history, values, self.planned, j, self.tuning.interval)
        if self.planned.unexplained_failures:
            estimate.warnings.append(UNEXPLAINED)
        return replace(estimate, ready=estimate.ready and not (self._has_just_missed() or self._confirmations_due()))

    def _confirmations_due(self) -> int:
        return Calibration(self.history, self.tuning.calibration).confirmations_due(self.planned.surrogate_pf[0])

    def _has_just_missed(self) -> bool:
        """In a mode that some call has failed."""
        has_failed = (self.history.s > self.emulator.thresholds).any(axis=0)
        return bool((has_failed & Calibration(self.history, self.tuning.calibration).has_just_missed()).any())

    def _without_failure(self) -> Estimate:
        history, more = self.history, SETTINGS.calls_per_variable * self.state.solver_dim
        blind = np.array([not batch.sees_failure for batch in history.batches])[history.batch].sum()
        stalled = bool(blind >= SETTINGS.blind_calls + more or len(history) >= SETTINGS.fruitless_calls + more)
        advice = "Check the signs and units of the model." if stalled else "Raise the budget."
        return Estimate(pf=0.0, ci=(0.0, rule_of_three(len(history))), stalled=stalled, warnings=[NO_FAILURE + advice])
