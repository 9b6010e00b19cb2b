"""How the surrogate's predictions, each made before its call, compare with the responses."""

from dataclasses import dataclass

import numpy as np

from pfail.common.types import Array
from pfail.estimators.adaptive.history import History
from pfail.variables.mixture import rounded


@dataclass(frozen=True)
class CalibrationSettings:
    """A miss is in units of the responses' own spread. Its severity is its standard score over `largest_score`."""

    largest_score: float = 4.0  # one outlier is in the next fit already, so only repeated ones widen it further
    shortest_memory: float = 6.0  # calls; fewer give a noisy factor
    memory_share: float = 0.15  # of the scored calls; older surrogates say little of this one
    prior_calls: float = 2.0  # with a score of 1, so that the first calls do not decide alone
    fewest_typical: int = 2  # calls, so that one alone is still an outlier
    variance_range: tuple[float, float] = (0.4, 1e16)  # a few lucky calls must not make it much surer than it claims
    large_miss: float = 0.25  # with `severe`, a sign of another mode
    severe: float = 0.6
    small_miss: float = 0.05  # with the highest severity, the same sign on a response that is almost exact
    close_miss: float = 0.25 / 3  # under which a call was predicted well
    outlier_miss: float = 0.125  # with `outlier_severity`, a miss that a normal posterior cannot explain
    outlier_severity: float = 0.75
    outliers_until: int = 500  # calls; by then they show in the scatter itself, and a jump would cause them for ever
    points_per_input: int = 2  # with fewer, no fit could have been right


SETTINGS = CalibrationSettings()
_MEAN_NORMAL_SCORE = (2 / np.pi) ** 0.5


def spread_factor(history: History) -> Array:
    """For each mode, how many times larger than the surrogate claimed its recent errors on scored points were."""
    scores = _scores(history)[history.scored]
    memory = max(SETTINGS.shortest_memory, SETTINGS.memory_share * len(scores))
    weights = np.exp(-np.arange(len(scores))[::-1] / memory)[:, None] * ~np.isnan(scores)
    # By their mean size, since their squares would let one miss that is already learnt widen every later spread.
    sizes = (weights * np.nan_to_num(scores)).sum(axis=0) / _MEAN_NORMAL_SCORE
    variance = ((sizes + SETTINGS.prior_calls) / (weights.sum(axis=0) + SETTINGS.prior_calls)) ** 2
    typical = _typical_scores(history)
    variance = np.where(typical**2 > SETTINGS.largest_score**2 * variance, typical**2, variance)
    return rounded(np.sqrt(np.clip(variance, *SETTINGS.variance_range)))


def underpredicted(history: History) -> Array:
    """The search points that lay much nearer to failure than one smooth fit of the others said."""
    miss, severity = np.nan_to_num(history.miss), _severity(history)
    large = (miss > SETTINGS.large_miss) & (severity > SETTINGS.severe)
    return (large | ((miss > SETTINGS.small_miss) & (severity >= 1))).any(axis=1) & ~history.scored


def well_predicted(history: History) -> Array:
    return np.asarray((np.abs(history.miss) < SETTINGS.close_miss).all(axis=1))


def outlier_rate(history: History) -> float:
    """The share of the later half of the calls that missed by much, and by far more than the surrogate allowed."""
    if len(history) > SETTINGS.outliers_until:
        return 0.0
    outliers = (_severity(history) >= SETTINGS.outlier_severity) & (np.abs(history.miss) > SETTINGS.outlier_miss)
    outliers[: SETTINGS.points_per_input * history.u.shape[1]] = False
    return float(outliers[len(history) // 2 :].any(axis=1).mean())


def _typical_scores(history: History) -> Array:
    """What most of the latest scores reach, uncapped. Past the cap they are no outliers: the spread is too small."""
    latest = np.nan_to_num(np.abs(history.miss) / history.std)[history.scored][-int(SETTINGS.shortest_memory) :]
    if len(latest) < SETTINGS.fewest_typical:
        return np.zeros(history.s.shape[1])
    return np.quantile(latest, 0.5, axis=0, method="lower")


def _scores(history: History) -> Array:
    return np.minimum(np.abs(history.miss) / history.std, SETTINGS.largest_score * history.calibration)


def _severity(history: History) -> Array:
    return np.nan_to_num(_scores(history)) / (SETTINGS.largest_score * history.calibration)
