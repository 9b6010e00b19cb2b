"""One adaptive run's state: it journals each plan before it is solved, and turns the ledger into estimates."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from pfail.core.density import densities
from pfail.core.estimator import NO_FAILURE, Estimate, rule_of_three
from pfail.core.limit_state import LimitState
from pfail.core.types import Array, Arrays
from pfail.pipeline.adaptive.insight import insight
from pfail.pipeline.adaptive.ledger import NOTHING, Ledger, Plan
from pfail.pipeline.adaptive.planner import Model, Planner
from pfail.pipeline.adaptive.scout import deaths_that_matter
from pfail.pipeline.adaptive.tally import tally
from pfail.pipeline.adaptive.targets import SmoothTarget


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _one_thread() -> Any:
    """Small matrices gain nothing from threads, and the solver needs the cores."""
    return _libraries().limit(limits=1, user_api="blas")


class Progress:
    def __init__(self, states: list[LimitState], surrogate: Any, seed: int) -> None:
        self._states, self._calls = states, states[0].calls
        with _one_thread():
            self._planner = Planner(states, surrogate, seed)
        self.plan = Plan(**self._calls.remember("plan0", lambda: self._planner.first().arrays()))
        self._ledger = Ledger(self._planner.dim, states[0].modes, states[0].problem.on_failure != "stop")
        self._memory: Arrays = {}
        self._model: Model | None = None
        self._needs, self._passed, self._blind = np.ones(len(states)), 0, 0

    def learn(self, s: Array) -> None:
        """Take in the responses of the current plan, and make the next one or read it from the journal."""
        self._blind += len(s) if self.plan.guess.max() <= NOTHING else 0
        self._ledger.add(self.plan, s)
        step, previous, self._model = f"{len(self._ledger.plans)}{self._ledger.course}", self._memory, None

        @functools.cache
        def made() -> tuple[Plan, Arrays]:
            with _one_thread():
                plan, memory, self._model = self._planner.plan(self._ledger, previous, self._needs, self._passed)
            return plan, memory

        self._memory = self._calls.remember(f"memory{step}", lambda: made()[1])
        self.plan = Plan(**self._calls.remember(f"plan{step}", lambda: made()[0].arrays()))

    def estimates(self) -> list[Estimate]:
        estimates = [self._estimate(j) for j in range(len(self._states))]
        self._needs = np.array([min(estimate.cov or 1.0, 1.0) ** 2 for estimate in estimates], dtype=np.float32).astype(
            float
        )
        self._passed += all(estimate.ready for estimate in estimates)
        return estimates

    def _estimate(self, j: int) -> Estimate:
        ledger, state, target = self._ledger, self._states[j], self._planner.targets[j]
        if isinstance(target, SmoothTarget):
            target.curve.grow_to(int(self.plan.capacity_level[j]))
            state.capacity_samples = target.curve.size
        elif state.dim > state.response_dim or state.space.links:
            state.capacity_samples = sum(int(plan.pool_size) for plan in (*ledger.plans, self.plan))
        values = target.values(ledger.u, ledger.s)
        # A far search point at which the solver died is no evidence of failure.
        values[np.isnan(ledger.s[:, 0]) & ~deaths_that_matter(ledger)] = 0
        if not values.any():
            stalled = self._blind >= 80 + 3 * state.response_dim or len(ledger) >= 400 + 3 * state.response_dim
            advice = "Check the signs and units of the model." if stalled else "Raise the budget."
            return Estimate(
                pf=0.0, ci=(0.0, rule_of_three(len(ledger))), stalled=stalled, warnings=[NO_FAILURE + advice]
            )
        estimate = tally(ledger, values, self.plan, j)
        if self.plan.loose_ends:
            estimate.warnings.append(
                "The search met failures that the surrogate cannot account for, so Pf may be too low. "
                "State each failure mode by itself, or check with the method 'subset'."
            )
        return replace(estimate, complete=functools.partial(self._complete, estimate, j))

    def _complete(self, estimate: Estimate, j: int) -> Estimate:
        ledger, state = self._ledger, self._states[j]

        def make() -> Arrays:
            with _one_thread():
                self._model = self._model or self._planner.fit(ledger, self._memory)[0]
                return insight(self._planner, state, ledger, self._model)

        found = self._calls.remember(f"insight{j}.{len(ledger)}{ledger.course}", make)
        details = {
            "importance": dict(zip(state.space.variables, found["importance"].tolist(), strict=True)),
            "design_point": state.space.point(found["design_point"][0]) if len(found["design_point"]) else None,
            "explored": self._planner.scout.explored(ledger, estimate.pf),
            "densities": densities(found["response"], found["capacity"], state.problem.is_limit_state),
            **self._holdout(state),
        }
        if not estimate.ready and estimate.ci is not None and estimate.pf < 1:
            # Too few checks, or a search still owed: the variance is little more than the surrogate's own word.
            wide = (min(estimate.ci[0], estimate.pf / 3), min(max(estimate.ci[1], estimate.pf * 3), 1.0))
            estimate = replace(estimate, ci=wide)
        return replace(estimate, causes=found["causes"], details=estimate.details | details)

    def _holdout(self, state: LimitState) -> dict[str, Any]:
        """The first mode's predictions, each made before its call, over the later half of the scored calls."""
        ledger = self._ledger
        rows = np.flatnonzero(ledger.scored & np.isfinite(ledger.predicted[:, 0] - ledger.s[:, 0]))
        rows = rows[len(rows) // 2 :][-300:]
        if not rows.size:
            return {"surrogate_error": None}
        sign = -1 if state.problem.is_limit_state else 1
        true, predicted = sign * ledger.s[rows, 0], np.clip(sign * ledger.predicted[rows, 0], -1e100, 1e100)
        rms = float(np.sqrt(np.mean((true - predicted) ** 2)))
        return {"surrogate_error": {"rms": rms, "points": len(rows), "true": true, "predicted": predicted}}
