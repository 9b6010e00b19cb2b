"""Pf from earlier calls alone. No call corrects the surrogate, so the interval is only its own word."""

from dataclasses import dataclass

import numpy as np

from pfail.core.estimator import Estimate, interval
from pfail.estimators.adaptive import breakdown, proposal
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.model import Model
from pfail.estimators.adaptive.targets import Target


@dataclass(frozen=True)
class UncheckedSettings:
    samples: int = 32768  # give the surrogate's Pf to about 1%
    least_pf: float = 1e-30  # under which the surrogate is taken to see no failure


SETTINGS = UncheckedSettings()


def estimate(history: History, target: Target, model: Model, refits: list[Model], rng: np.random.Generator) -> Estimate:
    """Its variance is that of the sampling, of the refits (the jackknife), and of a shift of the whole surrogate."""
    anchors = proposal.anchors(history, target, model, None, target.dim)
    density = proposal.defensive(proposal.adapt([target], model, None, anchors, rng), anchors)
    weights = np.exp(density.log_weights(u := density.sample(SETTINGS.samples, rng)))
    posterior, shift = model(u), breakdown.SETTINGS.shift
    each = [posterior, posterior.shifted(-shift), posterior.shifted(shift), *(fit(u) for fit in refits)]
    terms = np.array([weights * np.exp(target.moments(u, own)[0]) for own in each])
    if (pf := min(float(terms[0].mean()), 1.0)) < SETTINGS.least_pf:
        return Estimate(pf=0.0, ci=(0.0, 1.0))
    _, lowered, raised, *refitted = np.log(np.maximum(terms.mean(axis=1), SETTINGS.least_pf))
    jackknife = (len(refits) - 1) * np.var(refitted) + (np.mean(refitted) - np.log(pf)) ** 2
    relative = (terms[0] / pf).var() / len(u) + jackknife + ((raised - lowered) / 4) ** 2
    variance = pf**2 * float(np.expm1(min(relative, 25)))
    return Estimate(pf=pf, variance=variance, ci=interval(pf, variance, len(refits)))
