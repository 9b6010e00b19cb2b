"""One model over all designs: its calls, and the one surrogate that is fitted to them."""

import functools

import numpy as np
from scipy.special import ndtr

from pfail.common.types import Array
from pfail.estimators.adaptive.exploration import reach
from pfail.estimators.adaptive.method import Adaptive
from pfail.models.coarse import Solved
from pfail.models.focused import Focus, FocusedEmulator, WarmStart
from pfail.models.model import Model
from pfail.models.surrogates import selection_for
from pfail.problem.family import Family
from pfail.problem.limit_state import Calls, LimitState
from pfail.questions.design.calls import RecordedCalls
from pfail.questions.design.problem import DesignProblem
from pfail.questions.design.quantiles import MarginQuantiles

_KEPT_STATES = 128


class DesignEmulator:
    def __init__(
        self, design_problem: DesignProblem, family: Family, calls: Calls, method: Adaptive, seed: int
    ) -> None:
        self.design_problem, self.whole, self.seed, self._family = design_problem, family.whole, seed, family
        self.calls_made = RecordedCalls(calls, family.whole)
        self.warm_start = WarmStart((None,) * len(family.whole.modes))
        self._coarse: DesignEmulator | None = None
        self.tuning = method.tuning()
        self.selection = selection_for(method.surrogate, self.tuning.forms)
        self._state_at = functools.lru_cache(_KEPT_STATES)(self._state)

    def state_at(self, design: Array) -> LimitState:
        return self._state_at(design.tobytes())

    def solve(self, designs: Array, u: Array, trial: bool | Array = True) -> Array:
        """S at one point of each design, in one batch."""
        states = [self.state_at(design) for design in designs]
        each = [state.problem.response_values(point[None]) for state, point in zip(states, u, strict=True)]
        inputs = {name: np.concatenate([own[name] for own in each]) for name in each[0]}
        values, outputs = self.calls_made.solve(inputs, len(u), trial)
        rows = [slice(row, row + 1) for row in range(len(u))]
        answers = ((u[row], values[row], outputs and [outputs[row.start]]) for row in rows)
        return np.vstack(
            [state.responses_from(*own, trial=True)[0] for state, own in zip(states, answers, strict=True)]
        )

    def focused(self, design: Array, states: list[LimitState], seed: int, trusts_failures: bool) -> FocusedEmulator:
        """On these `states` of one design, from the calls before the latest turn."""
        emulator = FocusedEmulator(states, self.calls_made.dataset, self.selection, seed, trusts_failures)
        if coarse := self._coarse:
            coarse.calls_made.turn()
            as_now = coarse._at(design)  # a run that is taken up again must fit it to the same calls, though later
            surrogate = functools.cache(lambda: as_now.fit(self._focus, coarse.warm_start)[0])
            emulator.coarse = lambda: (coarse.solved(design), surrogate())
        return emulator

    def fit(self, design: Array) -> tuple[Model, WarmStart]:
        return self._at(design).fit(self._focus, self.warm_start)

    def quantiles(
        self, model: Model, design: Array, rng: np.random.Generator, is_fine: bool = False
    ) -> MarginQuantiles:
        return MarginQuantiles(self.state_at, model, self.design_problem.goals, design, rng, is_fine)

    def solved(self, design: Array) -> Solved:
        """All calls so far. It begins a turn."""
        self.calls_made.turn()
        return self._at(design).solved()

    def lean_on(self, coarse: "DesignEmulator") -> None:
        self._coarse, self.calls_made.coarse = coarse, coarse.calls_made

    @property
    def _focus(self) -> Focus:
        return Focus(reach(float(ndtr(-self.design_problem.betas.max()))))

    def _at(self, design: Array) -> FocusedEmulator:
        return self.focused(design, [self.state_at(design)], self.seed, trusts_failures=True)

    def _state(self, design: bytes) -> LimitState:
        values = self.design_problem.variables.values(np.frombuffer(design))
        return LimitState(self._family.member(values), self.calls_made)
