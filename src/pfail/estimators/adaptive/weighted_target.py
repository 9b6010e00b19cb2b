"""The quantities to average under evidence: its likelihood, and that where the structure fails."""

import numpy as np
from scipy.special import log_ndtr

from pfail.common.types import Array
from pfail.estimators import likelihood
from pfail.estimators.adaptive.targets import FAR, Target
from pfail.models.model import Posterior
from pfail.problem.limit_state import LimitState

_SHARPNESS = 1e-7  # of an exact margin's size, as its spread; a search needs some slope outside the evidence


class Weighted(Target):
    """The likelihood, times an `inner` quantity if there is one."""

    def __init__(self, state: LimitState, inner: Target | None = None) -> None:
        super().__init__(state)
        assert state.problem.evidence is not None
        self.inner, items = inner, state.problem.evidence.items
        self.stds = np.array([item.std or 0.0 for item in items])
        """Of each measurement; 0 for an inequality."""
        self._is_solved = np.array([*map(state.problem.evidence.reads_the_solver, items)])

    def values(self, u: Array, s: Array) -> Array:
        weights = likelihood.likelihoods(self.state, u, s)
        return weights * self.inner.values(u, s) if self.inner else weights

    def margins(self, u: Array, posterior: Posterior) -> tuple[Array, Array]:
        """Each item's on the surrogate, and its standard deviation."""
        margins = likelihood.margins_of(self.state, u)
        middle, above = np.array([posterior.responses(k) for k in range(self.state.modes)]).transpose(1, 2, 0)
        with np.errstate(all="ignore"):
            mean = np.nan_to_num(margins(middle), nan=-1e100, posinf=1e100, neginf=-1e100)
            return mean, np.nan_to_num(np.abs(margins(above) - mean), posinf=1e100) * self._is_solved

    def moments(self, u: Array, posterior: Posterior) -> tuple[Array, Array]:
        """Failure and each item are taken as independent on the surrogate. The calls correct that."""
        first, second = self._log_moments(*self.margins(u, posterior))
        exact = first[:, ~self._is_solved].sum(1)
        mean = first[:, self._is_solved].sum(1)
        square = second[:, self._is_solved].sum(1)
        if self.inner:
            log_mean, log_variance = self.inner.moments_if_solved(u, posterior)
            mean, square = mean + log_mean, square + np.logaddexp(2 * log_mean, log_variance)
        if posterior.solver_failure is not None:
            unsolved, solved = log_ndtr(posterior.solver_failure), log_ndtr(-posterior.solver_failure)
            mean, square = np.logaddexp(unsolved, mean + solved), np.logaddexp(unsolved, square + solved)
        variance = square + np.log(-np.expm1(np.minimum(2 * mean - square, -1e-30)))
        return exact + mean, exact + variance / 2

    def _log_moments(self, mean: Array, spread: Array) -> tuple[Array, Array]:
        """Of each item's likelihood, and of its square."""
        least = _SHARPNESS * np.median(np.abs(mean), axis=0) + 1e-300
        with np.errstate(all="ignore"):
            holds = log_ndtr(np.clip(mean / np.maximum(spread, least), -FAR, FAR))

            def agrees(error: Array) -> Array:
                total = np.hypot(error, spread)
                return np.where(
                    self.stds > 0, np.log(error / total) - np.minimum(np.abs(mean / total), FAR) ** 2 / 2, holds
                )

            return agrees(self.stds), agrees(self.stds / 2**0.5)


def failure_of(state: LimitState) -> Target:
    """Failure, together with the evidence if there is any."""
    return Weighted(state, Target(state)) if state.problem.evidence else Target(state)
