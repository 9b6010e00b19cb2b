"""The adaptive loop. docs/mathematics.md gives the reasoning."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pfail.core.errors import InputError, brief, one_of
from pfail.core.estimator import Estimate, Estimator
from pfail.core.limit_state import LimitState

MAX_RESPONSE_VARIABLES = 1000


@dataclass(frozen=True, kw_only=True)
class Adaptive(Estimator):
    """A surrogate of S as a control variate. `surrogate` is "gp", "nn" or any scikit-learn regressor."""

    name: ClassVar[str] = "adaptive"
    cap: ClassVar[int] = 2000
    surrogate: Any = "gp"

    def __post_init__(self) -> None:
        if isinstance(self.surrogate, str):
            one_of("surrogate", self.surrogate, ("gp", "nn"))
            if self.surrogate == "nn":
                from pfail.models.neural import import_torch

                import_torch()
        elif isinstance(self.surrogate, type) or not all(hasattr(self.surrogate, verb) for verb in ("fit", "predict")):
            raise InputError(
                f"surrogate must be 'gp', 'nn' or a regressor such as Ridge(), not {brief(self.surrogate)}."
            )

    def estimates(self, state: LimitState, rng: np.random.Generator) -> Iterator[Estimate]:
        return (estimates[0] for estimates in self.shared_estimates([state], rng))

    def shared_estimates(self, states: list[LimitState], rng: np.random.Generator) -> Iterator[list[Estimate]]:
        """Estimates for several problems that share one response, from one set of calls."""
        from pfail.pipeline.adaptive.progress import Progress  # loads scikit-learn, which other methods do without

        state = states[0]
        if max(each.dim for each in states) > MAX_RESPONSE_VARIABLES:
            raise InputError(
                f"The adaptive method takes at most {MAX_RESPONSE_VARIABLES:,} random variables, and this problem has "
                f"{state.dim:,}. Use the method 'subset', 'line' or 'mc'."
            )
        progress = Progress(states, self.surrogate, int(rng.integers(2**63)))
        while True:
            plan = progress.plan
            u = plan.u[: state.calls.affordable(len(plan.u))]
            # The median point and the scored ones are needed. The others only search, so the solver may die there.
            trial = (plan.gain[: len(u)] == 0) & u.any(axis=1)
            progress.learn(state.response(u, trial))
            estimates = progress.estimates()
            yield estimates
            if all(estimate.stalled for estimate in estimates):
                return
