"""An adaptive run with evidence. One set of calls gives Pf before it, and the two parts of Pf after it."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr

from pfail.common.types import Arrays
from pfail.core import design_values
from pfail.core.estimator import Estimate
from pfail.estimators import likelihood
from pfail.estimators.adaptive import breakdown, checkpoint, curves, diagnostics, proposal
from pfail.estimators.adaptive.holdout import holdout
from pfail.estimators.adaptive.likeliest import likeliest
from pfail.estimators.adaptive.run import SETTINGS, AdaptiveRun
from pfail.models.threads import one_thread
from pfail.problem.limit_state import LimitState
from pfail.variables.mixture import normalised

_PRIOR, _BOTH, _EVIDENCE = range(3)
_PRIOR_TOLERANCE = 2.0  # times the CoV of the others; it is only there to compare with
_POOLS, _FEWEST = 5, 40  # the latest pools, and the effective samples that each needs
_THIN = (
    "Very few samples agree with the evidence, so Pf may be far off. Merge readings of the same thing into one, or "
    "give them a larger error."
)
_STREAM = 9  # of random numbers


def _described(state: LimitState, found: Arrays, part: int) -> dict[str, Any]:
    u = found["design_points"][part]
    return design_values.describe(state.space, u, found["to_safety"][part]) | {"beta": np.linalg.norm(u)}


class UpdatingRun(AdaptiveRun):
    def estimates(self) -> list[Estimate]:
        self.tolerances[_PRIOR] = _PRIOR_TOLERANCE
        prior, both, evidence = self.of_targets()
        is_long = len(self.history) >= SETTINGS.blind_calls + SETTINGS.calls_per_variable * self._states[0].solver_dim
        both, evidence = (replace(x, stalled=x.stalled or (is_long and not x.pf)) for x in (both, evidence))
        estimate = likelihood.updated(prior, both, evidence)
        if self._has_thin_pools():  # more calls would not mend that
            estimate = replace(
                estimate, ready=False, stalled=is_long or estimate.stalled, warnings=[*estimate.warnings, _THIN]
            )
        estimate.details.pop("variance_parts", None)
        estimate = replace(
            estimate, stalled=estimate.stalled or prior.stalled, details=estimate.details | self.other_calls
        )
        return (
            [replace(estimate, complete=functools.partial(self._completed, estimate, evidence.pf))]
            if estimate.pf > 0
            else [estimate]
        )

    def _has_thin_pools(self) -> bool:
        """Whether a few samples carry most of an estimate, whose variance they then understate."""
        latest = [*self.history.batches[1:], self.planned][-_POOLS:]
        relative = [batch.pool_variance / np.maximum(batch.surrogate_pf, 1e-150) ** 2 for batch in latest]
        return bool(np.median(relative, axis=0)[_BOTH:].max() > 1 / _FEWEST)

    def _completed(self, estimate: Estimate, chance: float) -> Estimate:
        history, state = self.history, self._states[0]
        assert state.problem.evidence is not None
        found = self._calls.remember(checkpoint.key(f"update{history.state}"), self._diagnosed)
        items, warnings = state.problem.evidence.items, [*estimate.warnings, *self.planner.fitter.field.warnings()]
        if any(
            item.std for item in items
        ):  # the distance to the evidence is about a chi-square, with one for each item
            chance = float(chdtrc(len(items), found["surprise"]))
        if chance < likelihood.UNLIKELY:
            warnings.append(likelihood.UNLIKELY_WARNING.format(f"the chance of any as odd is {max(chance, 1e-99):.1g}"))
        estimate, details = self.widened(estimate), _described(state, found, int(found["costs"].argmin()))
        details |= {"surrogate_error": holdout(state, history, 0)}
        if places := breakdown.places(state, found):
            details["places"] = places
        if len(state.problem.own_modes) > 1:
            details["by_check"] = self._by_check(found)
        details |= {"explored": self.planner.search.explored(history, estimate.pf)}
        details |= curves.over_time(state, estimate, found) if "first_failures" in found else {}
        return replace(estimate, causes=found["causes"], details=estimate.details | details, warnings=warnings)

    def _by_check(self, found: Arrays) -> dict[str, dict[str, Any]]:
        """Each check's likeliest failure, given the evidence."""
        state, each = self._states[0], {}
        for mode, name in enumerate(state.problem.own_modes):
            each[name] = {"surrogate_error": holdout(state, self.history, mode)}
            alone = [number for number, cut in enumerate(state.problem.cut_sets) if cut == [mode]]
            if (parts := np.flatnonzero(np.isin(found["cuts"], alone))).size:
                each[name] |= _described(state, found, parts[found["costs"][parts].argmin()])
        return each

    def _diagnosed(self) -> Arrays:
        targets, state, rng = self.planner.targets, self._states[0], np.random.default_rng([self.seed, _STREAM])
        with one_thread():
            model = self._model or self.surrogate()
            density = proposal.afresh(self.history, targets[_PRIOR], targets[_BOTH], model, rng)
            posterior = model(u := density.sample(diagnostics.SETTINGS.samples, rng))
            shares = normalised(density.log_weights(u) + targets[_BOTH].moments(u, posterior)[0])
            fails = np.maximum(np.exp(targets[_PRIOR].moments(u, posterior)[0]), 1e-300)
            unsolved = np.zeros(len(u)) if posterior.solver_failure is None else ndtr(posterior.solver_failure)
            modes = ndtr(targets[_PRIOR].mode_scores(u, posterior)) * (1 - unsolved[:, None])
            both, evidence = (likeliest(targets[k], model) for k in (_BOTH, _EVIDENCE))
            assert both is not None and evidence is not None
            found = {
                "causes": np.r_[1.0, shares @ np.minimum(np.column_stack([unsolved, modes]) / fails[:, None], 1)],
                "design_points": both.parts.centres,
                "to_safety": -both.to_failure,
                "costs": both.costs,
                "cuts": both.cuts,
                "surprise": evidence.costs.min(),
            }
            taking_part = np.minimum(modes / fails[:, None], 1)
            found |= breakdown.of_places(model, self.planner.fitter.field, u, shares, taking_part, rng)
            return found | ({} if state.problem.times is None else curves.sampled(state, model, density, rng))
