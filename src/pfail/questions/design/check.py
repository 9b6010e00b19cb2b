"""The check of one design by new calls, which the search has had no hand in."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pfail.common.types import Array, Arrays
from pfail.core import looks
from pfail.core.estimator import Estimate
from pfail.estimators.adaptive import exploration
from pfail.estimators.adaptive.loop import in_batches
from pfail.estimators.adaptive.question import widened
from pfail.estimators.adaptive.run import AdaptiveRun
from pfail.estimators.adaptive.start import question_for
from pfail.models.threads import one_thread
from pfail.questions.design.emulator import DesignEmulator
from pfail.questions.design.quantiles import true_margins


@dataclass(frozen=True)
class CheckSettings:
    """Surpluses are in units of β."""

    scored_under: float = 0.6  # a target with more surplus than this, in spite of the spread, is only bounded
    pessimism: float = 3.0  # standard deviations of the surrogate, for such a bound
    witnessed: float = 0.5  # of its predicted quantile, that a call at its quantile must show
    binding_under: float = 0.15  # with more surplus, a target that is confirmed need not reach the CoV too
    patience: float = 0.6  # of the check's calls again, for an estimate that is on the right side but too wide
    spare_points: int = 4  # over the number of variables, where no target is scored and so nothing else searches


SETTINGS = CheckSettings()
_STREAM = 7  # of random numbers


class Precision(NamedTuple):
    cov: float
    stops_at_a_verdict: bool


class Check:
    """Targets near their limit are scored by one adaptive run. Each other one is bounded, and witnessed by a call."""

    def __init__(self, emulator: DesignEmulator, design: Array, precision: Precision, must_measure: bool) -> None:
        """With `must_measure`, it goes on to the CoV even if a target is plainly missed."""
        self._emulator, self.design, self._precision, self._must_measure = emulator, design, precision, must_measure
        self._goals, state = emulator.design_problem.goals, emulator.state_at(design)
        self.states = [goal.state_in(state) for goal in self._goals]
        self.estimates = [Estimate(pf=np.nan, ci=(0.0, 1.0))] * len(self._goals)
        self.scored: list[int] = []
        self._run: AdaptiveRun | None = None
        self._first_call, self.calls = emulator.calls_made.calls, 0
        self._failed_before, self.failed_calls = emulator.calls_made.failed_calls, 0

    @property
    def confirmed(self) -> Array:
        return np.array([each.ready and bool(each.ci) for each in self.estimates]) & (self._ends[1] <= self._allowed)

    @property
    def betas(self) -> Array:
        return -ndtri([each.pf for each in self.estimates])

    @property
    def missed(self) -> Array:
        return np.array([each.ready for each in self.estimates]) & (self._ends[0] > self._allowed)

    @property
    def _allowed(self) -> Array:
        return ndtr(-self._emulator.design_problem.betas)

    @property
    def _ends(self) -> Array:
        return np.array([each.ci or (0.0, 1.0) for each in self.estimates]).T

    def steps(self) -> Iterator[None]:
        """It yields after each batch of calls."""
        emulator, calls_made = self._emulator, self._emulator.calls_made
        calls_made.turn()
        plan = calls_made.remember(f"witnesses {self.design.tolist()}", self._planned)
        self.scored, u = np.flatnonzero(plan["is_scored"]).tolist(), plan["u"]
        if len(u):
            calls_made.affordable(len(u))
            s = emulator.solve(np.tile(self.design, (len(u), 1)), u)
            self._count()
            if not self._are_borne_out(plan, s):
                return
        if self.scored:
            yield from self._scoring()
        if len(self.scored) < len(self._goals):
            self._bound_the_rest()

    def completed(self) -> list[Estimate]:
        """With design values. Those of every check come from the first scored target's surrogate."""
        if not (self._run and self.estimates[first := self.scored[0]].complete):
            return self.estimates
        finished = [widened(replace(each, complete=None)) for each in self.estimates]
        system = [k for k in self.scored if self._goals[k].mode is None or len(self.states[k].problem.own_modes) == 1]
        has_times = self.states[first].problem.times is not None  # each target has curves of its own
        for k in self.scored if has_times else system or [first]:
            complete = self.estimates[k].complete
            finished[k] = complete and complete() or finished[k]
        whole = finished[(system or [first])[0]].details
        by_check = whole.get("by_check", {})
        for k, goal in enumerate(self._goals):
            if goal.mode is not None and by_check:
                own = finished[k].details if has_times else self.estimates[k].details
                own = {key: x for key, x in own.items() if key not in ("by_check", "places")} | by_check[goal.name]
                if goal.name in whole.get("places", {}):
                    own["places"] = {goal.name: whole["places"][goal.name]}
                finished[k] = replace(finished[k], details=own, causes=None, modes=None)
        return finished

    def _count(self) -> None:
        calls_made = self._emulator.calls_made
        self.calls = calls_made.calls - self._first_call
        self.failed_calls = calls_made.failed_calls - self._failed_before

    def _planned(self) -> Arrays:
        """Which targets to score; and for the others, few points that each reach some of their quantiles."""
        rng, state = self._rng(), self._emulator.state_at(self.design)
        with one_thread():
            model = self._emulator.fit(self.design)[0]
            quantiles = self._emulator.quantiles(model, self.design, rng)
            reading = quantiles.at(self.design)
            is_scored = quantiles.at(self.design, -SETTINGS.pessimism).quantile < SETTINGS.scored_under * reading.rate
            u, waiting = np.zeros((0, state.dim)), ~is_scored
            while waiting.any():
                k = int(waiting.argmax())
                own = reading.critical[k]
                margins = quantiles.margins(self.design, np.array([own] * len(waiting)))
                to_reach = reading.quantile.copy()
                to_reach[k] = np.maximum(to_reach[k], np.median(margins[k]))
                reaches = margins <= to_reach[:, None]
                best = int((reaches[waiting].sum(axis=0) * reaches[k]).argmax())
                u, waiting = np.vstack([u, own[best]]), waiting & ~reaches[:, best]
            if not is_scored.any() and (dim := state.solver_dim):
                coverage = exploration.Coverage(dim, self._emulator.tuning.exploration, rng)
                reach = exploration.reach(float(self._allowed.min()))
                far = coverage.points(coverage.extents(u[:, :dim]), dim + SETTINGS.spare_points, reach, rng)
                u = np.vstack([u, exploration.padded(far, state.dim)])
            predicted = quantiles.margins(self.design, np.array([u] * len(waiting))) if len(u) else np.zeros(0)
        return {
            "is_scored": is_scored,
            "u": u,
            "predicted": predicted,
            "scales": quantiles.scales,
            "least": reading.quantile,
        }

    def _are_borne_out(self, plan: Arrays, s: Array) -> bool:
        """Whether each bounded target has about the quantile that was predicted, at every point that it was safe at."""
        state, predicted = self._emulator.state_at(self.design), plan["predicted"]
        true = true_margins(state, self._goals, plan["scales"], plan["u"], s)
        true[np.isnan(true)] = np.inf if state.problem.on_failure == "stop" else -np.inf
        is_short = (predicted > 0) & (true < SETTINGS.witnessed * np.minimum(predicted, plan["least"][:, None]))
        is_short &= (true <= 0) | (predicted <= 2 * plan["least"][:, None])
        return not is_short[~plan["is_scored"]].any()

    def _scoring(self) -> Iterator[None]:
        emulator, calls_made, scored = self._emulator, self._emulator.calls_made, self.scored
        calls_made.turn()
        calls_made.stage += f" {self.design.tolist()}"
        seed, states = int(self._rng().integers(2**63)), [self.states[k] for k in scored]
        own = emulator.focused(self.design, states, seed, trusts_failures=emulator.whole.on_failure != "stop")
        questions = [question_for(state, seed) for state in states]
        run = self._run = AdaptiveRun(questions, own, emulator.tuning, seed, emulator.warm_start)
        measured_at = 0
        for answers in in_batches(run):
            self._count()
            for k, estimate in zip(scored, answers, strict=True):
                self.estimates[k] = estimate
            yield
            if any(each.stalled for each in answers) or (self.missed.any() and not self._must_measure):
                return
            if all(map(self._is_measured, scored)):
                measured_at = measured_at or len(run.history)
                is_late = len(run.history) >= (1 + SETTINGS.patience) * measured_at
                is_short = (self.betas < emulator.design_problem.betas).any()
                if self.confirmed[scored].all() or is_short or is_late:
                    return

    def _is_measured(self, k: int) -> bool:
        """To the CoV; or decided, for a target that does not bind or if that is all that was asked."""
        estimate, target, cov = self.estimates[k], self._goals[k].beta, self._precision.cov
        may_stop_early = self._precision.stops_at_a_verdict or self.betas[k] > target + SETTINGS.binding_under
        is_decided = looks.lies_to_one_side(looks.allowing_for_looks(estimate, cov), target)
        return estimate.meets(cov) or bool(is_decided and may_stop_early)

    def _bound_the_rest(self) -> None:
        calls_made = self._emulator.calls_made
        stage = calls_made.stage
        calls_made.turn()
        found = calls_made.remember(f"bounds {self.design.tolist()}", self._bounds)
        calls_made.stage = stage
        for k, least in enumerate(found["least"].tolist()):
            if k not in self.scored:  # no call has gone further out, so the bound is all that is known
                high = max(float(ndtr(-least)), exploration.SETTINGS.negligible * self._allowed[k])
                self.estimates[k] = Estimate(pf=high, ci=(0.0, high), ready=True)

    def _bounds(self) -> Arrays:
        """Each target's β on the latest surrogate, lowered. It is taken at the target, where calls have been made."""
        emulator = self._emulator
        with one_thread():
            model = emulator.fit(self.design)[0]
            quantiles = emulator.quantiles(model, self.design, self._rng())
            lowered = quantiles.at(self.design, -SETTINGS.pessimism).quantile / quantiles.at(self.design).rate
        return {"least": emulator.design_problem.betas + np.minimum(lowered, SETTINGS.scored_under)}

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self._emulator.seed, _STREAM, len(self._emulator.calls_made)])
