"""What is asked of a design: a cheap objective, cheap constraints, and a target β for the system or its checks."""

import itertools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

from pfail.common.errors import InputError, brief, one_of, real, texts
from pfail.common.expression import CONSTANTS, canonical
from pfail.common.formula import Formula
from pfail.common.types import Array
from pfail.problem.checks import parse_check
from pfail.problem.family import Family
from pfail.problem.limit_state import LimitState
from pfail.problem.problem import Problem
from pfail.questions.design import annual
from pfail.questions.design.variables import Variables

SYSTEM = "system"
MAX_TARGETS = 50
_BETAS = (0.0, 7.5)  # the search for failure reaches no further
_LEAST_SIZE = 0.1
_SURVEYED = 64  # designs, over which the objective and the constraints get their scales


class Goal(NamedTuple):
    """`mode` is None for the system."""

    name: str
    beta: float
    mode: int | None

    def state_in(self, state: LimitState) -> LimitState:
        """Which fails when this goal's part of the system does."""
        return state if self.mode is None else LimitState(state.problem.with_only(self.mode), state.calls)


class DesignProblem:
    def __init__(self, problem: Problem, minimise: Any, bounds: Any, choices: Any, beta: Any, subject_to: Any) -> None:
        self.problem, self.variables = problem, Variables(problem, bounds, choices)
        self._stated_goals = _goals(problem, problem.target_beta if beta is None else beta)
        self.goals = list(self._stated_goals)
        """The system's is raised as far as an annual target needs."""
        if problem.times is not None and problem.annual_target_beta is not None:
            self.raise_the_system(annual.least_beta(problem.times, problem.annual_target_beta))
        if not isinstance(minimise, str):
            raise InputError(f'Say what to minimise, as an expression such as "b * h", not {brief(minimise)}.')
        self.minimise, self.subject_to = minimise, list(texts("subject_to", subject_to))
        self._constants = {
            name: distribution for name, distribution in problem.variables.items() if isinstance(distribution, float)
        }
        self._objective = self._checked(minimise, Formula.parse(self._spelt(minimise), problem.derived.formulas))
        if self._names.keys().isdisjoint(self._objective.names):
            raise InputError(f"{brief(minimise)} uses no design variable, so there is nothing to minimise.")
        self._rooms = [room for text in self.subject_to for room in self._rooms_of(text)]
        self.surveyed = [*map(self.variables.placed, qmc.Sobol(self.variables.size, rng=0).random(_SURVEYED))]
        self.spread = float(np.std([*map(self.objective, self.surveyed)])) or 1.0
        """Of the objective over all designs."""
        self._scales = np.ones(len(self._rooms))
        self._scales = np.array([each or 1.0 for each in np.std([*map(self.rooms, self.surveyed)], axis=0)])
        self.family = Family(problem, self.variables.spans)

    @property
    def system(self) -> int | None:
        """Its place among the goals."""
        return next((k for k, goal in enumerate(self.goals) if goal.mode is None), None)

    @property
    def betas(self) -> Array:
        return np.array([goal.beta for goal in self.goals])

    @property
    def is_raised(self) -> bool:
        return self.goals != self._stated_goals

    def raise_the_system(self, beta: float) -> None:
        goal = Goal(SYSTEM, min(round(beta, 3), _BETAS[1]), None)
        if self.system is None:
            self.goals.append(goal)
        else:
            self.goals[self.system] = max(self.goals[self.system], goal)

    def objective(self, design: Array) -> float:
        return self._evaluated(self.minimise, self._objective, design)

    def saving(self, design: Array, other: Array) -> float:
        """Of the `other`, as a share of the objective; or of some of its spread, where it is about zero."""
        old, new = map(self.objective, (design, other))
        return (old - new) / max(abs(old), _LEAST_SIZE * self.spread)

    def rooms(self, design: Array) -> Array:
        """By how much each cheap constraint holds, over its spread."""
        return np.array([self._evaluated(text, room, design) for text, room in self._rooms]) / self._scales

    def broken(self, design: Array, tolerance: float) -> list[str]:
        return [text for (text, _), room in zip(self._rooms, self.rooms(design), strict=True) if room < -tolerance]

    def stated(self) -> dict[str, Any]:
        """As plain data, and as `optimise` takes it."""
        variables, goals = self.variables, self._stated_goals
        choices = {
            each.name: dict(zip(map(str, each.labels), each.options, strict=True))
            if isinstance(each.labels[0], str)
            else each.labels
            for each in variables.choices
        }
        return {
            "minimise": self.minimise,
            "bounds": {each.name: [each.low, each.high] for each in variables.ranges},
            "choices": choices,
            "beta": goals[0].beta if [goal.mode for goal in goals] == [None] else {x.name: x.beta for x in goals},
            "subject_to": self.subject_to,
        }

    @property
    def _names(self) -> dict[str, str]:
        """For each name in a formula, the design variable that it stands for. An expression has no dots."""
        return {path.replace(".", "__"): path for path in self.variables.spans}

    def _spelt(self, text: str) -> str:
        for name, path in self._names.items():
            text = re.sub(rf"\b{re.escape(path)}\b", name, text)
        return text

    def _rooms_of(self, text: str) -> list[tuple[str, Formula]]:
        try:
            sides = parse_check(text, self._spelt(text), self.problem.derived.formulas).sides
        except InputError:
            raise InputError(f'The constraint {brief(text)} must be an inequality, as "h <= 2 * b".') from None
        rooms = (Formula.of(np.subtract, high, low) for low, high in itertools.pairwise(sides))
        return [(text, self._checked(text, room)) for room in rooms]

    def _checked(self, text: str, formula: Formula) -> Formula:
        for name in formula.names:
            if name not in (*self._names, *self._constants, *CONSTANTS):
                kind = "is random" if name in self.problem.variables else "is not a constant of the problem"
                raise InputError(
                    f"{brief(text)} uses '{name.partition('.')[0]}', which {kind}. Use only design variables and "
                    "constants there. What needs the solver or a random variable is a check."
                )
        return formula

    def _evaluated(self, text: str, formula: Formula, design: Array) -> float:
        own = self.variables.values(design)
        values = self._constants | {path.replace(".", "__"): value for path, value in own.items()}
        value = float(formula({name: np.array([values[name]]) for name in formula.names if name in values})[0, 0])
        if not np.isfinite(value):
            at = ", ".join(f"{path} = {x:.4g}" for path, x in own.items())
            raise InputError(f"{brief(text)} is undefined at {at}. Narrow the bounds.")
        return value


def _goals(problem: Problem, beta: Any) -> list[Goal]:
    if beta is None:
        raise InputError("Give the target as beta: a number for the system, or one for each check by name.")
    if not isinstance(beta, Mapping):
        return [Goal(SYSTEM, real("beta", beta, *_BETAS), None)]
    if not 0 < len(beta) <= MAX_TARGETS:
        raise InputError(f"beta may name 1 to {MAX_TARGETS} checks, not {len(beta):,}. Give one for the system.")
    goals = []
    for name, value in beta.items():
        name = name if name in problem.own_modes else canonical(str(name))
        one_of("check", name, [*problem.own_modes, SYSTEM])
        mode = problem.own_modes.index(name) if name in problem.own_modes else None
        goals.append(Goal(name, real(f"The beta of '{name}'", value, *_BETAS), mode))
    return goals
