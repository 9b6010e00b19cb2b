"""Answers from earlier calls alone. No new call verifies them, so their intervals are only the emulator's own."""

from dataclasses import replace

import numpy as np

from pfail.common.errors import InputError
from pfail.core.estimator import Estimate, interval
from pfail.estimators.adaptive import breakdown
from pfail.estimators.adaptive.batch import NO_FAILURE_SEEN
from pfail.estimators.adaptive.exploration import design_size
from pfail.estimators.adaptive.integrator import Integrator
from pfail.estimators.adaptive.run import AdaptiveRun
from pfail.estimators.adaptive.targets import Target
from pfail.models.emulator import jackknife
from pfail.models.model import Model
from pfail.models.threads import one_thread

_SAMPLES = 32768  # give the surrogate's Pf to about 1%


class UnverifiedRun(AdaptiveRun):
    """The loop with no call."""

    def answers(self) -> list[Estimate]:
        finished = (answer.complete() if answer.complete else answer for answer in super().answers())
        return [replace(x, ready=False, complete=None, warnings=[*x.warnings, *self._warnings()]) for x in finished]

    def estimates(self) -> list[Estimate]:
        count, needed = self.emulator.earlier_calls, design_size(self.state.solver_dim)
        if count < needed:
            raise InputError(
                f"With a budget of 0, Pf comes from earlier calls alone. There are {count} of the model as it is "
                f"now, and it takes {needed}. Give a budget, or a table of old runs to learn from."
            )
        self._require_calls_on_both_sides()
        with one_thread():
            integrator, refits, rng = self.integrator(), self.refits(), np.random.default_rng(self.seed)
            estimates = [_estimate(integrator, target, refits, rng) for target in self.targets]
        # The refits do not show how little is known of where the solver fails, or of where no call lies.
        is_known = integrator.model.solver_failure is None and not self._span_warnings()
        return [replace(estimate, ready=is_known) for estimate in estimates]

    def _require_calls_on_both_sides(self) -> None:
        shares = self.emulator.input_transforms.unspanned(self.emulator.earlier_points)
        for name in self.emulator.earlier.constants:
            if shares[name]:
                raise InputError(
                    f"With a budget of 0, Pf comes from earlier calls alone, and their values of '{name}' do not "
                    "reach this one. Give a budget, or run a value on each side of it first."
                )

    def _span_warnings(self) -> list[str]:
        return self.emulator.input_transforms.span_warnings(self.emulator.earlier_points, "Pf and its interval")

    def _warnings(self) -> list[str]:
        count = int(self.emulator.has_failed.sum())
        if not count:
            return self._span_warnings()
        effect = (
            "Points near them count as failures, and few calls place that border only roughly."
            if self.history.counts_failed_calls
            else "They were left out. If they are collapses, Pf may be far too low: set on_failure to 'fail'."
        )
        return [f"The solver gave no answer in {count:,} more of the earlier calls. {effect}", *self._span_warnings()]


def _estimate(integrator: Integrator, target: Target, refits: list[Model], rng: np.random.Generator) -> Estimate:
    """Its variance is that of the sampling, of the refits (the jackknife), and of a shift of the whole surrogate."""
    u, log_weights, posterior, _ = integrator.sample(target, _SAMPLES, rng)
    shift = breakdown.SETTINGS.shift
    each = [posterior, posterior.shifted(-shift), posterior.shifted(shift), *(fit(u) for fit in refits)]
    terms = np.exp(log_weights) * np.exp([target.moments(u, own)[0] for own in each])
    pf = min(float(terms[0].mean()), 1.0)
    if pf < NO_FAILURE_SEEN:
        return Estimate(pf=0.0, ci=(0.0, 1.0))
    _, lowered, raised, *refitted = np.log(np.maximum(terms.mean(axis=1), NO_FAILURE_SEEN))
    of_the_sampling = (terms[0] / pf).var() / len(u)
    relative = of_the_sampling + jackknife(np.array(refitted), np.log(pf)) + ((raised - lowered) / 4) ** 2
    variance = pf**2 * float(np.expm1(min(relative, 25)))
    return Estimate(pf=pf, variance=variance, ci=interval(pf, variance, len(refits)))
