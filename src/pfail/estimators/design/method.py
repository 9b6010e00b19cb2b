"""The optimisation's loop: search, choose a design, check it, and go back if the check says so."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import norm

from pfail.core.errors import BudgetSpent, InputError, brief
from pfail.core.limit_state import Calls
from pfail.core.problem import Problem
from pfail.core.types import Array, Arrays
from pfail.estimators.adaptive.model import Model
from pfail.estimators.adaptive.threads import one_thread
from pfail.estimators.design import optimiser
from pfail.estimators.design.brief import Brief
from pfail.estimators.design.check import Check
from pfail.estimators.design.coarse import CoarseHelp
from pfail.estimators.design.optimiser import Optimiser, allowed_near
from pfail.estimators.design.reserves import Reserves
from pfail.estimators.design.search import Search, settle
from pfail.estimators.design.workshop import Workshop


@dataclass(frozen=True)
class MethodSettings:
    aim: float = 3.5  # standard errors of the check, by which a design aims over a target, so that it is confirmed
    best_cov: float = 0.012  # what a check reaches on a surrogate with no error
    cov_per_doubt: float = 0.25  # of the doubt about Pf at one critical point, that is left after a check's calls
    caution: float = 1.4  # by which the aim grows after each check that does not confirm
    checks: int = 5
    affordable_aim: tuple[float, float] = (0.003, 0.04)  # of the objective, and of β: it saves many a second check
    least_size: float = 0.1
    worth_another_check: float = 0.005  # of the objective
    short: float = 0.02  # in β, from which the surrogate has no design that meets the targets
    reserved: tuple[int, int, float] = (8, 3, 0.5)  # calls for the check, more for each variable, and a share at most
    priced: float = 0.1  # of β
    refinements: int = 2  # on many samples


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
        self, brief: Brief, whole: Problem, calls: Calls, coarse_calls: Calls | None, cov: float, budget: int, seed: int
    ) -> None:
        self._brief, self.cov, self._budget = brief, cov, budget
        self.workshop = Workshop(brief, brief.family.opened(whole), calls, seed)
        self.design, self.path = _start(brief), list[Visit]()
        self.check: Check | None = None
        self.was_cut_short = self.is_infeasible = False
        self.coarse: CoarseHelp | None = None
        if whole.coarse and coarse_calls:
            cheap = Workshop(brief, brief.family.opened(whole.coarse), coarse_calls, seed + 1)
            self.coarse = CoarseHelp(self.workshop, cheap, whole.coarse_cost)
        self._betas = np.array([goal.beta for goal in brief.goals])
        self._offsets, self._aims = np.zeros((2, len(self._betas)))
        """What the last check showed over the surrogate's β, and what the design aims at over the target."""

    def run(self, on_visit: Callable[[Visit], None]) -> None:
        ledger, search = self.workshop.ledger, Search(self.workshop, self.design)
        self.workshop.state_at(self.design).check_capacity()

        def visit(betas: Array, is_checked: bool) -> None:
            self.path.append(Visit(ledger.calls, self.design, betas, is_checked))
            on_visit(self.path[-1])

        if self.coarse and ledger.inherited < 2 * search.size:
            self.coarse.begin(search)
        if not self.workshop.helper:
            search.begin()
        confirmed: Check | None = None
        last: Check | None = None
        try:
            for attempt in range(SETTINGS.checks):
                for step in search.rounds(ledger.width, least=not attempt) if not confirmed else ():
                    self.design, self.check = step.design, None
                    visit(self._betas + step.surplus, False)
                    if self._must_check_now():
                        self.was_cut_short = True
                        break
                choice = self._remembered("choice", self._chosen, self.check, SETTINGS.caution**attempt)
                if confirmed and self._saving(confirmed.design, choice["design"]) < SETTINGS.worth_another_check:
                    break
                search.design = self.design = choice["design"]
                self._offsets, self._aims, self.is_infeasible = choice["offsets"], choice["aims"], bool(choice["short"])
                self.check = last = Check(self.workshop, self.design, self.cov, self.is_infeasible, last)
                for _ in self.check.steps():
                    visit(-ndtri([each.pf for each in self.check.estimates]), True)
                is_confirmed = self.check.confirmed.all()
                if (self.is_infeasible and self.check.missed.any()) or (confirmed and is_confirmed):
                    break
                confirmed = self.check if is_confirmed else confirmed
        except BudgetSpent:
            if not confirmed:
                raise
        if confirmed and not (self.check and self.check.confirmed.all()):
            self.check, self.design = confirmed, confirmed.design

    def prices(self) -> Arrays:
        """For each target: whether it `binds`, and the `price` of a tenth more β, which is NaN if none has that."""
        return self._remembered("prices", self._priced)

    def _must_check_now(self) -> bool:
        least, each, share = SETTINGS.reserved
        reserved = int(min(least + each * self.workshop.state_at(self.design).solver_dim, share * self._budget))
        with contextlib.suppress(BudgetSpent):
            return self.workshop.ledger.affordable(reserved + 2) < reserved + 2
        return True

    def _saving(self, design: Array, other: Array) -> float:
        """Of the `other`, as a share of the objective; or of its spread, where it is about zero."""
        old, new = map(self._brief.objective, (design, other))
        return (old - new) / max(abs(old), SETTINGS.least_size * self._brief.spread)

    def _remembered(self, name: str, make: Callable[..., Arrays], *arguments: object) -> Arrays:
        """`make` is given the surrogate of all calls so far, and random numbers."""
        workshop, ledger = self.workshop, self.workshop.ledger

        def made() -> Arrays:
            with one_thread():
                rng = np.random.default_rng([workshop.seed, _STREAM, len(ledger)])
                return make(workshop.fit(self.design)[0], rng, *arguments)

        stage = ledger.stage
        ledger.turn()
        try:
            return ledger.remember(f"{name} {self.design.tolist()} {len(self.path)}", made)
        finally:
            ledger.stage = stage

    def _chosen(self, model: Model, rng: np.random.Generator, check: Check | None, caution: float) -> Arrays:
        """The design to check. After a `check`, the surrogate's β is corrected by what that showed."""
        reserves = self._fine(model, self.design, rng)
        reading, hazards = reserves.at(self.design), norm.pdf(self._betas) / norm.sf(self._betas)
        doubts = np.sqrt((reserves.doubts(self.design, reading) ** 2).mean(axis=1))
        covs = np.clip(SETTINGS.cov_per_doubt * doubts * hazards, min(SETTINGS.best_cov, self.cov), self.cov)
        offsets = np.zeros(len(covs))
        for k, seen in enumerate(check.estimates if check else ()):
            if seen.cov and seen.pf < 1 and abs(reading.surplus[k]) < 1:
                gap, error = -ndtri(seen.pf) - self._betas[k] - reading.surplus[k], seen.cov / hazards[k]
                offsets[k], covs[k] = gap * max(1 - (error / gap) ** 2, 0), min(max(covs[k], seen.cov), self.cov)
        aims = SETTINGS.aim * covs / hazards * (1.0 if check and check.confirmed.all() else caution)
        design, reserves = settle(self.workshop, model, self.design, rng, aims - offsets, looks_around=check is None)
        safer = Optimiser(self._brief, reserves, design, aims - offsets + SETTINGS.priced)
        if not self._brief.variables.choices and safer.shortfall(found := safer.best()) < SETTINGS.short:
            price = max(self._saving(found, design), 1e-9) / SETTINGS.priced
            aims = np.maximum(aims, min(SETTINGS.affordable_aim[0] / price, SETTINGS.affordable_aim[1]))
        for _ in range(SETTINGS.refinements):
            before, own = design, Optimiser(self._brief, self._fine(model, design, rng), design, aims - offsets)
            if np.abs((design := own.best()) - before).max() < 0.05:
                break
        short = own.shortfall(design) > SETTINGS.short + aims.max()
        return {"design": allowed_near(self._brief, design), "offsets": offsets, "aims": aims, "short": np.array(short)}

    def _priced(self, model: Model, rng: np.random.Generator) -> Arrays:
        brief, design = self._brief, self.design
        reserves = Reserves(self.workshop.state_at, model, brief.goals, design, rng)
        surplus = reserves.at(design).surplus
        checked = -ndtri([each.pf for each in self.check.estimates]) - self._betas if self.check else surplus
        aims = np.minimum(surplus, surplus - checked + self._aims)  # those that leave this design just feasible

        def cost(k: int, change: float) -> float:
            own = Optimiser(brief, reserves, design, aims + change * np.eye(len(aims))[k])
            return brief.objective(found) if own.shortfall(found := own.best()) < SETTINGS.short / 2 else np.nan

        base, prices, binds = cost(0, 0.0), np.zeros(len(aims)), np.zeros(len(aims), dtype=bool)
        for k in range(len(aims)):
            if surplus[k] < aims[k] + SETTINGS.priced:
                binds[k], prices[k] = True, np.maximum(cost(k, SETTINGS.priced) - base, 0.0)
            elif brief.variables.choices:  # it may keep the next cheaper choice out
                binds[k] = cost(k, -_LIFTED) < base - optimiser.SETTINGS.tolerance * brief.spread
        return {"binds": binds, "price": prices}

    def _fine(self, model: Model, design: Array, rng: np.random.Generator) -> Reserves:
        return Reserves(self.workshop.state_at, model, self._brief.goals, design, rng, is_fine=True)


def _start(asked: Brief) -> Array:
    """The problem's own design, or the nearest that the cheap constraints allow."""
    for design in (asked.variables.stated(), *asked.surveyed[:8]):
        if not (broken := asked.broken(design := allowed_near(asked, design), optimiser.SETTINGS.held)):
            return design
    raise InputError(
        f"No design within the bounds meets the cheap constraints, such as {brief(broken[0])}. Loosen them."
    )
