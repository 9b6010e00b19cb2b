"""Planning an ImpSMC run from a small pilot (Capasso et al. 2023, section 3.3)."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pfail.common.errors import InputError, real, whole
from pfail.core.result import Result
from pfail.core.verdict import Doubt, Verdict
from pfail.estimators.planning import best_within, cheapest, pairs_in_blocks
from pfail.estimators.separable import ImpSMC
from pfail.identity.objects import fingerprint
from pfail.pipeline.recipe import recipe
from pfail.pipeline.request import DEFAULT_COV, PathLike, Request
from pfail.pipeline.run import checked_problem, execute, run
from pfail.pipeline.session import Session
from pfail.problem.problem import Problem
from pfail.questions.experiment import Experiment, Publisher, about_methods
from pfail.questions.tables import Table

_PILOT_CAPACITIES = 100_000


@dataclass(frozen=True, kw_only=True)
class Plan(Experiment):
    """`n` and `m` are the cheapest sizes for the target `cov`. `errors` are the terms' standard errors."""

    kind: ClassVar[str] = "plan"
    n: int
    m: int
    cov: float
    pf: float
    phi1: float
    phi2: float
    xi12: float
    errors: dict[str, float]
    n_range: list[int]
    min_n: int
    min_m: int
    k_star: float | None
    is_capacity_constant: bool = False
    cost_ratio: float
    search_calls: int
    calls: int
    seed: int
    expected_seconds: float
    within_budget: dict[str, Any] | None = None
    alternative: dict[str, Any] | None = None
    pilot_cov: float | None = None
    command: str = ""
    """That of the planned run. `within_budget` and `alternative` have theirs."""

    @property
    def method(self) -> ImpSMC:
        """The planned run. With the same store, or the same seed, it reuses the pilot's calls."""
        return ImpSMC(n=self.n, m=self.m)

    def _k_star_text(self) -> str:
        if self.k_star is not None:
            return f"{self.k_star:.3g}"
        return "none: the capacity is constant" if self.is_capacity_constant else "too large for this pilot to tell"

    def table(self) -> Table:
        rows = [
            ("Responses N", f"{self.n:,} (the pilot allows {self.n_range[0]:,} to {self.n_range[1]:,})"),
            ("Capacity samples M", f"{self.m:,}"),
            ("For a CoV of", f"{self.cov:.1%}, at a cost ratio of {self.cost_ratio:.3g}"),
            ("Least N, least M", f"{self.min_n:,}, {self.min_m:,}"),
            ("k* = phi2 / xi12", self._k_star_text()),
            *((term, f"{getattr(self, term):.3e} +/- {self.errors[term]:.1e}") for term in ("phi1", "phi2", "xi12")),
            (
                "Pilot",
                f"Pf {self.pf:.3e} from {self.calls:,} calls, {self.search_calls:,} of them for the design point",
            ),
            ("Time still to pay", f"{self.expected_seconds:.3g} s on one worker"),
        ]
        return Table(
            [("quantity", "Quantity", ""), ("value", "Value", "")], [{"quantity": a, "value": b} for a, b in rows]
        )

    def remarks(self) -> list[str]:
        remarks = [
            f"A CoV of {self.cov:.1%} takes {self.n:,} responses and {self.m:,} capacity samples.",
            f"Run it with: {self.command or f'--method impsmc --set n={self.n} --set m={self.m} --seed {self.seed}'}",
        ]
        if best := self.within_budget:
            remarks.append(
                f"A budget of {best['budget']:,} calls buys a CoV of {best['cov']:.1%}, "
                f"with N = {best['n']:,} and M = {best['m']:,}."
            )
            remarks += [f"Run that with: {best['command']}"] if "command" in best else []
        if other := self.alternative:
            moved = f"Moving {', '.join(other['moved'])} to the capacity side" if other["moved"] else "The other form"
            verdict = f"{moved} pays:" if other["pays"] else "The other form does not pay:"
            remarks.append(f"{verdict} {other['name']} needs N = {other['n']:,}, against {self.n:,} here.")
            remarks += [f"Run that with: {other['command']}"] if "command" in other else []
        return remarks

    def answer(self, verdict: Verdict) -> str:
        other = self.alternative
        if other and other["pays"]:
            return (
                f"A CoV of {self.cov:.1%} takes {other['n']:,} responses as {other['name']}, against {self.n:,} here."
            )
        return self.remarks()[0]

    def verdict(self, target_beta: float | None) -> Verdict:
        rough = f"has a CoV of {self.pilot_cov:.0%}" if self.pilot_cov else "is rough"
        doubt = Doubt("Pilot only", f"Its Pf {rough}. The planned run has not been made.")
        return about_methods("A plan sizes a run from a small pilot", [doubt], target_beta)

    def metrics(self) -> dict[str, float | None]:
        names = ("pf", "cov", "n", "m", "phi1", "phi2", "xi12", "calls", "expected_seconds", "pilot_cov")
        return {name: getattr(self, name) for name in names} | {"variance": (self.cov * self.pf) ** 2}


def plan(
    problem: Problem,
    *,
    cov: float | None = None,
    cost_ratio: float | None = None,
    budget: int | None = None,
    pilot: int = 30,
    alternative: Problem | None = None,
    seed: int | None = None,
    workers: Any = 1,
    store: PathLike | None = None,
    tracking: str | bool | None = None,
    fresh: bool = False,
) -> Plan:
    """The cheapest ImpSMC run that reaches `cov`, from `pilot` calls after the design point.

    Args:
        cost_ratio: how many capacity samples one solver call costs; measured if not given.
        budget: also find the best CoV that this many calls can buy, with capacity samples paid for at the cost ratio.
        alternative: the same structure with its variables split another way. It gets a pilot too.
    """
    cov = DEFAULT_COV if cov is None else real("cov (0.05 means 5%)", cov, 0, 1)
    cost_ratio = None if cost_ratio is None else real("cost_ratio", cost_ratio, 0)
    budget = None if budget is None else whole("budget", budget, 4)
    method = ImpSMC(n=whole("pilot", pilot, 5, 100_000), m=_PILOT_CAPACITIES)
    with (
        Session(checked_problem(problem), workers, store, tracking) as session,
        Publisher(session, problem) as publisher,
    ):
        [result] = execute(session, [problem], Request(method, seed=seed, fresh=fresh))
        name = fingerprint("plan", result.run_id, cov, cost_ratio, budget, alternative and alternative.name)[:16]
        earlier = session.store.record(name) if session.store else None
        made = _from_pilot(problem, result, cov, cost_ratio or (earlier[2]["cost_ratio"] if earlier else None), budget)
        if alternative is not None:
            second = run(alternative, method, seed=result.seed, workers=workers, store=store, tracking=tracking)
            other = _from_pilot(alternative, second, cov, made.cost_ratio, None)
            costs = [each.n + each.m / made.cost_ratio for each in (other, made)]
            moved = [variable for variable in problem.response_inputs if variable not in alternative.response_inputs]
            comparison = {
                "name": alternative.name,
                "n": other.n,
                "m": other.m,
                "command": other.command,
                "moved": moved,
                "pays": costs[0] < 0.8 * costs[1],
            }
            made = replace(made, alternative=comparison, solver_runs=made.solver_runs + other.solver_runs)
        shown = {"cov": cov, "cost_ratio": made.cost_ratio, "budget": budget, "pilot": pilot, "seed": made.seed}
        other_form = alternative and (alternative.source or alternative)
        flags = shown | {"alternative": other_form}
        command = recipe("plan", problem, shown | {"alternative": alternative}, flags)
        publisher.start(name, f"plan for a CoV of {cov:.1%}", command, shown)
        made = publisher.finish(replace(made, run_id=name))
    return replace(made, warnings=made.warnings + session.warnings)


def _from_pilot(problem: Problem, pilot: Result, cov: float, cost_ratio: float | None, budget: int | None) -> Plan:
    if "phi2" not in pilot.details:
        raise InputError(
            f"The pilot of {problem.name} saw no failure, so there is nothing to plan from. Raise --pilot."
        )
    terms = phi1, phi2, xi12 = pilot.details["phi1"], pilot.details["phi2"], pilot.details["xi12"]
    paid, relative, target = pilot.details["n"], pilot.details["term_errors"], (cov * pilot.pf) ** 2
    call_seconds = max(pilot.solver_seconds / pilot.calls, 1e-9)
    cost_ratio = cost_ratio or call_seconds / _capacity_seconds(problem)
    has_blocks = pairs_in_blocks(problem)
    n, m = cheapest(terms, target, cost_ratio, paid, has_blocks)
    search, within = pilot.calls - paid, None

    def command(n: int, m: int) -> str:
        return recipe("run", problem, {"method": ImpSMC(n=n, m=m), "seed": pilot.seed})

    if budget is not None:
        if budget < search + 4:
            raise InputError(
                f"The design point alone takes {search:,} calls, so a budget of {budget:,} buys nothing. Raise it."
            )
        best_n, best_m, variance = best_within(terms, budget - search, cost_ratio, has_blocks)
        within = {
            "budget": budget,
            "n": best_n,
            "m": best_m,
            "cov": math.sqrt(variance) / pilot.pf,
            "command": command(best_n, best_m),
        }
    spread = math.exp(2 * max(relative["phi2"], math.sqrt(2 / paid)))
    return Plan(
        name=problem.name,
        solver_runs=pilot.solver_runs,
        warnings=list(pilot.warnings),
        n=n,
        m=m,
        cov=cov,
        pf=pilot.pf,
        pilot_cov=pilot.cov,
        phi1=phi1,
        phi2=phi2,
        xi12=xi12,
        errors={term: relative[term] * pilot.details[term] for term in relative},
        n_range=[max(round(n / spread), 2), round(n * spread)],
        min_n=math.ceil(phi2 / target),
        min_m=math.ceil(xi12 / target),
        k_star=phi2 / xi12 if xi12 > 1e-9 * phi2 else None,
        is_capacity_constant=problem.space.dim == problem.space.response_dim,
        cost_ratio=cost_ratio,
        search_calls=search,
        calls=pilot.calls,
        seed=pilot.seed,
        expected_seconds=(n - paid + m / cost_ratio) * call_seconds,
        within_budget=within,
        command=command(n, m),
    )


def _capacity_seconds(problem: Problem) -> float:
    """One capacity sample: its draw, its value and its share of the sorting."""
    count, start = max(min(20_000, 10**6 // problem.space.dim), 10), time.perf_counter()
    u = np.zeros((count, problem.space.dim))
    u[:, problem.space.response_dim :] = np.random.default_rng(0).standard_normal(
        (count, problem.space.dim - problem.space.response_dim)
    )
    np.argsort(problem.capacity.solve(problem.capacity_values(u)).values[:, 0])
    return (time.perf_counter() - start) / count
