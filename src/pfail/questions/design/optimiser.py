"""The cheapest design on the surrogate: SLSQP on tangent planes for ranges, and integer programs for choices."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp, minimize

from pfail.common.types import Array
from pfail.questions.design.problem import DesignProblem
from pfail.questions.design.quantiles import MarginQuantiles, Reading


@dataclass(frozen=True)
class OptimiserSettings:
    """The objective is over its spread, and a constraint in units of β or over its spread."""

    penalty: float = 30.0  # of a shortfall; far more than a unit of β costs, so that one is left only if it must be
    cheap_weight: float = 30.0  # times as much for a cheap constraint, which never gives way to a target
    difference: float = 3e-4  # of a range; above the features' rounding, and short enough to stay on one side of a kink
    weighted_difference: float = 0.015  # with evidence; many samples must pass a proof load within it
    steps: tuple[int, int] = (12, 4)  # and more for each range
    tolerance: float = 1e-3  # of the objective
    negligible: float = 2e-3  # a shortfall that is under the samples' own error
    first_limit: float = 0.2  # of a range, for one step
    widest_limit: float = 0.5
    limit_factors: tuple[float, float] = (0.6, 1.2)  # after a step that turns back, and after one that goes on
    ageing: float = 0.5  # by which a plane is moved out, times its squared distance
    digits: int = 10
    held: float = 1e-9  # under which a cheap constraint counts as met
    trials: int = 12  # of integer programs
    other_starts: int = 16  # of which the safest is tried, before the targets are said to be out of reach
    patience: int = 3  # trials in a row that gain nothing
    options: int = 100  # that are tried one at a time for each program; the nearest in cost, if there are more
    reach: float = 0.3  # of a range, over which its slope is trusted in a program


SETTINGS = OptimiserSettings()


class Optimiser:
    """With no `quantiles` it knows only the cheap constraints. `aims` are the β wanted over each target.

    `trusted` is a design, and the share of each range by which the result may differ from it.
    """

    def __init__(
        self,
        design_problem: DesignProblem,
        quantiles: MarginQuantiles | None,
        centre: Array,
        aims: Array | float = 0.0,
        optimism: float = 0.0,
        cost: Callable[[Array], float] | None = None,
        trusted: tuple[Array, float] | None = None,
    ) -> None:
        self._design_problem = design_problem
        self._quantiles = quantiles
        self._optimism = optimism
        self._centre = centre
        self._cost = cost or (lambda design: design_problem.objective(design) / design_problem.spread)
        self._free = len(design_problem.variables.ranges)
        self._read = functools.lru_cache(256)(self._reading)
        self._aims = aims
        middle, reach = (trusted[0][: self._free], trusted[1]) if trusted else (np.zeros(self._free), 1.0)
        self._lowest, self._highest = np.maximum(middle - reach, 0), np.minimum(middle + reach, 1)
        self._rates = self._read(centre.tobytes()).rate if quantiles else np.zeros(0)

    def best(self, start: Array | None = None) -> Array:
        best = current = self._polished(self._centre if start is None else start)
        tried, idle = [best[self._free :]], 0
        while self._design_problem.variables.choices and len(tried) <= SETTINGS.trials and idle < SETTINGS.patience:
            proposed = self._proposed(current, tried)
            if proposed is None or (proposed[1] >= self.merit(best) and not self._free):
                break
            current = self._polished(proposed[0])
            tried.append(current[self._free :])
            best, idle = (current, 0) if self.merit(current) < self.merit(best) else (best, idle + 1)
        return best

    def best_that_holds(self) -> Array:
        """A search that falls short may have stuck in the samples' noise, so it starts again from the safest design."""
        best = self.best()
        if not self.shortfall(best):
            return best
        safest = min(self._design_problem.surveyed[: SETTINGS.other_starts], key=self.shortfall)
        return min(best, self.best(safest), key=self.merit)

    def merit(self, design: Array) -> float:
        return self._cost(design) + SETTINGS.penalty * self.shortfall(design)

    def shortfall(self, design: Array) -> float:
        short = float(-self._rooms(design).min(initial=0.0))
        return short if short > SETTINGS.negligible or not self._quantiles else 0.0

    def _reading(self, design: bytes) -> Reading:
        assert self._quantiles is not None
        return self._quantiles.at(np.frombuffer(design), self._optimism)

    def _surpluses(self, design: Array) -> Array:
        return self._read(design.tobytes()).quantile / self._rates - self._aims if self._quantiles else np.zeros(0)

    def _rooms(self, design: Array) -> Array:
        return np.r_[self._surpluses(design), SETTINGS.cheap_weight * self._design_problem.rooms(design)]

    def _surplus_slopes(self, design: Array) -> Array:
        """A quantile moves as its critical points do."""
        quantiles = self._quantiles
        if not quantiles:
            return np.zeros((0, self._free))
        if quantiles.has_evidence:  # the design moves their weights too
            return self._slopes(self._surpluses, design, SETTINGS.weighted_difference)
        critical = self._read(design.tobytes()).critical
        return self._slopes(lambda x: quantiles.margins(x, critical, self._optimism).mean(axis=1) / self._rates, design)

    def _slopes(
        self, function: Callable[[Array], Array], design: Array, difference: float = SETTINGS.difference
    ) -> Array:
        """With a column for each range."""
        here, steps = function(design), np.copysign(difference, 0.5 - design[: self._free])
        columns = [(function(design + step * np.eye(len(design))[k]) - here) / step for k, step in enumerate(steps)]
        return np.reshape(columns, (self._free, len(here))).T

    def _polished(self, start: Array) -> Array:
        """With the choices held: steps on tangent planes of the quantiles, within move limits.

        The planes of earlier steps are kept, since the best design often lies on a kink, where several places govern.
        """
        if not self._free:
            return start
        start = np.r_[np.clip(start[: self._free], self._lowest, self._highest), start[self._free :]]
        if not self._quantiles:
            return self._stepped(start, np.zeros(0), np.zeros((0, self._free)), np.ones(self._free))
        design, limits, last = start, np.full(self._free, SETTINGS.first_limit), np.zeros(self._free)
        visited, values, slopes = [], [], []
        for _ in range(SETTINGS.steps[0] + SETTINGS.steps[1] * self._free):
            visited.append(design)
            values.append(self._surpluses(design))
            slopes.append(self._surplus_slopes(design))
            offsets = (design - np.array(visited))[:, : self._free]
            errors = np.array(values) + np.einsum("jkn,jn->jk", slopes, offsets) - values[-1]
            # Where a quantile is not concave an old plane would cut off this very design, so it is moved out.
            levels = values[-1] + np.maximum(np.abs(errors), SETTINGS.ageing * (offsets**2).sum(axis=1, keepdims=True))
            moved = self._stepped(design, levels.ravel(), np.vstack(slopes), limits)
            step = (moved - design)[: self._free]
            is_level = abs(self._cost(moved) - self._cost(design)) < SETTINGS.tolerance
            if (is_level and not self.shortfall(design)) or np.abs(step).max() < SETTINGS.difference:
                break
            limits = np.minimum(limits * np.where(step * last < 0, *SETTINGS.limit_factors), SETTINGS.widest_limit)
            design, last = moved, step
        return min([*visited, moved], key=self.merit)

    def _stepped(self, start: Array, levels: Array, slopes: Array, limits: Array) -> Array:
        """The best step on these planes. The last unknown is the shortfall, so that there always is one."""
        here = start[: self._free]
        low, high = np.clip([here - limits, here + limits], self._lowest, self._highest)

        def design(x: Array) -> Array:
            return np.r_[np.clip(x[:-1], 0, 1), start[self._free :]]

        def cheap(x: Array) -> Array:
            return SETTINGS.cheap_weight * self._design_problem.rooms(design(x)) + x[-1]

        planes = np.column_stack([slopes, np.ones(len(slopes))])
        constraints = [{"type": "ineq", "fun": cheap}] if self._design_problem.subject_to else []
        if len(levels):
            constraints.append(
                {"type": "ineq", "fun": lambda x: levels + planes @ (x - np.r_[here, 0]), "jac": lambda _: planes}
            )
        found = minimize(
            lambda x: self._cost(design(x)) + SETTINGS.penalty * x[-1],
            np.r_[here, -np.r_[levels, cheap(np.r_[here, 0])].min(initial=0.0)],
            method="SLSQP",
            bounds=Bounds(np.r_[low, 0], np.r_[high, np.inf]),
            constraints=constraints,
            options={"ftol": SETTINGS.held},
        )
        best = design(np.where(np.isfinite(found.x), found.x, np.r_[here, 0]))
        best[: self._free] = best[: self._free].round(SETTINGS.digits)  # so that a bound that binds is met exactly
        return best

    def _proposed(self, design: Array, tried: list[Array]) -> tuple[Array, float] | None:
        """The best untried choices and their merit, if each change added to the others as it acts alone."""
        here = np.r_[self._cost(design), self._rooms(design)]
        options = [(place, number) for place in range(self._free, len(design)) for number in self._near(design, place)]
        changed = (_with(design, *option) for option in options)
        changes = np.array([np.r_[self._cost(each), self._rooms(each)] - here for each in changed]).T
        cheap = self._slopes(
            lambda x: np.r_[self._cost(x), SETTINGS.cheap_weight * self._design_problem.rooms(x)], design
        )
        slopes = np.vstack([cheap[:1], self._surplus_slopes(design), cheap[1:]])
        effects = np.column_stack([changes, slopes, np.r_[SETTINGS.penalty, np.ones(len(here) - 1)]])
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
        choices = self._design_problem.variables.choices
        costs = np.array([self._cost(_with(design, place, k)) for k in range(len(choices[place - self._free].options))])
        ranks = np.argsort(np.argsort(costs, kind="stable"))
        gaps = np.abs(ranks - ranks[int(design[place])])
        return np.sort(np.argsort(gaps, kind="stable")[: SETTINGS.options // len(choices)]).tolist()


def allowed_near(design_problem: DesignProblem, design: Array) -> Array:
    """The nearest design that meets the cheap constraints, as far as one can be found."""
    if not design_problem.broken(design, SETTINGS.held):
        return design
    variables = design_problem.variables
    sizes = np.r_[np.ones(len(variables.ranges)), [len(each.options) for each in variables.choices]]
    return Optimiser(
        design_problem, None, design, cost=lambda other: float((((other - design) / sizes) ** 2).sum())
    ).best()


def _with(design: Array, place: int, number: int) -> Array:
    changed = design.copy()
    changed[place] = number
    return changed
