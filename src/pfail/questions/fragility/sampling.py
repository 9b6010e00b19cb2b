"""Each check's Pf at fixed intensities, on a run's last fit. It costs no call."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from pfail.common.types import Array, Arrays
from pfail.estimators.adaptive.integrator import Integrator
from pfail.estimators.adaptive.targets import Target
from pfail.estimators.adaptive.weighted_target import Weighted, failure_of
from pfail.models.model import Posterior
from pfail.problem.limit_state import LimitState
from pfail.questions.fragility.intensity import Intensity
from pfail.questions.fragility.question import parts_of
from pfail.variables.families import Uniform

SCORES = (-7.0, 4.5)
"""The normal scores of the least and the largest Pf that are told."""
_FIRST_VALUES, _MOST_VALUES, _LARGEST_RISE = 21, 45, 0.1
_INSIDE = 1e-4  # of the range; at its very ends the intensity has no normal score
_SAMPLES, _TAIL_SAMPLES = 8192, 4096
_FEWEST_FAILURES = 100  # effective samples, under which the tail gets a density of its own


class _Sampler:
    def __init__(self, integrator: Integrator, intensity: Intensity, rng: np.random.Generator) -> None:
        self._integrator, self._name, self._rng = integrator, intensity.name, rng
        self._ends = intensity.ends + np.array([1, -1]) * _INSIDE * intensity.length
        self._state = state = integrator.failure.state
        self._u = ndtri(np.clip(qmc.Sobol(state.dim, rng=rng).random(_SAMPLES), 1e-12, 1 - 1e-12))
        self._log_weights = np.zeros(_SAMPLES)
        if state.problem.evidence:
            self._u, self._log_weights, *_ = integrator.sample(Weighted(state), _SAMPLES, rng)

    def at(self, x: float, is_negligible: Array) -> Array:
        """For each part: Pf's score, that with the fit lowered and raised, its error, and the evidence's chance."""
        x = float(np.clip(x, *self._ends))
        fixed = Uniform(lower=np.exp(x), upper=np.exp(x + 1e-9))
        state = LimitState(self._state.problem.with_distribution(self._name, fixed), self._state.calls)
        model = self._integrator.model.under(state)
        posterior, chance, rows = model(self._u), 1.0, []
        if state.problem.evidence:
            chance = np.exp(self._log_weights + Weighted(state).moments(self._u, posterior)[0]).mean() + 1e-300
        for part, is_skipped in zip(parts_of(state), is_negligible, strict=True):
            target = failure_of(part)
            terms = _terms(target, self._u, self._log_weights, posterior)
            if terms[0].sum() ** 2 <= _FEWEST_FAILURES * (terms[0] @ terms[0]) and not is_skipped:
                sample = replace(self._integrator, model=model).sample(target, _TAIL_SAMPLES, self._rng)
                terms = _terms(target, sample.u, sample.log_weights, sample.posterior)
            chances, error = terms.mean(axis=1) / chance, terms[0].std() / len(terms[0]) ** 0.5 / chance
            scores = ndtri(np.clip([*chances, chances[0] - error, chances[0] + error], *ndtr(SCORES)))
            rows.append([*scores[:3], (scores[4] - scores[3]) / 2, chance])
        return np.array(rows)


def _terms(target: Target, u: Array, log_weights: Array, posterior: Posterior) -> Array:
    """Whose means are Pf on the fit as it is, lowered and raised by one standard deviation."""
    failure = posterior.solver_failure
    shifted = (
        replace(posterior.shifted(side), solver_failure=None if failure is None else failure + side)
        for side in (0, -1, 1)
    )
    return np.exp([log_weights + target.moments(u, each)[0] for each in shifted])


def sampled(integrator: Integrator, intensity: Intensity, rng: np.random.Generator) -> Arrays:
    """At evenly spaced `x`, and at more where a curve is steep. The rest are by part and by `x`."""
    sampler, count = _Sampler(integrator, intensity, rng), len(parts_of(integrator.failure.state))
    found, is_negligible = dict[float, Array](), np.zeros(count, dtype=bool)
    for value in np.linspace(intensity.ends[0], intensity.ends[1], _FIRST_VALUES)[::-1]:
        found[value] = sampler.at(value, is_negligible)
        is_negligible = found[value][:, 2] <= SCORES[0]
    while True:
        x = np.array(sorted(found))
        rows = np.array([found[value] for value in x]).transpose(2, 1, 0)
        rises = np.abs(np.diff(ndtr(rows[0]), axis=1)).max(axis=0)
        if rises.max() <= _LARGEST_RISE or len(x) >= _MOST_VALUES:
            return {"x": x} | dict(zip(("scores", "lowered", "raised", "errors", "evidence"), rows, strict=True))
        middle = x[rises.argmax() :][:2].mean()
        found[middle] = sampler.at(middle, np.zeros(count, dtype=bool))
