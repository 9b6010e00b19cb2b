"""Pf given evidence. One set of calls gives Pf before it, and the two parts of Pf after it."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr

from pfail.common.types import Arrays
from pfail.core import design_values
from pfail.core.estimator import Estimate
from pfail.estimators import likelihood
from pfail.estimators.adaptive import breakdown, curves, diagnostics
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.holdout import holdout
from pfail.estimators.adaptive.integrator import Integrator
from pfail.estimators.adaptive.likeliest import likeliest
from pfail.estimators.adaptive.question import Progress, Question, has_thin_pools, widened
from pfail.estimators.adaptive.targets import Target
from pfail.estimators.adaptive.weighted_target import Weighted, failure_of
from pfail.problem.limit_state import LimitState

_PRIOR_TOLERANCE = 2.0  # times the CoV of the others; it is only there to compare with
_THIN = (
    "Very few samples agree with the evidence, so Pf may be far off. Merge readings of the same thing into one, or "
    "give them a larger error."
)
_STREAM = 9  # of random numbers


class UpdatedProbability(Question):
    def __init__(self, state: LimitState) -> None:
        self.state, self.tolerances = state, [_PRIOR_TOLERANCE, 1.0, 1.0]
        self._prior, self._both, self._evidence = self.targets = [Target(state), failure_of(state), Weighted(state)]

    def answer(self, estimates: list[Estimate], run: Progress, columns: slice) -> Estimate:
        prior, *others = estimates
        both, evidence = (replace(x, stalled=x.stalled or (run.has_looked_everywhere and not x.pf)) for x in others)
        estimate = likelihood.updated(prior, both, evidence)
        estimate.details.pop("variance_parts", None)
        estimate = replace(estimate, stalled=estimate.stalled or prior.stalled)
        if has_thin_pools(run, slice(columns.start + 1, columns.stop)):  # more calls would not mend that
            stalled = run.has_looked_everywhere or estimate.stalled
            estimate = replace(estimate, ready=False, stalled=stalled, warnings=[*estimate.warnings, _THIN])
        if not estimate.pf > 0:
            return estimate
        complete = functools.partial(self._completed, estimate, prior, evidence.pf, run, columns.start)
        return replace(estimate, complete=complete)

    def _completed(self, estimate: Estimate, prior: Estimate, chance: float, run: Progress, number: int) -> Estimate:
        state, history = self.state, run.history
        found = run.remember(f"updated{number}.", lambda: self._diagnosed(run))
        estimate = widened(estimate)
        details = _described(state, found, int(found["costs"].argmin()))
        details |= {
            "surrogate_error": holdout(state, history, 0),
            "densities": state.densities(found["response"], found["capacity"]),
            "explored": run.explored(estimate.pf),
        }
        if places := breakdown.places(state, found):
            details["places"] = places
        if len(state.problem.own_modes) > 1:
            details["by_check"] = self._by_check(history, found)
        details |= curves.over_time(state, estimate, found)
        if "over_time" in details and (before := curves.over_time(state, prior, found, is_prior=True)):
            details["over_time"]["prior"] = before["over_time"]
        return replace(
            estimate,
            causes=found["causes"],
            details=estimate.details | details,
            warnings=[*estimate.warnings, *run.emulator.field.warnings(), *self._surprise(chance, found)],
        )

    def _surprise(self, chance: float, found: Arrays) -> list[str]:
        """A warning, if the evidence is nearly impossible. `chance` is its mean likelihood."""
        assert self.state.problem.evidence is not None
        items = self.state.problem.evidence.items
        if any(item.std for item in items):  # the squared distance to the evidence is about a chi-square
            chance = float(chdtrc(len(items), found["surprise"]))
        if chance >= likelihood.UNLIKELY:
            return []
        return [likelihood.UNLIKELY_WARNING.format(f"the chance of any as odd is {max(chance, 1e-99):.1g}")]

    def _by_check(self, history: History, found: Arrays) -> dict[str, dict[str, Any]]:
        """Each check's likeliest failure, given the evidence."""
        state, each = self.state, {}
        for mode, name in enumerate(state.problem.own_modes):
            each[name] = {"surrogate_error": holdout(state, history, mode)}
            alone = [number for number, cut in enumerate(state.problem.cut_sets) if cut == [mode]]
            parts = np.flatnonzero(np.isin(found["cuts"], alone))
            if parts.size:
                each[name] |= _described(state, found, parts[found["costs"][parts].argmin()])
        return each

    def _diagnosed(self, run: Progress) -> Arrays:
        rng, integrator = np.random.default_rng([run.seed, _STREAM]), run.integrator()
        model, sample = integrator.model, integrator.sample(self._both, diagnostics.SETTINGS.samples, rng)
        u, posterior, shares = sample.u, sample.posterior, sample.shares(self._both)
        fails = np.maximum(np.exp(self._prior.moments(u, posterior)[0]), 1e-300)
        unsolved = np.zeros(len(u)) if posterior.solver_failure is None else ndtr(posterior.solver_failure)
        modes = ndtr(self._prior.mode_scores(u, posterior)) * (1 - unsolved[:, None])
        taking_part = np.minimum(np.column_stack([unsolved, modes]) / fails[:, None], 1)
        log_densities = self._both.moments(u, posterior)[0] - (u**2).sum(axis=1) / 2
        both = likeliest(self._both, model, u[np.argsort(-log_densities)])
        evidence = likeliest(self._evidence, model)
        assert both is not None and evidence is not None
        found = {
            "causes": np.r_[1.0, shares @ taking_part],
            "design_points": both.parts.centres,
            "to_safety": -both.to_failure,
            "costs": both.costs,
            "cuts": both.cuts,
            "surprise": evidence.costs.min(),
        }
        found |= breakdown.of_places(model, run.emulator.field, u, shares, taking_part[:, 1:], rng)
        found |= curves.sampled(self.state, model, sample.density, rng)
        found |= self._densities(integrator, rng)
        if self.state.problem.times is not None:
            found |= curves.sampled(self.state, model, integrator.density(self._prior, rng), rng, is_prior=True)
        return found

    def _densities(self, integrator: Integrator, rng: np.random.Generator) -> Arrays:
        """Samples of the first mode's S and R, given the evidence."""
        sample = integrator.sample(self._evidence, diagnostics.SETTINGS.samples, rng)
        u = sample.resampled(self._evidence, len(sample.u), rng)
        response, capacity = integrator.model.response(u), self.state.capacity(u)
        return {"response": response[:, 0].astype(np.float32), "capacity": capacity[:, 0].astype(np.float32)}


def _described(state: LimitState, found: Arrays, part: int) -> dict[str, Any]:
    u = found["design_points"][part]
    point = design_values.describe(state.space, u, found["to_safety"][part]) | {"beta": np.linalg.norm(u)}
    return point | {"design_points": [point]}
