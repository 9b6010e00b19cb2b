"""The quantity to average, P(failure | point): its true value, and its mean and spread under the surrogate."""

import numpy as np
from scipy.special import log_ndtr

from pfail.common.types import Array
from pfail.estimators.adaptive.capacity import CapacityCurve
from pfail.models import tails
from pfail.models.model import Posterior
from pfail.models.predictor import Predictor
from pfail.problem.limit_state import LimitState
from pfail.variables.mixture import log_sum

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)
FAR = 1e8
_COUNTED_YEARS = 50
_LIKELIEST_MODES = 12  # of a series system, that count at a point; any chance serves, since the calls correct it


def _log_any(log_p: Array, log_q: Array) -> tuple[Array, Array]:
    """log P(any) and log P(none) of independent events in columns, given log P and log(1 − P) of each."""
    earlier_none = np.cumsum(log_q, axis=1) - log_q
    return log_sum(log_p + earlier_none), log_q.sum(axis=1)


class Target:
    """Pass or fail at a point that holds the capacity's variables too. It serves any problem."""

    def __init__(self, state: LimitState) -> None:
        self.state, self.dim = state, state.dim

    @property
    def scattering_dim(self) -> int:
        """The variables that importance weights scatter with. A failure moves the load of one year alone."""
        variables = self.state.space.random.values()
        widths = (each.width for each in variables if each.is_sized_by_time and not each.is_block)
        return self.dim - sum(max(width - _COUNTED_YEARS, 0) for width in widths)

    def values(self, u: Array, s: Array) -> Array:
        return self.state.fails(self.state.checked_margin(self.state.capacity(u[:, : self.dim]), s)).astype(float)

    def moments(self, u: Array, posterior: Posterior) -> tuple[Array, Array]:
        """The logarithms of the mean and of the standard deviation."""
        log_mean, log_variance = self.moments_if_solved(u, posterior)
        if posterior.solver_failure is not None:
            unsolved, solved = log_ndtr(posterior.solver_failure), log_ndtr(-posterior.solver_failure)
            with np.errstate(divide="ignore"):
                safe = np.log(-np.expm1(np.minimum(log_mean, 0)))
            log_variance = np.logaddexp(log_variance + solved, unsolved + solved + 2 * safe)
            log_mean = np.logaddexp(unsolved, log_mean + solved)
        return log_mean, 0.5 * log_variance

    def mode_scores(self, u: Array, posterior: Posterior) -> Array:
        """Φ⁻¹ of each mode's probability of failing."""
        r = self.state.capacity(u[:, : self.dim])
        each = zip(posterior.predictors, r.T, posterior.mean.T, posterior.std.T, strict=True)
        with np.errstate(all="ignore"):
            return np.clip(np.nan_to_num([self._score(*mode) for mode in each]).T, -FAR, FAR)

    def _score(self, predictor: Predictor, r: Array, mean: Array, std: Array) -> Array:
        if self.state.problem.margin is None:
            return (mean - predictor.threshold(r)) / std
        ends = predictor.levels or (
            predictor.output_transform.inverse(mean - std),
            predictor.output_transform.inverse(mean + std),
        )
        low, high = (self.state.margin(r, np.broadcast_to(end, mean.shape)) for end in ends)
        if predictor.levels:
            either_way = np.where(low <= 0, FAR, -FAR)
            return np.where((low <= 0) == (high <= 0), either_way, np.sign(low - high) * mean / std)
        # The margin over what one standard deviation towards the other side does to it.
        middle = self.state.margin(r, predictor.output_transform.inverse(mean))
        change = np.where(middle > 0, middle - np.fmin(low, high), np.fmax(low, high) - middle)
        return -middle / np.fmax(change, 1e-300)

    def moments_if_solved(self, u: Array, posterior: Posterior) -> tuple[Array, Array]:
        """Cut sets are taken as independent. That is exact where the surrogate is sure, and corrected elsewhere."""
        knees = np.array([tails.OF_LABELS if own.levels else tails.OF_A_RESPONSE for own in posterior.predictors])
        scores = tails.thinned(self.mode_scores(u, posterior), knees)
        if self.state.problem.is_series and self.state.modes > 2 * _LIKELIEST_MODES:
            scores = np.sort(np.ascontiguousarray(scores))[:, -_LIKELIEST_MODES:]
        log_p, log_q = log_ndtr(scores), log_ndtr(-scores)
        if self.state.modes == 1:
            return log_p[:, 0], log_p[:, 0] + log_q[:, 0]
        if self.state.problem.is_series:
            log_fail, log_hold = _log_any(log_p, log_q)
            return log_fail, log_fail + log_hold
        holds, fails = zip(
            *(_log_any(log_q[:, cut], log_p[:, cut]) for cut in self.state.problem.cut_sets), strict=True
        )
        log_fail, log_hold = _log_any(np.column_stack(fails), np.column_stack(holds))
        return log_fail, log_fail + log_hold


class SmoothTarget(Target):
    """F(S), with the capacity averaged out. It needs one mode, S ≥ R, and R independent of S."""

    def __init__(self, state: LimitState, curve: CapacityCurve) -> None:
        self.state, self.curve, self.dim = state, curve, state.response_dim

    def values(self, u: Array, s: Array) -> Array:
        return np.where(np.isnan(s[:, 0]), 1.0, self.curve(s[:, 0]))

    def moments_if_solved(self, u: Array, posterior: Posterior) -> tuple[Array, Array]:
        predictor, mean, std = posterior.predictors[0], posterior.mean[:, 0], posterior.std[:, 0]
        if predictor.levels:
            low, high = self.curve(np.array(predictor.levels))
            upper, lower = log_ndtr(mean / std), log_ndtr(-mean / std)
            log_low, log_gap = np.log(np.maximum([low, high - low], 1e-300))
            return np.logaddexp(log_low, upper + log_gap), upper + lower + 2 * log_gap
        # Taking Φ⁻¹(F) as linear across the posterior, a + bZ, gives both moments in closed form (Owen 1956).
        a = self.curve.score(predictor.output_transform.inverse(mean))
        b = np.abs(self.curve.score(predictor.output_transform.inverse(mean + np.where(a < 0, std, -std))) - a) + 1e-9
        h, top = a / np.hypot(1, b), np.arcsin(b * b / (1 + b * b))
        terms = np.log(_NODE_WEIGHTS)[:, None] - h * h / (1 + np.sin(top * (1 + _NODES[:, None]) / 2))
        return log_ndtr(h), log_sum(terms, axis=0) + np.log(top / (4 * np.pi))


def target_for(state: LimitState, seed: int) -> Target:
    is_separable = not state.space.links and state.dim > state.response_dim > 0
    if state.modes == 1 and state.problem.margin is None and is_separable:
        curve = CapacityCurve(state, seed)
        curve.grow_to(0)
        if curve.is_smooth:
            return SmoothTarget(state, curve)
    return Target(state)
