"""The cheapest design on the surrogate: SLSQP for the ranges, and integer programs for the choices."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp, minimize

from pfail.core.types import Array
from pfail.estimators.design.brief import Brief
from pfail.estimators.design.reserves import Reading, Reserves


@dataclass(frozen=True)
class OptimiserSettings:
    """The objective is over its spread, and a constraint in units of β or over its spread."""

    penalty: float = 30.0  # of a shortfall; far more than a unit of β costs, so that one is left only if it must be
    cheap_weight: float = 30.0  # times as much for a cheap constraint, which never gives way to a target
    difference: float = 2e-3  # of a range; well above the features' rounding
    steps: int = 30
    tolerance: float = 1e-4
    held: float = 1e-7  # under which a cheap constraint counts as met
    trials: int = 12  # of integer programs
    patience: int = 3  # trials in a row that gain nothing
    options: int = 100  # that are tried one at a time for each program; the nearest in cost, if there are more
    reach: float = 0.3  # of a range, over which its slope is trusted in a program


SETTINGS = OptimiserSettings()


class Optimiser:
    """With no `reserves` it knows only the cheap constraints. `aims` are the β wanted over each target."""

    def __init__(
        self,
        brief: Brief,
        reserves: Reserves | None,
        centre: Array,
        aims: Array | float = 0.0,
        optimism: float = 0.0,
        cost: Callable[[Array], float] | None = None,
    ) -> None:
        self._brief, self._reserves, self._optimism, self._centre = brief, reserves, optimism, centre
        self._cost = cost or (lambda design: brief.objective(design) / brief.spread)
        self._free = len(brief.variables.ranges)
        self._read = functools.lru_cache(256)(self._reading)
        self._aims = aims
        self._rates = self._read(centre.tobytes()).rate if reserves else np.zeros(0)

    def best(self, start: Array | None = None) -> Array:
        best = current = self._polished(self._centre if start is None else start)
        tried, idle = [best[self._free :]], 0
        while self._brief.variables.choices and len(tried) <= SETTINGS.trials and idle < SETTINGS.patience:
            proposed = self._proposed(current, tried)
            if proposed is None or (proposed[1] >= self.merit(best) and not self._free):
                break
            current = self._polished(proposed[0])
            tried.append(current[self._free :])
            best, idle = (current, 0) if self.merit(current) < self.merit(best) else (best, idle + 1)
        return best

    def merit(self, design: Array) -> float:
        return self._cost(design) + SETTINGS.penalty * self.shortfall(design)

    def shortfall(self, design: Array) -> float:
        return float(-self._rooms(design).min(initial=0.0))

    def _reading(self, design: bytes) -> Reading:
        assert self._reserves is not None
        return self._reserves.at(np.frombuffer(design), self._optimism)

    def _rooms(self, design: Array) -> Array:
        cheap = SETTINGS.cheap_weight * self._brief.rooms(design)
        return (
            np.r_[self._read(design.tobytes()).reserve / self._rates - self._aims, cheap] if self._reserves else cheap
        )

    def _slopes(self, design: Array) -> Array:
        """Of the cost, and then of each room, by the ranges. A quantile moves as its critical points do."""
        critical = self._read(design.tobytes()).critical if self._reserves else None

        def near(design: Array) -> Array:
            own = np.zeros(0)
            if self._reserves and critical is not None:
                own = self._reserves.margins(design, critical, self._optimism).mean(axis=1) / self._rates
            return np.r_[self._cost(design), own, SETTINGS.cheap_weight * self._brief.rooms(design)]

        here, columns = near(design), []
        for k in range(self._free):
            step = np.copysign(SETTINGS.difference, 0.5 - design[k])
            columns.append((near(design + step * np.eye(len(design))[k]) - here) / step)
        return np.reshape(columns, (self._free, len(here))).T

    def _polished(self, start: Array) -> Array:
        """With the choices held. The last unknown is the shortfall, so that there is always a feasible step."""
        if not self._free:
            return start

        def design(x: Array) -> Array:
            return np.r_[np.clip(x[:-1], 0, 1), start[self._free :]]

        slopes = functools.lru_cache(4)(lambda key: self._slopes(np.frombuffer(key)))
        seen = [start]
        limit = {
            "type": "ineq",
            "fun": lambda x: np.r_[self._rooms(design(x)), 0.0] + x[-1],
            "jac": lambda x: np.column_stack(
                [rows := np.vstack([slopes(design(x).tobytes())[1:], 0 * x[1:]]), np.ones(len(rows))]
            ),
        }
        found = minimize(
            lambda x: self._cost(design(x)) + SETTINGS.penalty * x[-1],
            np.r_[start[: self._free], self.shortfall(start)],
            jac=lambda x: np.r_[slopes(design(x).tobytes())[0], SETTINGS.penalty],
            method="SLSQP",
            bounds=[(0, 1)] * self._free + [(0, None)],
            constraints=limit,
            options={"maxiter": SETTINGS.steps, "ftol": SETTINGS.tolerance if self._reserves else SETTINGS.held**2},
            callback=lambda x: seen.append(design(x)),
        )
        return min([design(found.x), *seen], key=self.merit)

    def _proposed(self, design: Array, tried: list[Array]) -> tuple[Array, float] | None:
        """The best untried choices and their merit, if each change added to the others as it acts alone."""
        here = np.r_[self._cost(design), self._rooms(design)]
        options = [(place, number) for place in range(self._free, len(design)) for number in self._near(design, place)]
        changed = (_with(design, *option) for option in options)
        changes = np.array([np.r_[self._cost(each), self._rooms(each)] - here for each in changed]).T
        effects = np.column_stack([changes, self._slopes(design), np.r_[SETTINGS.penalty, np.ones(len(here) - 1)]])
        places, numbers = np.array(options).T
        rest = (0, self._free + 1)
        one_each = [np.pad(places == place, rest) for place in np.unique(places)]
        not_again = [np.pad(numbers == each[places - self._free], rest) for each in tried]
        down, up = np.minimum([design[: self._free], 1 - design[: self._free]], SETTINGS.reach)
        found = milp(
            effects[0],
            integrality=np.pad(np.ones(len(options)), rest),
            bounds=Bounds(np.r_[0 * numbers, -down, 0], np.r_[np.ones(len(options)), up, np.inf]),
            constraints=[
                *([LinearConstraint(effects[1:], -here[1:])] if len(here) > 1 else []),
                LinearConstraint(np.array(one_each, dtype=float), 1, 1),
                LinearConstraint(np.array(not_again, dtype=float), ub=len(one_each) - 1),
            ],
        )
        if found.x is None:
            return None
        chosen, steps = numbers[found.x[: len(options)] > 0.5], found.x[len(options) : -1]
        return np.r_[np.clip(design[: self._free] + steps, 0, 1), chosen], here[0] + found.fun

    def _near(self, design: Array, place: int) -> list[int]:
        choices = self._brief.variables.choices
        costs = np.array([self._cost(_with(design, place, k)) for k in range(len(choices[place - self._free].options))])
        ranks = np.argsort(np.argsort(costs, kind="stable"))
        gaps = np.abs(ranks - ranks[int(design[place])])
        return np.sort(np.argsort(gaps, kind="stable")[: SETTINGS.options // len(choices)]).tolist()


def allowed_near(brief: Brief, design: Array) -> Array:
    """The nearest design that meets the cheap constraints, as far as one can be found."""
    if not brief.broken(design, SETTINGS.held):
        return design
    sizes = np.r_[np.ones(len(brief.variables.ranges)), [len(each.options) for each in brief.variables.choices]]
    return Optimiser(brief, None, design, cost=lambda other: float((((other - design) / sizes) ** 2).sum())).best()


def _with(design: Array, place: int, number: int) -> Array:
    changed = design.copy()
    changed[place] = number
    return changed
