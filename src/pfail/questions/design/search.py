"""Rounds of calls that teach the surrogate where the best design fails. None of them is scored."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from pfail.common.types import Array, Arrays
from pfail.estimators.adaptive import checkpoint, exploration
from pfail.estimators.adaptive.planner import in_rounds
from pfail.models.model import Model
from pfail.models.threads import one_thread
from pfail.questions.design.emulator import DesignEmulator
from pfail.questions.design.optimiser import Optimiser, allowed_near
from pfail.questions.design.problem import DesignProblem
from pfail.questions.design.quantiles import MarginQuantiles, Reading, true_margins
from pfail.variables.mixture import Mixture, rounded

PRICED_STEP = 0.1  # of β: what more reliability costs is found over so long a step


@dataclass(frozen=True)
class SearchSettings:
    """Standard deviations and surpluses are in units of β."""

    inner: float = 0.8  # of each range, for the first designs; solvers fail at absurd sizes
    optimism: float = 1.0  # standard deviations; it draws calls to designs that might be better
    restarts: int = 3  # from other designs, which look for another optimum
    restart_growth: float = 1.5  # of the calls, between such restarts
    sure: float = 0.02  # spread at the critical points, under which a check soon confirms a design
    sure_until: float = 2.0  # first designs; after so many calls, more spread is put up with
    sure_growth: float = 2.0  # as this power of the calls: the check's own calls teach the surrogate too
    costly: float = 0.008  # of the objective; the search goes on while its spread is worth more
    costly_until: float = 8.0  # first designs; after so many calls, that spread is put up with too
    stayed: float = 0.15  # of a range, within which the latest calls have tried the surrogate
    level: float = 0.005  # of the objective, under which a change is no longer progress
    level_rounds: int = 3  # over which it must have changed as little, with many ranges
    before_giving_up: float = 3.0  # first designs
    first_reach: float = 2.2  # over the number of ranges to the power 0.7
    few_ranges: int = 3  # in so few, the calls soon fill all the designs, so the surrogate is trusted everywhere
    least_reach: float = 0.04
    misses: tuple[float, float] = (0.1, 0.5)  # small and large ones
    reach_factors: tuple[float, float] = (1.3, 0.7)  # after those
    scatter: tuple[float, float] = (0.002, 0.01)  # of a range, for each range: the least and the most
    slack: tuple[float, float] = (0.3, 3.0)  # a surplus, and standard deviations, past which a spread does not matter
    remembered: int = 4  # latest calls, whose misses scale the spread
    largest_score: float = 5.0  # of a miss
    smallest_round: int = 2
    round_share: float = 0.06  # of the calls so far


SETTINGS = SearchSettings()
_STREAM = 6  # of random numbers


class Step(NamedTuple):
    """A round's design, and each target's surplus there on the surrogate."""

    design: Array
    surplus: Array


def settle(
    emulator: DesignEmulator,
    model: Model,
    start: Array,
    rng: np.random.Generator,
    aims: Array | float = 0.0,
    optimism: float = 0.0,
    looks_around: bool = False,
    reach: float = 1.0,
) -> tuple[Array, MarginQuantiles]:
    """The best design on this model, and samples that were drawn for it. It is within `reach` of `start`."""
    design_problem = emulator.design_problem
    optimiser = Optimiser(
        design_problem, emulator.quantiles(model, start, rng), start, aims, optimism, trusted=(start, reach)
    )
    others = rng.permutation(len(design_problem.surveyed))[: SETTINGS.restarts if looks_around else 0]
    starts = [start, *(design_problem.surveyed[k] for k in others)]
    design = rounded(min(map(optimiser.best, starts), key=optimiser.merit))
    return design, emulator.quantiles(model, design, rng)


def price_of_beta(
    design_problem: DesignProblem, quantiles: MarginQuantiles, design: Array, aims: Array | float, reach: float
) -> float:
    """The share of the objective that a unit more of each β would cost. It is 0 if that cannot be told."""
    if design_problem.variables.choices:
        return 0.0
    own, safer = (
        Optimiser(design_problem, quantiles, design, aims + more, trusted=(design, reach)) for more in (0, PRICED_STEP)
    )
    found = safer.best()
    if not safer.shortfall(found) < SETTINGS.sure:
        return 0.0
    return max(design_problem.saving(found, own.best()), 0.0) / PRICED_STEP


class Search:
    """It is driven by the one loop, and wants calls until it is sure of a design."""

    def __init__(self, emulator: DesignEmulator, start: Array) -> None:
        self._emulator, self._problem, self.design = emulator, emulator.design_problem, start
        self._free = len(self._problem.variables.ranges)
        self.size = exploration.design_size(emulator.whole.space.response_dim)
        self._scores: list[float] = []
        self._latest: list[Array] = []
        self._looked_at, self.owed = 0, 0
        """The calls at which other optima were last looked for, and those before which it is not sure."""
        self.reach = min(SETTINGS.first_reach / max(self._free, 1) ** 0.7, 1.0)
        """The share of each range over which the surrogate is trusted, from the latest design."""
        self.has_begun = self._has_made_a_round = self._is_idle = False
        self._planned: Arrays = {}

    def first_calls(self, count: int, width: int) -> tuple[Array, Array]:
        """Designs all over the bounds, each with one point. The first is the start, at the medians."""
        emulator, rng = self._emulator, self._rng(0)
        count, state = in_rounds(count, width), emulator.state_at(self.design)
        shares = qmc.LatinHypercube(self._problem.variables.size, rng=rng).random(count - 1)
        others = map(self._problem.variables.placed, 0.5 + SETTINGS.inner * (shares - 0.5))
        designs = self._with_allowed(self.design, others)
        u = state.space.spread_out(
            exploration.first_design(count, state.solver_dim, emulator.tuning.design_widths, rng)
        )
        return designs, exploration.padded(np.resize(u, (count, state.solver_dim)), state.dim)

    def plan(self, width: int | None = None) -> None:
        """The first design, as far as earlier calls leave any of it to make; and after that a round."""
        calls_made = self._emulator.calls_made
        if not self.has_begun and len(calls_made) < self.size:
            designs, u = self.first_calls(self.size - len(calls_made), calls_made.width)
            self._planned = {"designs": designs, "u": u}
            return
        self.has_begun = True
        calls_made.turn()
        looks_around = len(calls_made) >= SETTINGS.restart_growth * self._looked_at and self.reach > 0.5
        self._looked_at = len(calls_made) if looks_around else self._looked_at
        make = functools.partial(self._round, width or calls_made.width, looks_around)
        self._planned = calls_made.remember(f"round {not self._has_made_a_round}", make)
        self.design = self._planned["design"]
        self._emulator.warm_start = checkpoint.warm_start_from(self._planned, len(self._emulator.whole.modes))

    @property
    def wants_calls(self) -> bool:
        if self._is_idle:
            return False
        is_owed = not self._has_made_a_round or self._emulator.calls_made.calls < self.owed
        return is_owed or not self._planned["is_sure"]

    def make_calls(self) -> None:
        plan, calls_made = self._planned, self._emulator.calls_made
        count, before = calls_made.affordable(len(plan["u"])), calls_made.calls
        designs, u = plan["designs"][:count], plan["u"][:count]
        if not self.has_begun:
            self._emulator.solve(designs, u, np.arange(count) > 0)
            self.has_begun = True
            return
        self._latest = [*self._latest, self.design][-SETTINGS.level_rounds :]
        self._score(plan, self._emulator.solve(designs, u))
        self._has_made_a_round = True
        self._is_idle = calls_made.calls == before  # the solver reads nothing that could still change

    def answers(self) -> Step:
        return Step(self.design, self._planned["surplus"])

    def resume(self, design: Array, owed: int) -> None:
        """After a check of that `design`. It goes on at least until so many calls have been made in all."""
        self.design, self.owed, self._is_idle = design, owed, False

    def _round(self, width: int, looks_around: bool) -> Arrays:
        emulator, calls = self._emulator, self._emulator.calls_made.tried
        with one_thread():
            model, warm_start = emulator.fit(self.design)
            rng, factor = self._rng(calls), self._factor()
            design, quantiles = settle(
                emulator, model, self.design, rng, 0.0, SETTINGS.optimism, looks_around, self.reach
            )
            reading = quantiles.at(design)
            stds = factor * quantiles.stds(design, reading)
            typical = np.sqrt((stds**2).mean(axis=1))
            matters = reading.surplus < SETTINGS.slack[0] + SETTINGS.slack[1] * typical
            count = in_rounds(max(SETTINGS.smallest_round, int(SETTINGS.round_share * calls)), width)
            u, goals = self._picked(reading, stds * (matters + 1e-6)[:, None], count)
            is_short = bool((quantiles.at(design, SETTINGS.optimism).surplus < -SETTINGS.slack[0]).any())
            is_stuck = is_short and np.abs(design - self.design).max() < SETTINGS.stayed
            designs = self._elsewhere(design, count, rng) if is_stuck else self._scattered(design, count, rng)
            blocks = (np.broadcast_to(point, (len(stds), 1, len(point))) for point in u)
            predicted = np.array(
                [[quantiles.margins(x, own, k)[:, 0] for k in (0, 1)] for x, own in zip(designs, blocks, strict=True)]
            )
            is_sure = self._is_sure(design, quantiles, float(typical[matters].max(initial=0)), is_short)
        near = Mixture.at(rounded(reading.critical.mean(axis=1)))
        return checkpoint.warm_start_arrays(replace(warm_start, proposal=near)) | {
            "design": design,
            "surplus": reading.surplus,
            "is_sure": np.array(is_sure),
            "u": u,
            "designs": designs,
            "goals": np.array(goals),
            "predicted": predicted[np.arange(count), :, goals],
            "rates": reading.rate[goals],
            "scales": quantiles.scales,
        }

    def _is_sure(self, design: Array, quantiles: MarginQuantiles, std: float, is_short: bool) -> bool:
        """Whether the design is worth a check. `std` is the largest of any target that matters there."""
        calls = self._emulator.calls_made.tried
        allowed = SETTINGS.sure * max(calls / (SETTINGS.sure_until * self.size), 1) ** SETTINGS.sure_growth
        move, is_late = np.abs(design - self.design).max(), allowed > 2 * SETTINGS.sure
        if not (std <= allowed and (move < SETTINGS.stayed or is_late)):
            return False
        if is_short and calls < SETTINGS.before_giving_up * self.size:
            return False
        compared = self._latest if self._free > SETTINGS.few_ranges and allowed < SETTINGS.slack[0] else []
        if move > 0.99 * self.reach:
            compared = [*compared, self.design]
        if any(abs(self._problem.saving(earlier, design)) > SETTINGS.level for earlier in compared):
            return False
        if std > SETTINGS.sure and calls < SETTINGS.costly_until * self.size:
            return std * price_of_beta(self._problem, quantiles, design, 0.0, self.reach) < SETTINGS.costly
        return True

    def _with_allowed(self, design: Array, others: Iterable[Array]) -> Array:
        return np.array([design, *(rounded(allowed_near(self._problem, other)) for other in others)])

    def _elsewhere(self, design: Array, count: int, rng: np.random.Generator) -> Array:
        """No design seems to meet the targets, but the surrogate may be wrong about those that were never tried."""
        variables = self._problem.variables
        return self._with_allowed(design, map(variables.placed, rng.random((count - 1, variables.size))))

    def _scattered(self, design: Array, count: int, rng: np.random.Generator) -> Array:
        """The design, and others round it, which show its slopes. Many ranges need more of that."""
        free, others = self._free, np.tile(design, (count - 1, 1))
        moved = float(np.linalg.norm((design - self.design)[:free])) / max(free, 1) ** 0.5
        size = np.clip(moved / 2, *np.minimum(np.multiply(SETTINGS.scatter, free), self.reach / 2))
        others[:, :free] = np.clip(design[:free] + size * rng.standard_normal((count - 1, free)), 0, 1)
        return self._with_allowed(design, others)

    def _picked(self, reading: Reading, stds: Array, count: int) -> tuple[Array, list[int]]:
        """The least sure critical points, and their targets. A call removes the spread round it."""
        u, left, rows = reading.critical.reshape(-1, reading.critical.shape[2]), stds.ravel() + 1e-12, []
        for _ in range(count):
            rows.append(int(left.argmax()))
            left = left * -np.expm1(-((u - u[rows[-1]]) ** 2).sum(axis=1) / (2 * u.shape[1]))
        return u[rows], [row // stds.shape[1] for row in rows]

    def _score(self, plan: Arrays, s: Array) -> None:
        """How far off the predictions were scales the later spreads, and sets how far the surrogate is trusted."""
        count, true = len(s), []
        for design, u, goal, own in zip(plan["designs"], plan["u"], plan["goals"], s, strict=False):
            state = self._emulator.state_at(design)
            true.append(true_margins(state, self._problem.goals, plan["scales"], u[None], own[None])[goal, 0])
        (middle, hopeful), rates = plan["predicted"][:count].T, plan["rates"][:count]
        misses = np.where(np.isnan(true), np.maximum(middle, 0), np.abs(true - middle))
        self._scores += rounded(np.minimum(misses / (np.abs(hopeful - middle) + 1e-9), SETTINGS.largest_score)).tolist()
        change = np.interp(np.median(misses / rates), SETTINGS.misses, SETTINGS.reach_factors)
        if self._free > SETTINGS.few_ranges:
            self.reach = float(rounded(np.clip(self.reach * change, SETTINGS.least_reach, 1)))

    def _factor(self) -> float:
        return max(float(np.mean(np.square(self._scores[-SETTINGS.remembered :] or 1))) ** 0.5, 1.0)

    def _rng(self, calls: int) -> np.random.Generator:
        return np.random.default_rng([self._emulator.seed, _STREAM, calls])
