"""Importance sampling at the design points."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pfail.common.errors import one_of, real
from pfail.core.estimator import Estimate, Estimator
from pfail.estimators.average import Average
from pfail.estimators.batches import next_batch
from pfail.estimators.design_point import DEFAULT_STARTS
from pfail.estimators.proposals import at_design_points
from pfail.problem.limit_state import LimitState


@dataclass(frozen=True, kw_only=True)
class ImportanceSampling(Estimator):
    """Samples about each design point, from a `proposal` that is normal in "standard" or in "physical" space.

    `spread` multiplies the proposal's standard deviations. `starts` is as for FORM.
    """

    name: ClassVar[str] = "is"
    needs_slopes: ClassVar[bool] = True
    cap: ClassVar[int] = 1_000_000
    n: int | None = None
    proposal: str = "standard"
    spread: float = 1.0
    starts: int = DEFAULT_STARTS

    def __post_init__(self) -> None:
        self._whole("n", 2)
        self._whole("starts", most=1000)
        one_of("proposal", self.proposal, ("standard", "physical"))
        real("spread", self.spread, 0.7, 100)

    def estimates(self, state: LimitState, rng: np.random.Generator) -> Iterator[Estimate]:
        centres = at_design_points(state, self.starts)
        proposal, average = centres.proposal(state, self.proposal, self.spread), Average(state.modes)
        while size := next_batch(state, average.n, self.n, first=100):
            if self.n is None and centres.overlook_failed_calls(state):
                centres, average = centres.with_the_median(), Average(state.modes)
                proposal = centres.proposal(state, self.proposal, self.spread)
                continue
            u, log_weights = proposal.draw(size, rng)
            possible = log_weights > -np.inf
            if not possible.all():
                u, log_weights = u[possible], log_weights[possible]
            margins = state.margins(u)
            fails = state.fails(margins)
            average.add(size, log_weights[fails], state.causes(margins[fails]))
            estimate = average.estimate(20, math.inf if self.n else 5000, centres.warnings_for(state), centres.details)
            yield replace(estimate, ready=False) if centres.overlook_failed_calls(state) else estimate
            if estimate.stalled:
                return
