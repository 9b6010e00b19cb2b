"""When a run has answered its question."""

from collections.abc import Sequence
from dataclasses import dataclass

from pfail.core import looks
from pfail.core.estimator import Estimate
from pfail.core.forecast import calls_to_go
from pfail.core.verdict import State, judge
from pfail.pipeline.evaluator import Evaluator
from pfail.pipeline.outcome import conclude
from pfail.pipeline.request import Request
from pfail.problem.limit_state import LimitState


@dataclass(frozen=True)
class Stopping:
    """Its methods take an estimate for each of the `states`."""

    request: Request
    states: Sequence[LimitState]
    evaluator: Evaluator

    def is_over(self, estimates: list[Estimate]) -> bool:
        each = zip(self.reported(estimates), self.states, strict=True)
        return all(estimate.stalled or self._is_answered(estimate, state) for estimate, state in each)

    def reported(self, estimates: list[Estimate]) -> list[Estimate]:
        if not self.request.until:
            return estimates
        return [looks.allowing_for_looks(estimate, self.request.cov) for estimate in estimates]

    def stops(self, estimates: list[Estimate], ended: str) -> list[str]:
        """`ended` is for those that have no answer and have not stalled."""
        each = zip(self.reported(estimates), self.states, strict=True)
        return ["target" if self._is_answered(x, state) else "stalled" if x.stalled else ended for x, state in each]

    def forecast(self, estimate: Estimate, state: LimitState) -> dict[str, float | None]:
        """The calls and the solver's time that are still needed, where that can be told."""
        wanted, covs = self.request.cov, [each.cov for each in (estimate, *estimate.further) if each.cov]
        if not (wanted and estimate.cov and self.evaluator.calls):
            return {"calls_to_go": None, "seconds_to_go": None}
        calls = 0
        if not self._is_answered(estimate, state):
            if self.request.until and self.request.target_beta is not None:
                wanted = max(wanted, looks.cov_for_a_verdict(estimate.pf, self.request.target_beta))
            calls = calls_to_go(self.evaluator.calls, max(covs), wanted, estimate.outlook)
        return {"calls_to_go": calls, "seconds_to_go": calls * self.evaluator.seconds_a_call}

    def _is_answered(self, estimate: Estimate, state: LimitState) -> bool:
        return estimate.meets(self.request.cov) or self._has_a_verdict(estimate, state)

    def _has_a_verdict(self, estimate: Estimate, state: LimitState) -> bool:
        target = self.request.target_beta
        if not self.request.until or target is None or not looks.lies_to_one_side(estimate, target):
            return False
        # Failed calls can still widen the interval, and a warning can bar a verdict.
        result = conclude(estimate, state, "target", [], self.evaluator, method="", seed=0)
        return judge(result, target).state in (State.MET, State.NOT_MET)
