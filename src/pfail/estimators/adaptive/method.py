"""The adaptive method. docs/mathematics.md gives the reasoning, and docs/architecture.md maps the parts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pfail.common.errors import InputError
from pfail.core.estimator import Estimate, Estimator
from pfail.models import surrogates
from pfail.problem.limit_state import LimitState
from pfail.problem.problem import Problem

if TYPE_CHECKING:
    from pfail.estimators.adaptive.run import AdaptiveRun

MAX_RESPONSE_VARIABLES = 1000


@dataclass(frozen=True, kw_only=True)
class Adaptive(Estimator):
    """A surrogate of S as a control variate. `surrogate` is "gp", "nn", a regressor or a `pf.Surrogate`."""

    name: ClassVar[str] = "adaptive"
    cap: ClassVar[int] = 2000
    takes_evidence: ClassVar[bool] = True
    surrogate: Any = surrogates.DEFAULT

    def __post_init__(self) -> None:
        surrogates.checked(self.surrogate)

    def prepared(self, problem: Problem) -> Problem:
        return problem.reduced()

    def estimates(self, state: LimitState, rng: np.random.Generator) -> Iterator[Estimate]:
        return (estimates[0] for estimates in self.shared_estimates([state], rng))

    def shared_estimates(self, states: list[LimitState], rng: np.random.Generator) -> Iterator[list[Estimate]]:
        """The `states` share one response."""
        return self.rounds(self.start(states, rng), states[0])

    def rounds(self, run: "AdaptiveRun", state: LimitState) -> Iterator[list[Estimate]]:
        """The loop: plan a batch, solve it, tell the responses, estimate."""
        batch = run.plan()
        while True:
            run.solve(batch, state)
            batch = run.plan()
            yield (estimates := run.estimates())
            if all(estimate.stalled for estimate in estimates):
                return

    def start(self, states: list[LimitState], rng: np.random.Generator) -> "AdaptiveRun":
        from pfail.estimators.adaptive.run import AdaptiveRun  # loads scikit-learn, which other methods do without
        from pfail.estimators.adaptive.updating import UpdatingRun

        if (dim := max(state.dim for state in states)) > MAX_RESPONSE_VARIABLES:
            raise InputError(
                f"The adaptive method takes at most {MAX_RESPONSE_VARIABLES:,} random variables, and this problem has "
                f"{dim:,}. Use the method 'subset', 'line' or 'mc'."
            )
        kind = UpdatingRun if states[0].problem.evidence else AdaptiveRun
        return kind(states, surrogates.chooser_for(self.surrogate), int(rng.integers(2**63)))
