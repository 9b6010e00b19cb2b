"""Chooses the scales on which a response is learnt, and for the Gaussian process its form too."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from pfail.core.errors import InputError
from pfail.core.functions import explain
from pfail.core.mixture import rounded
from pfail.core.surrogate import Fitted, Observations, Surrogate
from pfail.core.types import Array, Arrays
from pfail.models.gp import CONSTANT, GaussianProcess, cholesky, matern
from pfail.models.regressor import FittedRegressor
from pfail.models.scales import Points, Views, Warp, candidate_warps


@dataclass(frozen=True)
class ChoiceSettings:
    warps: bool = True  # many responses are near linear in their logarithm
    rank: int = 3  # fitted directions; a few combinations of the inputs explain most responses
    points_per_input: float = 1.5  # with `spare_points`, what it takes to fit directions and not noise
    spare_points: int = 15
    rival_scales: int = 2  # that are fitted in full, since the screening is only approximate
    many_points: int = 150  # from here the screening is sure enough for one rival
    warm_steps: int = 25  # of the optimiser; a few new points move the optimum little
    large_warm_steps: int = 12  # the same from `large_fit` points on, where each step is dear
    large_fit: int = 200
    cold_steps: int = 40
    direction_steps: int = 100  # directions add many parameters
    screening_length: float = 3.0  # of the fixed Matérn kernel: the distance from the median to failure
    screening_quadratic: float = 0.02  # small, so that only clear curvature counts
    screening_noise: float = 1e-4  # a printed response has about four digits
    curved_shares: tuple[float, ...] = (1e-5, 1e-3, 1e-1, 10.0)  # from almost linear to mostly curved


SETTINGS = ChoiceSettings()


@dataclass(frozen=True)
class Training:
    """One response's solved points. `threshold` is a typical value at which it fails."""

    views: Views
    points: Points
    s: Array
    threshold: float
    seed: int

    def on(self, view: int, warp: Warp) -> Observations:
        return Observations(self.views.features(self.points, view), rounded(warp.forward(self.s)), self.seed)

    def warps(self) -> list[Warp]:
        return candidate_warps(self.s, self.threshold)[: None if SETTINGS.warps else 1]


@dataclass(frozen=True)
class WarmStart:
    """What one fit hands on to the next."""

    view: int
    warp: Warp
    rank: int = 0
    saved: Arrays = field(default_factory=dict)
    chosen_at: int = 0
    """How many points there were when the scales were last chosen."""


class Chooser(Protocol):
    def fit(self, training: Training, start: WarmStart | None, choose: bool) -> tuple[Fitted, WarmStart]:
        """With `choose`, other scales than the `start`'s are considered."""


@dataclass(frozen=True)
class ByScreening:
    """Any surrogate, on the scales that a few fixed kernels like best."""

    surrogate: Surrogate
    title: str

    def fit(self, training: Training, start: WarmStart | None, choose: bool) -> tuple[Fitted, WarmStart]:
        view, warp = screened(training)[0] if choose or start is None else (start.view, start.warp)
        try:
            fitted = self.surrogate.fit(training.on(view, warp), dict(start.saved) if start else {})
            if not isinstance(fitted, Fitted):
                raise TypeError(f"its fit returned {type(fitted).__name__}, and not a pf.Fitted")
            saved = {str(key): np.asarray(value) for key, value in fitted.save().items()}
            if any(value.dtype.hasobject for value in saved.values()):
                raise TypeError("its save gave something other than arrays of numbers")
        except Exception as error:
            raise InputError(
                f"The surrogate {self.title} could not be fitted to {len(training.s)} points: {explain(error)}. "
                "Change its settings, or use 'gp'."
            ) from error
        return fitted, WarmStart(view, warp, 0, saved)


@dataclass(frozen=True)
class _Candidate:
    view: int
    warp: Warp
    gp: GaussianProcess
    evidence: float


class ByEvidence:
    """The Gaussian process, with the scales and the form under which the responses are likeliest."""

    def fit(self, training: Training, start: WarmStart | None, choose: bool) -> tuple[Fitted, WarmStart]:
        steps = SETTINGS.warm_steps if len(training.s) < SETTINGS.large_fit else SETTINGS.large_warm_steps
        best = _candidate(training, start.view, start.warp, start.rank, start.saved, steps) if start else None
        if choose or best is None:
            best = _with_directions(training, _best_scales(training, best))
        return FittedRegressor(best.gp), WarmStart(best.view, best.warp, best.gp.rank, best.gp.get_state())


def screened(training: Training) -> list[tuple[int, Warp]]:
    """Every pair of scales, best first, by its likelihood under a few fixed kernels."""
    warps, scored = training.warps(), []
    for view in training.views.available:
        x = training.views.features(training.points, view)
        gram, identity = x @ x.T / x.shape[1], np.eye(len(x))
        curved = matern(gram, gram.diagonal(), gram.diagonal(), SETTINGS.screening_length)[0]
        curved = curved + SETTINGS.screening_quadratic * gram**2 + SETTINGS.screening_noise * identity
        factors = (cholesky(CONSTANT + gram + share * curved) for share in SETTINGS.curved_shares)
        whiteners = (solve_triangular(factor, identity, lower=True) for factor in factors)
        scores = np.max([_profile_likelihood(whitener, warps, training.s) for whitener in whiteners], axis=0)
        scored += [(score, view, warp) for score, warp in zip(scores, warps, strict=True)]
    return [(view, warp) for _, view, warp in sorted(scored, key=lambda item: -item[0])]


def _candidate(training: Training, view: int, warp: Warp, rank: int, state: Arrays, steps: int) -> _Candidate:
    gp, observations = GaussianProcess(rank=rank, max_iter=steps), training.on(view, warp)
    (gp.set_state(state) if state else gp).fit(observations.x, observations.y)
    return _Candidate(view, warp, gp, gp.log_evidence_ + warp.log_jacobian(training.s))


def _best_scales(training: Training, current: _Candidate | None) -> _Candidate:
    rivals = screened(training)[: SETTINGS.rival_scales if len(training.s) < SETTINGS.many_points else 1]
    fits = [current] if current else []
    fits += [_candidate(training, view, warp, 0, {}, SETTINGS.cold_steps) for view, warp in rivals]
    if current and current.gp.rank:  # the screening knows nothing of fitted directions
        warps, gp = training.warps(), current.gp
        warp = warps[int(_profile_likelihood(gp.whitener_, warps, training.s).argmax())]
        fits.append(_candidate(training, current.view, warp, gp.rank, gp.get_state(), SETTINGS.cold_steps))
    return max(fits, key=lambda fit: fit.evidence)


def _with_directions(training: Training, best: _Candidate) -> _Candidate:
    dim = training.points.x.shape[1]
    rank = min(SETTINGS.rank, dim)
    if dim == 1 or not rank or len(training.s) < SETTINGS.points_per_input * dim + SETTINGS.spare_points:
        return best
    rival = _candidate(training, best.view, best.warp, rank, best.gp.projected_start(rank), SETTINGS.direction_steps)
    return max(best, rival, key=lambda fit: fit.evidence)


def _profile_likelihood(whitener: Array, warps: list[Warp], s: Array) -> Array:
    """The log likelihood of S under each warp, Jacobian included, with the kernel's amplitude at its best."""
    misfit = ((whitener @ np.column_stack([rounded(warp.forward(s)) for warp in warps])) ** 2).mean(axis=0)
    jacobians = np.array([warp.log_jacobian(s) for warp in warps])
    return -0.5 * len(s) * np.log(misfit) + np.log(whitener.diagonal()).sum() + jacobians
