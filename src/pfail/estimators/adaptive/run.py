"""One adaptive run, in three steps: it plans, it is told responses, and it estimates."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.core.estimator import NO_FAILURE, Estimate, rule_of_three
from pfail.estimators.adaptive import breakdown, checkpoint, control_variate, curves, diagnostics
from pfail.estimators.adaptive.batch import Batch, CallId
from pfail.estimators.adaptive.checkpoint import Memory
from pfail.estimators.adaptive.coarse import CoarseModel
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.model import Model
from pfail.estimators.adaptive.planner import Planner
from pfail.estimators.adaptive.probes import design_size, padded
from pfail.estimators.adaptive.search import failed_calls_that_matter
from pfail.estimators.adaptive.targets import SmoothTarget
from pfail.models.choice import Chooser
from pfail.models.threads import one_thread
from pfail.problem.limit_state import LimitState
from pfail.problem.outputs import Outputs


@dataclass(frozen=True)
class RunSettings:
    blind_calls: int = 80  # with no failure in sight; by then the blind search has reached its furthest
    fruitless_calls: int = 400  # with failure predicted, and never seen
    calls_per_variable: int = 3  # on top of either
    ample_designs: int = 3  # times the first design: so many earlier calls leave a coarse model nothing to save
    unready_factor: float = 3.0  # the least width of an interval that is little more than the surrogate's own word


SETTINGS = RunSettings()
UNEXPLAINED = (
    "The search met failures that the surrogate cannot account for, so Pf may be too low. "
    "State each failure mode by itself, or check with the method 'subset'."
)


class AdaptiveRun:
    def __init__(self, states: list[LimitState], chooser: Chooser, seed: int, memory: Memory | None = None) -> None:
        """`memory` is that of a fit to the earlier calls, for the first fit to start from."""
        self._states, self._calls, self.seed, self._modes = states, states[0].calls, seed, states[0].modes
        with one_thread():
            self.planner = Planner(states, chooser, seed)
        states = self._states = [target.state for target in self.planner.targets]
        self.history = History(self.planner.dim, self._modes, len(states), states[0].problem.on_failure != "stop")
        earlier = self.planner.fitter.earlier
        self.history.earlier_u = padded(earlier.u, self.planner.dim)
        self.history.earlier_s = earlier.s[: len(earlier.u)]
        coarse = [state.coarse for state in states if state.coarse]
        if coarse and len(earlier) < SETTINGS.ample_designs * design_size(states[0].solver_dim):
            model = CoarseModel(states[0], earlier, coarse[0], AdaptiveRun(coarse, chooser, seed + 1))
            self.planner.fitter.coarse = model if model.can_be_judged(len(self.planner.design(1))) else None
        self._memory = replace(memory, proposal=None) if memory else Memory((None,) * self._modes)
        self._model: Model | None = None
        self._refitted: tuple[int, Model] | None = None
        self._needs, self._has_run_on = np.ones(len(states)), False
        self.tolerances = np.ones(len(states))
        """By how much each problem's CoV may exceed the others'."""

    def plan(self, width: int | None = None, step: str | None = None) -> Batch:
        """The next batch, in rounds of `width` calls. It comes from the checkpoint `step` if there is one."""
        history, width, self._model = self.history, width or self._calls.width, None

        def make() -> tuple[Batch, Memory]:
            if not history.batches:
                return self.planner.first(width), self._memory
            if rest := self.planner.rest_of_design(history, width):
                return rest, self._memory
            with one_thread():
                batch, memory, self._model = self.planner.plan(
                    history, self._memory, width, self._needs / self.tolerances**2, self._has_run_on
                )
            return batch, memory

        step = step or f"{len(history.batches)}{history.course}"
        self.planned, self._memory = checkpoint.remembered(self._calls, step, self._modes, make)
        history.latest = len(history)
        if len(history):
            self._note_capacity_samples()
            estimates = self.of_targets()
            self._needs = np.array([min(each.cov or 1.0, 1.0) ** 2 for each in estimates], np.float32).astype(float)
            self._has_run_on |= all(each.ready for each in estimates)
        return self.planned

    def issue(self, batch: Batch, count: int) -> list[CallId]:
        """Note that the first `count` calls of the batch are being made."""
        return self.history.issue(batch, count)

    def tell(self, calls: Sequence[CallId], s: Array, outputs: Outputs | None = None) -> None:
        """Take the responses of any calls that have been issued, in any order."""
        self.planner.fitter.tell(s, outputs)
        self.history.tell(calls, s)

    def solve(self, batch: Batch, state: LimitState) -> None:
        """Issue as many of the batch's calls as the budget allows, make them, and take their responses."""
        if coarse := self.planner.fitter.coarse:
            coarse.solve(batch.u[: state.calls.affordable(len(batch.u))], self._memory.coarse)
        calls = self.issue(batch, state.calls.affordable(len(batch.u)))
        self.tell(calls, *state.solve(batch.u[: len(calls)], batch.only_searches[: len(calls)]))
        if coarse and len(self.history.batches) == 1:
            state.calls.affordable(1)
            with one_thread():
                coarse.judge(self.history, self.planner.design(state.calls.width))

    def observe(self, u: Array, s: Array, outputs: Outputs | None) -> None:
        """Take calls that were not planned here. They are not scored."""
        batch = Batch.unscored(padded(u[:, : self.planner.dim], self.planner.dim), len(self._states), self._modes)
        if self.history.batches:
            batch = replace(batch, surrogate_pf=self.history.batches[-1].surrogate_pf)
        self.tell(self.issue(batch, len(u)), s, outputs)
        self._model = None

    def surrogate(self) -> Model:
        """Fitted to all calls that have been told, from the memory of the latest plan."""
        if self._refitted is None or self._refitted[0] != len(self.history):
            self._refitted = len(self.history), self.planner.fitter.fit(self.history, self._memory)[0]
        return self._refitted[1]

    def refits(self) -> list[Model]:
        """The same, each without another part of the calls."""
        return self.planner.fitter.refits(self.history, self._memory)

    def estimates(self) -> list[Estimate]:
        """One for each problem, from the calls that have been told and the latest plan. This changes nothing."""
        return self.of_targets()

    def of_targets(self) -> list[Estimate]:
        estimates, others = map(self._estimate, range(len(self._states))), self.other_calls
        return [replace(estimate, details=estimate.details | others) for estimate in estimates]

    @property
    def other_calls(self) -> dict[str, Any]:
        fitter = self.planner.fitter
        earlier = {"earlier_calls": len(fitter.earlier)} if len(fitter.earlier) else {}
        return earlier | (fitter.coarse.details(self.history) if fitter.coarse else {})

    def _note_capacity_samples(self) -> None:
        for state, target, level in zip(self._states, self.planner.targets, self.planned.capacity_level, strict=True):
            if isinstance(target, SmoothTarget):
                target.curve.grow_to(int(level))
                state.capacity_samples = target.curve.size
            elif state.dim > state.response_dim or state.space.links:
                state.capacity_samples = sum(batch.pool_size for batch in (*self.history.batches, self.planned))

    def _estimate(self, j: int) -> Estimate:
        history = self.history
        values = self.planner.targets[j].values(history.u, history.s)
        # A far search point at which the solver failed is no evidence of failure.
        values[history.solver_failed & ~failed_calls_that_matter(history)] = 0
        if not values.any():
            return self._without_failure(self._states[j])
        estimate = control_variate.estimate(history, values, self.planned, j)
        estimate.warnings.extend([UNEXPLAINED] if self.planned.unexplained_failures else [])
        return replace(estimate, complete=functools.partial(self.completed, estimate, j))

    def _without_failure(self, state: LimitState) -> Estimate:
        history, more = self.history, SETTINGS.calls_per_variable * state.solver_dim
        blind = np.array([not batch.sees_failure for batch in history.batches])[history.batch].sum()
        stalled = bool(blind >= SETTINGS.blind_calls + more or len(history) >= SETTINGS.fruitless_calls + more)
        advice = "Check the signs and units of the model." if stalled else "Raise the budget."
        return Estimate(pf=0.0, ci=(0.0, rule_of_three(len(history))), stalled=stalled, warnings=[NO_FAILURE + advice])

    @staticmethod
    def widened(estimate: Estimate) -> Estimate:
        if estimate.ready or estimate.ci is None or estimate.pf >= 1:
            return estimate
        low, high = estimate.pf / SETTINGS.unready_factor, min(estimate.pf * SETTINGS.unready_factor, 1.0)
        return replace(estimate, ci=(min(estimate.ci[0], low), max(estimate.ci[1], high)))

    def completed(self, estimate: Estimate, j: int, model: Model | None = None) -> Estimate:
        """With the details that only a run's last estimate is worth, from the latest surrogate or this `model`."""
        history, state, planner = self.history, self._states[j], self.planner

        def make() -> Arrays:
            with one_thread():
                final = model or self._model or self.surrogate()
                return diagnostics.diagnose(state, history, planner.targets[0], final, planner.fitter.field, self.seed)

        found = self._calls.remember(checkpoint.key(f"insight{j}.{history.state}"), make)
        details = diagnostics.details(state, history, found) | {
            "explored": planner.search.explored(history, estimate.pf)
        }
        estimate = self.widened(estimate)
        details |= curves.over_time(state, estimate, found) if "first_failures" in found else {}
        warnings = [*estimate.warnings, *planner.fitter.field.warnings()]
        estimate = replace(estimate, causes=found["causes"], modes=breakdown.mode_estimates(state, estimate, found))
        return replace(estimate, details=estimate.details | details | self.other_calls, warnings=warnings)
