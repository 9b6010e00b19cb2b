"""One model over all designs: its calls, and the one surrogate that is fitted to them."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from pfail.common.types import Array
from pfail.estimators.adaptive.exploration import reach
from pfail.estimators.adaptive.method import Adaptive
from pfail.models.focused import Focus, FocusedEmulator, WarmStart
from pfail.models.model import Model
from pfail.models.multi_fidelity import MultiFidelity
from pfail.models.surrogates import selection_for
from pfail.problem.family import Family
from pfail.problem.limit_state import Calls, LimitState
from pfail.questions.design.calls import RecordedCalls
from pfail.questions.design.problem import DesignProblem

_KEPT_STATES = 128


class DesignEmulator:
    def __init__(
        self, design_problem: DesignProblem, family: Family, calls: Calls, method: Adaptive, seed: int
    ) -> None:
        self.design_problem, self.whole, self.seed, self._family = design_problem, family.whole, seed, family
        self.calls_made = RecordedCalls(calls, family.whole)
        self.warm_start = WarmStart((None,) * len(family.whole.modes))
        self.coarse_fit: Callable[[Array, Model], tuple[dict[int, MultiFidelity], Model]] | None = None
        """From a design and a fit there, a coarse model's fit and the links to it."""
        self.on_solved: Callable[[Array, Array, Array], None] | None = None
        """It is given the designs, the points and the responses of each batch of the search."""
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
        s = np.vstack([state.responses_from(*own, trial=True)[0] for state, own in zip(states, answers, strict=True)])
        if self.on_solved:
            self.on_solved(designs, u, s)
        return s

    def fit(self, design: Array) -> tuple[Model, WarmStart]:
        """To the calls before the latest turn."""
        state, dataset = self.state_at(design), self.calls_made.dataset
        emulator = FocusedEmulator([state], dataset, self.selection, self.seed, trusts_failures=True)
        allowed = float(ndtr(-max(goal.beta for goal in self.design_problem.goals)))
        model, warm_start = emulator.fit(Focus(reach(allowed)), self.warm_start)
        return model.linked(*self.coarse_fit(design, model)) if self.coarse_fit else model, warm_start

    def _state(self, design: bytes) -> LimitState:
        values = self.design_problem.variables.values(np.frombuffer(design))
        return LimitState(self._family.member(values), self.calls_made)
