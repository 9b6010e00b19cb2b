"""The plain question: how likely is failure?"""

import functools
from dataclasses import replace

from pfail.core.estimator import Estimate
from pfail.estimators.adaptive import breakdown, curves, diagnostics
from pfail.estimators.adaptive.question import Progress, Question, has_thin_pools, widened
from pfail.estimators.adaptive.targets import target_for
from pfail.problem.limit_state import LimitState

_THIN = (
    "The structure fails in more ways than the samples cover, so Pf may be far too low. Take fewer times or "
    "variables, or check with the method 'subset'."
)


class Probability(Question):
    def __init__(self, state: LimitState, seed: int) -> None:
        self.state, self.targets, self.tolerances = state, [target_for(state, seed)], [1.0]

    def answer(self, estimates: list[Estimate], run: Progress, columns: slice) -> Estimate:
        [estimate] = estimates
        if not estimate.pf:
            return estimate
        if estimate.ready and has_thin_pools(run, columns):
            parts = estimate.details["variance_parts"]
            is_limiting = parts["pool"] > parts["surrogate"]
            stalled = is_limiting and run.has_its_largest_pool and run.has_looked_everywhere
            estimate = replace(estimate, ready=False, stalled=stalled, warnings=[*estimate.warnings, _THIN])
        return replace(estimate, complete=functools.cache(lambda: self._completed(estimate, run, columns.start)))

    def _completed(self, estimate: Estimate, run: Progress, number: int) -> Estimate:
        state, field = self.state, run.emulator.field
        found = run.remember(
            f"insight{number}.", lambda: diagnostics.diagnose(state, run.integrator(), run.history, field, run.seed)
        )
        estimate = widened(estimate)
        details = diagnostics.details(state, run.history, found) | {"explored": run.explored(estimate.pf)}
        return replace(
            estimate,
            causes=found["causes"],
            modes=breakdown.mode_estimates(state, estimate, found),
            details=estimate.details | details | curves.over_time(state, estimate, found),
            warnings=[*estimate.warnings, *field.warnings()],
        )
