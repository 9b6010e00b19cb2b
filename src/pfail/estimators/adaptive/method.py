"""The adaptive method. docs/mathematics.md gives the reasoning, and docs/architecture.md maps the parts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pfail.common.errors import InputError
from pfail.core.estimator import Estimate, Estimator
from pfail.estimators.adaptive.loop import in_batches
from pfail.estimators.adaptive.tuning import Tuning
from pfail.models import surrogates
from pfail.problem.limit_state import LimitState
from pfail.problem.problem import Problem
from pfail.problem.reduction import reduced

if TYPE_CHECKING:
    from pfail.estimators.adaptive.question import Extension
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

    def tuning(self) -> Tuning:
        """One set serves every problem. Only an ablation has another."""
        return Tuning()

    def prepared(self, problem: Problem) -> Problem:
        return reduced(problem)

    def estimates(self, state: LimitState, rng: np.random.Generator) -> Iterator[Estimate]:
        for [estimate] in in_batches(self.start([state], rng)):
            yield estimate
            if estimate.stalled:
                return

    def start(
        self,
        states: list[LimitState],
        rng: np.random.Generator,
        extension: "Extension | None" = None,
        is_verified: bool = True,
    ) -> "AdaptiveRun":
        """The `states` share one response."""
        from pfail.estimators.adaptive.start import start  # loads scikit-learn, which other methods do without

        dim = max(state.dim for state in states)
        if dim > MAX_RESPONSE_VARIABLES:
            raise InputError(
                f"The adaptive method takes at most {MAX_RESPONSE_VARIABLES:,} random variables, and this problem has "
                f"{dim:,}. Use the method 'subset', 'line' or 'mc'."
            )
        return start(states, self.surrogate, self.tuning(), int(rng.integers(2**63)), extension, is_verified)
