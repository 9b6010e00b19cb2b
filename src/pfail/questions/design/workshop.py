"""One model over all designs: its calls, and the one surrogate that is fitted to them."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from pfail.common.types import Array
from pfail.estimators.adaptive.batch import Batch
from pfail.estimators.adaptive.checkpoint import Memory
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.model import Fitter, Model
from pfail.models.choice import ByEvidence
from pfail.models.learner import where_unsolved
from pfail.problem.family import Family
from pfail.problem.limit_state import Calls, LimitState
from pfail.questions.design.brief import Brief
from pfail.questions.design.ledger import Ledger

_KEPT_STATES = 128


class Workshop:
    def __init__(self, brief: Brief, family: Family, calls: Calls, seed: int) -> None:
        self.brief, self.whole, self.seed, self._family = brief, family.whole, seed, family
        self.ledger = Ledger(calls, family.whole)
        self.memory = Memory((None,) * len(family.whole.modes))
        self.helper: Callable[[Array, Fitter, Model], Callable[[Model], Model]] | None = None
        """From a design and a fit there, it makes what improves that fit, as a coarse model does."""
        self.on_solved: Callable[[Array, Array, Array], None] | None = None
        """It is given the designs, the points and the responses of each batch of the search."""
        self.chooser = ByEvidence()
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

    def fit(self, design: Array) -> tuple[Model, Callable[[Model], Model], Memory]:
        """To the calls before the ledger's latest turn. It also gives what was added to the plain fit."""
        state = self.state_at(design)
        fitter, history = Fitter([state], self.chooser, self.seed), History(state.dim, state.modes, 1, False)
        allowed = ndtr(-np.array([max(goal.beta for goal in self.brief.goals)]))
        history.issue(replace(Batch.unscored(history.u, 1, state.modes), surrogate_pf=allowed), 0)
        model, memory = fitter.fit(history, self.memory)
        improve = self.helper(design, fitter, model) if self.helper else lambda model: model
        if len((earlier := fitter.earlier).unsolved_points.x):
            model = replace(model, solver_failure=where_unsolved(model.views, earlier.points, earlier.unsolved_points))
        return improve(model), improve, memory

    def _state(self, design: bytes) -> LimitState:
        return LimitState(self._family.member(self.brief.variables.values(np.frombuffer(design))), self.ledger)
