"""How the surrogate's predictions, each made before its call, compare with the responses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfail.common.types import Array
from pfail.estimators.adaptive.batch import NO_FAILURE_SEEN
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.tuning import CalibrationTuning
from pfail.variables.mixture import rounded

_MEAN_NORMAL_SCORE = (2 / np.pi) ** 0.5
_NOISE_REACH = 5.0  # times a pool's error, by which two pools can differ on one surrogate


@dataclass(frozen=True)
class Calibration:
    """Of the calls that the `history` has now."""

    history: History
    tuning: CalibrationTuning

    def spread_factor(self) -> Array:
        """For each mode, how many times larger than the surrogate claimed its recent errors on scored points were."""
        history, tuning = self.history, self.tuning
        scores = self._scores()[history.scored]
        memory = max(tuning.shortest_memory, tuning.memory_share * len(scores))
        weights = np.exp(-np.arange(len(scores))[::-1] / memory)[:, None] * ~np.isnan(scores)
        # By their mean size, since their squares would let one miss that is already learnt widen every later spread.
        sizes = (weights * np.nan_to_num(scores)).sum(axis=0) / _MEAN_NORMAL_SCORE
        variance = ((sizes + tuning.prior_calls) / (weights.sum(axis=0) + tuning.prior_calls)) ** 2
        typical = self._typical_scores()
        variance = np.where(typical**2 > tuning.largest_score**2 * variance, typical**2, variance)
        return rounded(np.sqrt(np.clip(variance, *tuning.variance_range)))

    @cached_property
    def underpredicted(self) -> Array:
        """The search points that lay much nearer to failure than one smooth fit of the others said."""
        history, tuning = self.history, self.tuning
        miss, severity = np.nan_to_num(history.miss), self._severity()
        large = (miss > tuning.large_miss) & (severity > tuning.severe)
        return (large | ((miss > tuning.small_miss) & (severity >= 1))).any(axis=1) & ~history.scored

    def has_just_missed(self) -> Array:
        """For each mode, whether one of the latest scored calls lay far outside its predicted spread."""
        history, tuning = self.history, self.tuning
        is_large = np.abs(np.nan_to_num(history.miss)) > tuning.small_miss
        missed = (is_large & (self._severity() > tuning.severe))[history.scored]
        return np.asarray(missed[max(len(missed) - tuning.calls_after_a_miss, 0) :].any(axis=0))

    @property
    def was_misled(self) -> bool:
        """Whether a surrogate that was sure of Pf has been overturned twice. Once is usual, when a mode is found."""
        agreeing = self.tuning.agreeing
        sure = [batch for batch in self.history.batches if batch.sees_failure and batch.call_errors[0] < agreeing]
        changes = np.abs(np.diff([np.log(max(batch.surrogate_pf[0], NO_FAILURE_SEEN)) for batch in sure]))
        noise = max((batch.pool_errors[0] for batch in sure), default=0.0)
        return bool((changes > max(2 * agreeing, _NOISE_REACH * noise)).sum() >= 2)

    def confirmations_due(self, pf: float) -> int:
        """The scored calls that a surrogate with this `pf` still needs, for having been misled."""
        if not self.was_misled:
            return 0
        history = self.history
        then = np.array([batch.surrogate_pf[0] for batch in history.batches])[history.batch[history.scored]]
        agreeing = np.isclose(then, pf, rtol=self.tuning.agreeing, atol=0)
        return max(self.tuning.calls_once_misled - int(agreeing.sum()), 0)

    @property
    def well_predicted(self) -> Array:
        return np.asarray((np.abs(self.history.miss) < self.tuning.close_miss).all(axis=1))

    def _typical_scores(self) -> Array:
        """What most of the latest scores reach, uncapped. Past the cap they are no outliers: the spread is short."""
        history, tuning = self.history, self.tuning
        latest = np.nan_to_num(np.abs(history.miss) / history.std)[history.scored][-int(tuning.shortest_memory) :]
        if len(latest) < tuning.fewest_typical:
            return np.zeros(history.s.shape[1])
        return np.quantile(latest, 0.5, axis=0, method="lower")

    def _scores(self) -> Array:
        history, tuning = self.history, self.tuning
        return np.minimum(np.abs(history.miss) / history.std, tuning.largest_score * history.calibration)

    def _severity(self) -> Array:
        return np.nan_to_num(self._scores()) / (self.tuning.largest_score * self.history.calibration)
