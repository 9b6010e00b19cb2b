"""Chooses the scales on which a response is learnt, and for the Gaussian process its form too."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from pfail.common.errors import InputError
from pfail.common.types import Array
from pfail.models.gp import GaussianProcess
from pfail.models.input_transforms import InputTransforms
from pfail.models.kernel import CONSTANT, cholesky, matern, noisy_start
from pfail.models.output_transforms import OutputTransform
from pfail.models.pieces import search
from pfail.models.regressor import FittedRegressor
from pfail.models.surrogate import Fitted, Surrogate
from pfail.models.surrogates import Forms
from pfail.models.training import FitStart, Training
from pfail.problem.functions import explain


@dataclass(frozen=True)
class SelectionSettings:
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
    growth_to_search: tuple[float, float] = (1.08, 1.35)  # of the calls, between searches for pieces, which are dear
    search_sizes: tuple[int, int] = (50, 250)  # the calls at which that growth holds
    close: float = 0.03  # its typical error near the threshold, under which a run is soon over
    margin: float = 10.0  # nats that pieces must then gain, since a change of form takes calls to confirm
    exact: float = 0.01  # a smooth fit's error, under which pieces could save no call


SETTINGS = SelectionSettings()


class ModelSelection(Protocol):
    def fit(self, training: Training, start: FitStart | None, choose: bool) -> tuple[Fitted, FitStart]:
        """With `choose`, other scales than the `start`'s are considered."""


@dataclass(frozen=True)
class ByScreening:
    """Any surrogate, on the scales that a few fixed kernels like best."""

    surrogate: Surrogate
    title: str

    def fit(self, training: Training, start: FitStart | None, choose: bool) -> tuple[Fitted, FitStart]:
        chosen = screened(training)[0] if choose or start is None else start
        input_transform, output_transform = chosen.input_transform, chosen.output_transform
        try:
            observations = training.on(input_transform, output_transform)
            fitted = self.surrogate.fit(observations, dict(start.saved) if start else {})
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
        return fitted, FitStart(input_transform, output_transform, 0, saved)


@dataclass(frozen=True)
class FittedSmooth(FittedRegressor):
    s: Array
    misses: Array
    """Of each of those responses as the others predict it, over their spread."""


@dataclass(frozen=True)
class _Candidate:
    input_transform: int
    output_transform: OutputTransform
    gp: GaussianProcess
    evidence: float

    @property
    def start(self) -> FitStart:
        return FitStart(self.input_transform, self.output_transform, self.gp.rank, self.gp.get_state())

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean(self.gp.misses**2)))


@dataclass(frozen=True)
class ByEvidence:
    """The Gaussian process, smooth or in pieces, with the scales and form under which the responses are likeliest."""

    forms: Forms

    def fit(self, training: Training, start: FitStart | None, choose: bool) -> tuple[Fitted, FitStart]:
        training = replace(training, transforms_outputs=self.forms.transforms_outputs)
        size, searched_at = len(training.s), int(start.saved.get("searched_at", 0)) if start else 0
        pieces = search.resumed(training, start) if start else None
        smooth = None
        if choose or not pieces or pieces.evidence_at_most == -np.inf:
            smooth = _smooth(
                training, None if start and "rule" in start.saved else start, choose, self.forms.directions
            )
            pieces = pieces if pieces and pieces.evidence > _to_beat(training, smooth) else None
        growth = np.interp(size, SETTINGS.search_sizes, SETTINGS.growth_to_search)
        is_due = self.forms.has_pieces and not training.input_transforms.has_cases and size >= growth * searched_at
        if is_due and search.is_possible(training) and (pieces or (smooth and smooth.error > SETTINGS.exact)):
            rival, to_beat = (smooth.start, _to_beat(training, smooth)) if smooth else (None, -np.inf)
            pieces, searched_at = search.searched(training, pieces, rival, to_beat), size
        fitted: Fitted
        if pieces:
            fitted = pieces.fitted()
            start = FitStart(pieces.input_transform, pieces.output_transform, pieces.rank, search.saved(pieces))
        else:
            assert smooth is not None
            fitted, start = FittedSmooth(smooth.gp, training.s, smooth.gp.misses), smooth.start
        return fitted, replace(start, saved=start.saved | {"searched_at": np.array(searched_at)})


def _to_beat(training: Training, smooth: _Candidate) -> float:
    """The evidence from which pieces take the smooth fit's place."""
    nearest = np.argsort(np.abs(training.s - training.threshold))[: (len(training.s) + 1) // 2]
    is_close = np.median(np.abs(smooth.gp.misses[nearest])) < SETTINGS.close
    return smooth.evidence + (SETTINGS.margin if is_close else 0.0)


def _smooth(training: Training, start: FitStart | None, choose: bool, directions: int) -> _Candidate:
    steps = SETTINGS.warm_steps if len(training.s) < SETTINGS.large_fit else SETTINGS.large_warm_steps
    best = _candidate(training, start, steps) if start else None
    if best and not choose:
        return best
    return _with_directions(training, _best_scales(training, best), directions)


def screened(training: Training) -> list[FitStart]:
    """Every pair of transforms, best first, by its likelihood under a few fixed kernels."""
    transforms = training.output_transforms()
    found: list[tuple[float, FitStart]] = []
    for input_transform in training.input_transforms.available:
        x = training.features(input_transform)
        gram, identity = x @ x.T / x.shape[1], np.eye(len(x))
        curved = matern(gram, gram.diagonal(), gram.diagonal(), SETTINGS.screening_length)[0]
        curved = curved + SETTINGS.screening_quadratic * gram**2 + SETTINGS.screening_noise * identity
        factors = (cholesky(CONSTANT + gram + share * curved) for share in SETTINGS.curved_shares)
        whiteners = (solve_triangular(factor, identity, lower=True) for factor in factors)
        scores = np.max([training.likelihoods(whitener, transforms) for whitener in whiteners], axis=0)
        found += zip(scores, (FitStart(input_transform, transform) for transform in transforms), strict=True)
    return [start for _, start in sorted(found, key=lambda item: -item[0])]


def _candidate(training: Training, start: FitStart, steps: int) -> _Candidate:
    gp = GaussianProcess(rank=start.rank, max_iter=steps)
    observations = training.on(start.input_transform, start.output_transform)
    (gp.set_state(start.saved) if start.saved else gp).fit(observations.x, observations.y)
    evidence = gp.log_evidence_ + start.output_transform.log_jacobian(training.s)
    return _Candidate(start.input_transform, start.output_transform, gp, evidence)


def _best_scales(training: Training, current: _Candidate | None) -> _Candidate:
    rivals = screened(training)[: SETTINGS.rival_scales if len(training.s) < SETTINGS.many_points else 1]
    if training.input_transforms.has_cases:
        rivals = [replace(rival, saved={"theta": noisy_start(training.width)}) for rival in rivals]
    if current and current.gp.rank:  # the screening knows nothing of fitted directions
        transforms = training.output_transforms()
        likeliest = int(training.likelihoods(current.gp.whitener_, transforms).argmax())
        rivals.append(replace(current.start, output_transform=transforms[likeliest]))
    fits = [current] if current else []
    fits += [_candidate(training, rival, SETTINGS.cold_steps) for rival in rivals]
    return max(fits, key=lambda fit: fit.evidence)


def can_fit_directions(input_transforms: InputTransforms, count: int, dim: int) -> bool:
    """From so many calls. Each case would need a share of every direction."""
    has_enough = count >= SETTINGS.points_per_input * dim + SETTINGS.spare_points
    return dim > 1 and has_enough and not input_transforms.has_cases


def _with_directions(training: Training, best: _Candidate, directions: int) -> _Candidate:
    dim = training.points.x.shape[1]
    rank = min(directions, dim)
    if not (rank and can_fit_directions(training.input_transforms, len(training.s), dim)):
        return best
    start = replace(best.start, rank=rank, saved=best.gp.projected_start(rank))
    return max(best, _candidate(training, start, SETTINGS.direction_steps), key=lambda fit: fit.evidence)
