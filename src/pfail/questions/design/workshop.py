"""One model over all designs: its calls, and the one surrogate that is fitted to them."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from pfail.common.types import Array
from pfail.estimators.adaptive.probes import reach
from pfail.models.choice import Chooser
from pfail.models.emulator import Emulator, Focus, Memory
from pfail.models.link import Link
from pfail.models.model import Model
from pfail.problem.family import Family
from pfail.problem.limit_state import Calls, LimitState
from pfail.questions.design.brief import Brief
from pfail.questions.design.ledger import Ledger

_KEPT_STATES = 128


class Workshop:
    def __init__(self, brief: Brief, family: Family, calls: Calls, chooser: Chooser, seed: int) -> None:
        self.brief, self.whole, self.seed, self._family = brief, family.whole, seed, family
        self.ledger = Ledger(calls, family.whole)
        self.memory = Memory((None,) * len(family.whole.modes))
        self.coarse_fit: Callable[[Array, Model], tuple[dict[int, Link], Model]] | None = None
        """From a design and a fit there, a coarse model's fit and the links to it."""
        self.on_solved: Callable[[Array, Array, Array], None] | None = None
        """It is given the designs, the points and the responses of each batch of the search."""
        self.chooser = chooser
        self._state_at = functools.lru_cache(_KEPT_STATES)(self._state)

    def state_at(self, design: Array) -> LimitState:
        return self._state_at(design.tobytes())

    def solve(self, designs: Array, u: Array, trial: bool | Array = True) -> Array:
        """S at one point of each design, in one batch."""
        states = [self.state_at(design) for design in designs]
        each = [state.problem.response_values(point[None]) for state, point in zip(states, u, strict=True)]
        inputs = {name: np.concatenate([own[name] for own in each]) for name in each[0]}
        values, outputs = self.ledger.solve(inputs, len(u), trial)
        rows = [slice(row, row + 1) for row in range(len(u))]
        answers = ((u[row], values[row], outputs and [outputs[row.start]]) for row in rows)
        s = np.vstack([state.responses_from(*own, trial=True)[0] for state, own in zip(states, answers, strict=True)])
        if self.on_solved:
            self.on_solved(designs, u, s)
        return s

    def fit(self, design: Array) -> tuple[Model, Memory]:
        """To the calls before the ledger's latest turn."""
        emulator = Emulator([self.state_at(design)], self.ledger.dataset, self.chooser, self.seed, trusts_failures=True)
        allowed = float(ndtr(-max(goal.beta for goal in self.brief.goals)))
        model, memory = emulator.fit(Focus(reach(allowed)), self.memory)
        return model.linked(*self.coarse_fit(design, model)) if self.coarse_fit else model, memory

    def _state(self, design: bytes) -> LimitState:
        return LimitState(self._family.member(self.brief.variables.values(np.frombuffer(design))), self.ledger)
