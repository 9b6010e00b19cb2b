"""What calls verify of a fragility curve: its area and its moment, which give its place and its spread, and a rate."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pfail.common.types import Array
from pfail.core.estimator import Estimate
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.question import Progress, Question, inner_answer, widened
from pfail.estimators.adaptive.targets import Target
from pfail.estimators.adaptive.weighted_target import Weighted
from pfail.models.model import Posterior
from pfail.problem.limit_state import LimitState
from pfail.questions.fragility.intensity import Hazard, Intensity

AREA, MOMENT, RATE = "area", "moment", "rate"
MEDIAN_SHARE = 0.5
"""The median's CoV, over the rate's: a hazard curve has a slope of 2 or more."""
CHECK_FACTOR = 1.4
"""By which each of several checks may be less precise than the whole."""
_OF_PF = 3.0  # the tolerance of Pf over all intensities, which is no figure of the answer
_FLOORS = {AREA: 1e-2, MOMENT: 1e-2, RATE: 1e-5}  # added to a check's, so that one which never fails is not hunted for
_TOLERANCES = {AREA: MEDIAN_SHARE, MOMENT: 100.0, RATE: 1.0}  # no call is spent on the moment
_USUAL_DISPERSION = 0.4


def parts_of(state: LimitState) -> list[LimitState]:
    """The whole structure; and then each check by itself, if there are several."""
    count = len(state.problem.own_modes)
    return [state, *(LimitState(state.problem.with_only(k), state.calls) for k in range(count) if count > 1)]


class _Failure(Target):
    """Several weights ask it of the same points in turn."""

    _latest: tuple[Posterior, tuple[Array, Array]] | None = None

    def moments(self, u: Array, posterior: Posterior) -> tuple[Array, Array]:
        if self._latest is None or self._latest[0] is not posterior:
            self._latest = posterior, super().moments(u, posterior)
        return self._latest[1]


class _ByIntensity(Target):
    """Failure times a `weight` of the intensity's logarithm, on top of a `floor`."""

    def __init__(self, failure: Target, name: str, weight: Callable[[Array], Array], floor: float) -> None:
        super().__init__(failure.state)
        self._failure, self._name, self._weight, self.floor = failure, name, weight, floor

    def values(self, u: Array, s: Array) -> Array:
        return self.floor + self._weights(u) * super().values(u, s)

    def moments(self, u: Array, posterior: Posterior) -> tuple[Array, Array]:
        log_mean, log_std = self._failure.moments(u, posterior)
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
        weights[MOMENT] = lambda x: weights[AREA](x) * (intensity.ends[1] - x) / intensity.length
        if hazard:
            weights[RATE] = lambda x: hazard.density(x) / (hazard.within(intensity) * intensity.density(x))
        self._own = [
            (part, kind, _ByIntensity(failure, intensity.name, weight, _FLOORS[kind] if part else 0.0))
            for part, failure in enumerate(map(_Failure, parts_of(self.state)))
            for kind, weight in weights.items()
        ]
        has_evidence = self.state.problem.evidence is not None
        self.targets = question.targets + [_AndEvidence(own) if has_evidence else own for *_, own in self._own]
        self.tolerances = [_OF_PF, *question.tolerances[1:]]
        self.tolerances += [_looser(part) * _TOLERANCES[kind] for part, kind, _ in self._own]

    def answer(self, estimates: list[Estimate], run: Progress, columns: slice) -> Estimate:
        count = len(self._question.targets)
        first, own = inner_answer(self._question, estimates, run, columns)
        figures: list[dict[str, Any]] = [{} for _ in range(self._own[-1][0] + 1)]
        further = []
        for (part, kind, target), estimate in zip(self._own, own, strict=True):
            ends = widened(estimate).ci or (0.0, 1.0)
            figures[part][kind] = [max(value - target.floor, 0.0) for value in (estimate.pf, *ends)]
            further += [] if kind == MOMENT else [self._as_judged(estimate, kind, _looser(part))]
        chance = estimates[count - 1].pf if self.state.problem.evidence else 1.0
        for k, (part, kind, target) in enumerate(self._own):
            if kind == AREA and run.history.scored.sum() > 1 and chance > 0:
                terms, weights = _terms(run.history, self.targets[count + k :][:2], columns.start + count + k)
                figures[part]["scatter"] = _scatter(terms / chance - target.floor, weights)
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


def _terms(history: History, targets: list[Target], first: int) -> tuple[Array, Array]:
    """Each scored call's own estimate of these targets, which start at the column `first`; and the calls' weights."""
    scored, columns = history.scored, slice(first, first + len(targets))
    values = np.column_stack([target.values(history.u, history.s) for target in targets])
    terms = np.array([batch.surrogate_pf[columns] for batch in history.batches])[history.batch]
    terms += history.gain[:, None] * (values - history.expected[:, columns])
    claims = np.array([batch.point_variance[first] + batch.pool_variance[first] for batch in history.batches])
    weights = 1 / (np.maximum.accumulate(claims[history.batch[scored]][::-1])[::-1] + 1e-12)
    return terms[scored], weights / weights.sum()


def _scatter(terms: Array, weights: Array) -> list[float]:
    """The variance of the intensity at failure within the range, whose length is 1 here; and its standard error."""
    area, moment = weights @ terms
    deviations = weights * ((terms - [area, moment]) @ [-2 * area, 2])
    return [2 * moment - area**2, float(np.sqrt(deviations @ deviations / max(1 - weights @ weights, 0.1)))]
