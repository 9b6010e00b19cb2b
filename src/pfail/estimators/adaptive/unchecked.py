"""Pf from earlier calls alone. No call corrects the surrogate, so the interval is only its own word."""

from dataclasses import dataclass, replace

import numpy as np

from pfail.common.errors import InputError
from pfail.core.estimator import Estimate, interval
from pfail.estimators.adaptive import breakdown, proposal
from pfail.estimators.adaptive.batch import NO_FAILURE_SEEN, Batch
from pfail.estimators.adaptive.earlier import Earlier
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.model import Model, jackknife
from pfail.estimators.adaptive.probes import design_size
from pfail.estimators.adaptive.run import AdaptiveRun
from pfail.estimators.adaptive.targets import Target
from pfail.models.learner import where_unsolved
from pfail.models.threads import one_thread


@dataclass(frozen=True)
class UncheckedSettings:
    samples: int = 32768  # give the surrogate's Pf to about 1%


SETTINGS = UncheckedSettings()


def of_run(run: AdaptiveRun) -> Estimate:
    """For the first problem of a run that has made no call."""
    history, earlier, target = run.history, run.planner.fitter.earlier, run.planner.targets[0]
    if target.state.problem.evidence:
        raise InputError("A budget of 0 cannot take evidence. Give a budget; the stored calls make that run short.")
    if len(earlier) < (needed := design_size(target.state.solver_dim)):
        raise InputError(
            f"With a budget of 0, Pf comes from earlier calls alone. There are {len(earlier)} of the model as it is "
            f"now, and it takes {needed}. Give a budget, or a table of old runs to learn from."
        )
    history.issue(Batch.unscored(history.u, 1, target.state.modes), 0)
    with one_thread():
        model, *refits = with_collapses([run.surrogate(), *run.refits()], earlier)
        found = estimate(history, target, model, refits, np.random.default_rng(run.seed))
    unspanned = model.views.span_warnings(earlier.points, "Pf and its interval")
    found = replace(found, details=run.other_calls, warnings=[*_warnings(earlier), *unspanned])
    if not found.pf:
        return found
    # The refits do not show how little is known of where the solver fails, or of where no call lies.
    is_known = model.solver_failure is None and not unspanned
    return replace(run.completed(replace(found, ready=is_known), 0, model), ready=False)


def with_collapses(models: list[Model], earlier: Earlier) -> list[Model]:
    """Where failed calls count as failures, so do the points near them."""
    if not (earlier.counts_unsolved and len(earlier.unsolved_points.x)):
        return models
    failure = where_unsolved(models[0].views, earlier.points, earlier.unsolved_points)
    return [replace(model, solver_failure=failure) for model in models]


def _warnings(earlier: Earlier) -> list[str]:
    count = len(earlier.unsolved_points.x)
    effect = (
        "Points near them count as failures, and few calls place that border only roughly."
        if earlier.counts_unsolved
        else "They were left out. If they are collapses, Pf may be far too low: set on_failure to 'fail'."
    )
    return [f"The solver gave no answer in {count:,} more of the earlier calls. {effect}"] * bool(count)


def estimate(history: History, target: Target, model: Model, refits: list[Model], rng: np.random.Generator) -> Estimate:
    """Its variance is that of the sampling, of the refits (the jackknife), and of a shift of the whole surrogate."""
    density = proposal.afresh(history, target, target, model, rng)
    weights = np.exp(density.log_weights(u := density.sample(SETTINGS.samples, rng)))
    posterior, shift = model(u), breakdown.SETTINGS.shift
    each = [posterior, posterior.shifted(-shift), posterior.shifted(shift), *(fit(u) for fit in refits)]
    terms = np.array([weights * np.exp(target.moments(u, own)[0]) for own in each])
    if (pf := min(float(terms[0].mean()), 1.0)) < NO_FAILURE_SEEN:
        return Estimate(pf=0.0, ci=(0.0, 1.0))
    _, lowered, raised, *refitted = np.log(np.maximum(terms.mean(axis=1), NO_FAILURE_SEEN))
    relative = (
        (terms[0] / pf).var() / len(u) + jackknife(np.array(refitted), np.log(pf)) + ((raised - lowered) / 4) ** 2
    )
    variance = pf**2 * float(np.expm1(min(relative, 25)))
    return Estimate(pf=pf, variance=variance, ci=interval(pf, variance, len(refits)))
