"""The optimisation's loop: search, choose a design, check it, and go back if the check says so."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from pfail.common.errors import BudgetSpent, InputError, brief
from pfail.common.types import Array, Arrays
from pfail.estimators.adaptive.loop import in_batches
from pfail.estimators.adaptive.method import Adaptive
from pfail.models.model import Model
from pfail.models.threads import one_thread
from pfail.problem.limit_state import Calls
from pfail.problem.problem import Problem
from pfail.questions.design import annual, optimiser
from pfail.questions.design.check import Check, Precision
from pfail.questions.design.coarse import CoarseHelp
from pfail.questions.design.emulator import DesignEmulator
from pfail.questions.design.optimiser import Optimiser, allowed_near
from pfail.questions.design.printed import as_printed
from pfail.questions.design.problem import DesignProblem
from pfail.questions.design.quantiles import MarginQuantiles
from pfail.questions.design.search import PRICED_STEP, Search, price_of_beta, settle


@dataclass(frozen=True)
class MethodSettings:
    aim: float = 3.5  # standard errors of the check, by which a design aims over a target, so that it is confirmed
    highest_aim: float = 0.1  # of β
    best_cov: float = 0.012  # what a check reaches on a surrogate with no error
    cov_per_std: float = 0.25  # of the spread of Pf at one critical point, that is left after a check's calls
    caution: float = 1.4  # by which the aim grows after each check that does not confirm
    checks: int = 5  # that come out as predicted; each has its small chance of confirming wrongly
    attempts: int = 15  # with those that show the surrogate to be wrong
    surprise: float = 0.3  # in β
    growth: float = 1.25  # of the calls, that the search then goes on to
    affordable_aim: tuple[float, float] = (0.003, 0.04)  # of the objective, and of β: it saves many a second check
    dearest_aim: tuple[float, float] = (0.004, 0.018)  # the same; past both, it is the check that must do better
    worth_another_check: float = 0.005  # of the objective
    short: float = 0.02  # in β, from which the surrogate has no design that meets the targets
    reserved: tuple[int, int, float] = (11, 3, 0.45)  # calls for the check, more for each variable, and a share at most


SETTINGS = MethodSettings()
_STREAM = 8  # of random numbers
_LIFTED = 100.0  # of β, by which a target is lowered to take it away


class Visit(NamedTuple):
    calls: int
    design: Array
    betas: Array
    is_checked: bool


class Optimisation:
    """After `run`, or if that is cut short, `design` is the latest and `check` its check if it has one."""

    def __init__(
        self,
        design_problem: DesignProblem,
        whole: Problem,
        calls: Calls,
        coarse_calls: Calls | None,
        method: Adaptive,
        precision: Precision,
        budget: float,
        seed: int,
    ) -> None:
        self._problem, self.precision, self._budget = design_problem, precision, budget
        self.emulator = DesignEmulator(design_problem, design_problem.family.opened(whole), calls, method, seed)
        self.design, self.path = _start(design_problem), list[Visit]()
        self.check: Check | None = None
        self.was_cut_short = self.is_infeasible = False
        self.coarse: CoarseHelp | None = None
        if whole.coarse and coarse_calls:
            family = design_problem.family.opened(whole.coarse)
            cheap = DesignEmulator(design_problem, family, coarse_calls, method, seed + 1)
            self.coarse = CoarseHelp(self.emulator, cheap, whole.coarse_cost)
        self._aims, self.saving = np.zeros(len(self._problem.betas)), 0.0
        """What the design aims at over each target; and what a design that was not confirmed would still save."""
        self._confirmed: Check | None = None

    def run(self, on_visit: Callable[[Visit], None]) -> None:
        calls_made, search = self.emulator.calls_made, Search(self.emulator, self.design)
        self.emulator.state_at(self.design).check_capacity()

        def visit(betas: Array, is_checked: bool) -> None:
            self.path.append(Visit(calls_made.calls, self.design, betas, is_checked))
            on_visit(self.path[-1])

        if self.coarse and calls_made.inherited < 2 * search.size:
            self.coarse.begin(search)
        try:
            self._attempts(search, visit)
        except BudgetSpent:
            if not self._confirmed:
                raise
        if self._confirmed:
            self.check, self.design, self.is_infeasible = self._confirmed, self._confirmed.design, False

    def _attempts(self, search: Search, visit: Callable[[Array, bool], None]) -> None:
        calls_made, last, near_misses, close_checks = self.emulator.calls_made, None, 0, 0
        for attempt in range(SETTINGS.attempts):
            for step in in_batches(search):
                self.design, self.check = step.design, None
                visit(self._problem.betas + step.surplus, False)
                if search.wants_calls and self._must_check_now():
                    self.was_cut_short = not self._confirmed
                    break
            self.design = search.design
            choice = self._remembered("choice", self._chosen, SETTINGS.caution**near_misses, search.reach)
            self.saving = self._problem.saving(self._confirmed.design, choice["design"]) if self._confirmed else 0.0
            if close_checks >= SETTINGS.checks or (self._confirmed and self.saving < SETTINGS.worth_another_check):
                self.design, self.check = (last.design, last) if last else (self.design, None)
                return
            self.design = choice["design"]
            self._aims, self.is_infeasible = choice["aims"], bool(choice["short"])
            self.check = last = Check(self.emulator, self.design, self.precision, self.is_infeasible)
            for _ in last.steps():
                visit(last.betas, True)
            is_as_predicted = not (np.abs(last.betas - choice["betas"])[last.scored] > SETTINGS.surprise).any()
            is_near_miss = not last.confirmed.all()
            self._aim_at_the_annual_target(last)
            if last.confirmed.all():
                self._confirmed, self.saving = last, 0.0
            elif self.is_infeasible and last.missed.any() and (is_as_predicted or attempt >= SETTINGS.checks):
                return
            self.is_infeasible = False
            if is_as_predicted:
                close_checks += 1
                near_misses += is_near_miss
            search.resume(self.design, 0 if is_as_predicted else int(SETTINGS.growth * calls_made.calls))

    def _aim_at_the_annual_target(self, check: Check) -> None:
        """If a confirmed design misses it, the system's target is raised, and the design is confirmed no more."""
        problem, system = self._problem.problem, self._problem.system
        if problem.times is None or problem.annual_target_beta is None or system is None or not check.confirmed.all():
            return
        beta = annual.raised_beta(problem.times, problem.annual_target_beta, check.completed()[system])
        if beta is not None:
            self._problem.raise_the_system(beta)
            self._confirmed = self._confirmed if self._confirmed and self._confirmed.confirmed.all() else None

    def prices(self) -> Arrays:
        """For each target: whether it `binds`, and the `price` of a tenth more β, which is NaN if none has that."""
        return self._remembered("prices", self._priced)

    def _must_check_now(self) -> bool:
        least, each, share = SETTINGS.reserved
        reserved = int(min(least + each * (self.emulator.state_at(self.design).solver_dim - 1), share * self._budget))
        if share * self._budget < least:  # too few for any check, so they are better spent on the search
            return False
        with contextlib.suppress(BudgetSpent):
            return self.emulator.calls_made.affordable(reserved + 2) < reserved + 2
        return True

    def _remembered(self, name: str, make: Callable[..., Arrays], *arguments: object) -> Arrays:
        """`make` is given the surrogate of all calls so far, and random numbers."""
        emulator, calls_made = self.emulator, self.emulator.calls_made

        def made() -> Arrays:
            with one_thread():
                rng = np.random.default_rng([emulator.seed, _STREAM, len(calls_made)])
                return make(emulator.fit(self.design)[0], rng, *arguments)

        stage = calls_made.stage
        calls_made.turn()
        try:
            return calls_made.remember(f"{name} {self.design.tolist()} {len(self.path)}", made)
        finally:
            calls_made.stage = stage

    def _chosen(self, model: Model, rng: np.random.Generator, caution: float, reach: float) -> Arrays:
        """The design to check, within `reach` of the search's."""
        problem, emulator = self._problem, self.emulator
        aims = self._aims_for(emulator.quantiles(model, self.design, rng, is_fine=True), caution)
        design, quantiles = settle(emulator, model, self.design, rng, aims, looks_around=reach > 0.5, reach=reach)
        if price := price_of_beta(problem, quantiles, design, aims, reach):
            least = min(SETTINGS.affordable_aim[0] / price, SETTINGS.affordable_aim[1])
            aims = np.clip(aims, least, max(SETTINGS.dearest_aim[0] / price, SETTINGS.dearest_aim[1]) * caution)
        quantiles = emulator.quantiles(model, design, rng, is_fine=True)
        own = Optimiser(problem, quantiles, design, aims, trusted=(self.design, reach))
        design = own.best_that_holds()
        move = np.abs(design - self.design)[: len(problem.variables.ranges)].max(initial=0)
        is_free = move < 0.99 * reach or reach == 1
        return {
            "design": as_printed(problem, allowed_near(problem, design)),
            "betas": problem.betas + quantiles.at(design).surplus,
            "aims": aims,
            "short": np.array(is_free and own.shortfall(design) > SETTINGS.short + aims.max()),
        }

    def _aims_for(self, quantiles: MarginQuantiles, caution: float) -> Array:
        """By how much a design must lie over each target, for the check to come to confirm it."""
        hazards = norm.pdf(self._problem.betas) / norm.sf(self._problem.betas)  # turn an error of β into one of Pf
        stds = np.sqrt((quantiles.stds(self.design, quantiles.at(self.design)) ** 2).mean(axis=1))
        cov = self.precision.cov
        covs = np.clip(SETTINGS.cov_per_std * stds * hazards, min(SETTINGS.best_cov, cov), cov)
        return np.minimum(SETTINGS.aim * covs / hazards * caution, SETTINGS.highest_aim)

    def _priced(self, model: Model, rng: np.random.Generator) -> Arrays:
        design_problem, design = self._problem, self.design
        quantiles = self.emulator.quantiles(model, design, rng)
        surplus = quantiles.at(design).surplus
        checked = surplus.copy()
        if self.check:
            checked[self.check.scored] = (self.check.betas - self._problem.betas)[self.check.scored]
        aims = np.minimum(surplus, surplus - checked + self._aims)  # those that leave this design just feasible

        def cost(k: int, change: float) -> float:
            own = Optimiser(design_problem, quantiles, design, aims + change * np.eye(len(aims))[k])
            found = own.best()
            return design_problem.objective(found) if own.shortfall(found) < SETTINGS.short / 2 else np.nan

        base, prices, binds = cost(0, 0.0), np.zeros(len(aims)), np.zeros(len(aims), dtype=bool)
        lifted = _LIFTED if design_problem.variables.choices else PRICED_STEP  # it may keep the next cheaper choice out
        for k in range(len(aims)):
            is_near = surplus[k] < aims[k] + PRICED_STEP
            if is_near:
                prices[k] = np.maximum(cost(k, PRICED_STEP) - base, 0.0)
            if is_near or design_problem.variables.choices:
                binds[k] = cost(k, -lifted) < base - optimiser.SETTINGS.tolerance * design_problem.spread
        return {"binds": binds, "price": prices}


def _start(asked: DesignProblem) -> Array:
    """The problem's own design, or the nearest that the cheap constraints allow."""
    for design in (asked.variables.stated(), *asked.surveyed[:8]):
        design = allowed_near(asked, design)
        broken = asked.broken(design, optimiser.SETTINGS.held)
        if not broken:
            return design
    raise InputError(
        f"No design within the bounds meets the cheap constraints, such as {brief(broken[0])}. Loosen them."
    )
