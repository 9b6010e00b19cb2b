"""What calls verify of a fragility curve: the area under it, which places its median, and the rate under a hazard."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pfail.common.types import Array
from pfail.core.estimator import Estimate
from pfail.estimators import likelihood
from pfail.estimators.adaptive.question import Progress, Question, widened
from pfail.estimators.adaptive.targets import Target
from pfail.estimators.adaptive.weighted_target import Weighted
from pfail.models.model import Posterior
from pfail.problem.limit_state import LimitState
from pfail.questions.fragility.intensity import Hazard, Intensity

AREA, RATE = "area", "rate"
MEDIAN_SHARE = 0.5
"""The median's CoV, over the rate's: a hazard curve has a slope of 2 or more."""
CHECK_FACTOR = 1.4
"""By which each of several checks may be less precise than the whole."""
_OF_PF = 3.0  # the tolerance of Pf over all intensities, which is no figure of the answer
_FLOORS = {AREA: 1e-2, RATE: 1e-5}  # added to a check's, so that one which never fails is not hunted for
_USUAL_DISPERSION = 0.4


def parts_of(state: LimitState) -> list[LimitState]:
    """The whole structure; and then each check by itself, if there are several."""
    count = len(state.problem.own_modes)
    return [state, *(LimitState(state.problem.with_only(k), state.calls) for k in range(count) if count > 1)]


class _ByIntensity(Target):
    """Failure times a `weight` of the intensity's logarithm, on top of a `floor`."""

    def __init__(self, state: LimitState, name: str, weight: Callable[[Array], Array], floor: float) -> None:
        super().__init__(state)
        self._name, self._weight, self.floor = name, weight, floor

    def values(self, u: Array, s: Array) -> Array:
        return self.floor + self._weights(u) * super().values(u, s)

    def moments(self, u: Array, posterior: Posterior) -> tuple[Array, Array]:
        log_mean, log_std = super().moments(u, posterior)
        logs = np.log(np.maximum(self._weights(u), 1e-300))
        return np.logaddexp(log_mean + logs, np.log(self.floor or 1e-300)), log_std + logs

    def _weights(self, u: Array) -> Array:
        u = np.pad(u, ((0, 0), (0, self.dim - u.shape[1])))
        return self._weight(np.log(self.state.space.some(u, [self._name])[self._name]))


class _AndEvidence(Target):
    """Times the likelihood, which is taken as independent of it on the surrogate. The calls correct that."""

    def __init__(self, inner: _ByIntensity) -> None:
        super().__init__(inner.state)
        self._inner, self._evidence = inner, Weighted(inner.state)

    def values(self, u: Array, s: Array) -> Array:
        return self._evidence.values(u, s) * self._inner.values(u, s)

    def moments(self, u: Array, posterior: Posterior) -> tuple[Array, Array]:
        (mean, std), (own_mean, own_std) = self._evidence.moments(u, posterior), self._inner.moments(u, posterior)
        variance = np.logaddexp(2 * (std + own_mean), 2 * own_std + np.logaddexp(2 * mean, 2 * std))
        return mean + own_mean, variance / 2


class OverAnIntensity(Question):
    """It extends the `question` of Pf, for a problem in which the intensity is a variable."""

    def __init__(self, question: Question, intensity: Intensity, hazard: Hazard | None) -> None:
        self._question, self._intensity, self.state = question, intensity, question.state
        weights = {AREA: lambda x: 1 / (intensity.length * intensity.density(x))}
        if hazard:
            weights[RATE] = lambda x: hazard.density(x) / (hazard.within(intensity) * intensity.density(x))
        self._own = [
            (part, kind, _ByIntensity(state, intensity.name, weight, _FLOORS[kind] if part else 0.0))
            for part, state in enumerate(parts_of(self.state))
            for kind, weight in weights.items()
        ]
        has_evidence = self.state.problem.evidence is not None
        self.targets = question.targets + [_AndEvidence(own) if has_evidence else own for *_, own in self._own]
        self.tolerances = [_OF_PF, *question.tolerances[1:]]
        self.tolerances += [_looser(part) * (MEDIAN_SHARE if kind == AREA else 1.0) for part, kind, _ in self._own]

    def answer(self, estimates: list[Estimate], run: Progress, columns: slice) -> Estimate:
        count = len(self._question.targets)
        first = self._question.answer(estimates[:count], run, slice(columns.start, columns.start + count))
        own = estimates[count:]
        if self.state.problem.evidence:
            prior, _, evidence = estimates[:count]
            own = [likelihood.updated(prior, estimate, evidence) for estimate in own]
        figures: list[dict[str, Any]] = [{} for _ in range(self._own[-1][0] + 1)]
        further = []
        for (part, kind, target), estimate in zip(self._own, own, strict=True):
            ends = widened(estimate).ci or (0.0, 1.0)
            figures[part][kind] = [max(value - target.floor, 0.0) for value in (estimate.pf, *ends)]
            further.append(self._as_judged(estimate, kind, _looser(part)))
        return replace(first, further=further, details=first.details | {"over_an_intensity": figures}, complete=None)

    def _as_judged(self, estimate: Estimate, kind: str, looser: float) -> Estimate:
        """With the variance that makes its CoV the one to stop on."""
        if estimate.cov is None:
            return estimate
        cov = estimate.cov
        if kind == AREA:  # a curve that is cut short by the range has less to place its median by
            length = self._intensity.length
            rise = np.clip(min(estimate.pf, 1 - estimate.pf) * length / _USUAL_DISPERSION, 0.5, 1)
            cov = max(cov * estimate.pf * length / rise / MEDIAN_SHARE, cov / 2)
        return replace(estimate, variance=(estimate.pf * cov / looser) ** 2)


def _looser(part: int) -> float:
    return CHECK_FACTOR if part else 1.0
