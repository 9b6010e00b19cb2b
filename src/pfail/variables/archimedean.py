"""Archimedean copulas, C(v) = ψ(Σ t) with t = ψ⁻¹(v). They work on log t, so that both far tails keep their digits."""

import functools
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from pfail.common.types import Array
from pfail.variables.distribution import score_from_tails

_SMALL = 1e-6  # of a conditional probability's logarithm, under which one straight step is exact to as much
_NEWTON_STEPS = 60
_CONVERGED = 1e-10


class Archimedean(ABC):
    def __init__(self, theta: float) -> None:
        self.theta = theta

    @abstractmethod
    def _log_t(self, score: Array) -> Array: ...

    @abstractmethod
    def _score(self, log_t: Array) -> Array: ...

    @abstractmethod
    def _log_derivative(self, order: int, log_t: Array) -> Array:
        """log |ψ⁽ᵐ⁾(t)|, up to a constant that all orders share."""

    def scores(self, u: Array) -> Array:
        """Given the first m, the next has the distribution ψ⁽ᵐ⁾(Σ + t) / ψ⁽ᵐ⁾(Σ)."""
        z, total = u.copy(), self._log_t(u[:, 0])
        for order in range(1, u.shape[1]):
            own = self._next(order, total, -log_ndtr(u[:, order]))
            z[:, order], total = self._score(own), np.logaddexp(total, own)
        return np.clip(z, -37, 37)

    def _next(self, order: int, total: Array, drop: Array) -> Array:
        """The log t by which log |ψ⁽ᵐ⁾| falls by `drop`. That is convex, so the tangent's answer is a lower bound."""
        start = self._log_derivative(order, total)
        found = np.log(drop) + start - self._log_derivative(order + 1, total)
        low, high, rows = found.copy(), np.full(len(found), np.inf), np.flatnonzero(drop > _SMALL)
        for _ in range(_NEWTON_STEPS):
            if not rows.size:
                break
            now, moved = found[rows], np.logaddexp(total[rows], found[rows])
            level = self._log_derivative(order, moved)
            miss, slope = start[rows] - level - drop[rows], np.exp(now + self._log_derivative(order + 1, moved) - level)
            low[rows], high[rows] = np.where(miss < 0, now, low[rows]), np.where(miss < 0, high[rows], now)
            step = now - np.log1p(miss / drop[rows]) * (miss + drop[rows]) / slope
            halved = np.where(np.isfinite(high[rows]), (low[rows] + high[rows]) / 2, now + 1 + np.abs(now))
            found[rows] = np.where((step >= low[rows]) & (step <= high[rows]), step, halved)
            rows = rows[np.abs(found[rows] - now) > _CONVERGED * (1 + np.abs(now)) / np.minimum(drop[rows] * 1e3, 1)]
        return found


def _log_expm1(x: Array) -> Array:
    return x + np.log(-np.expm1(-x))


class Clayton(Archimedean):
    def _log_t(self, score: Array) -> Array:
        return _log_expm1(-self.theta * log_ndtr(score))

    def _score(self, log_t: Array) -> Array:
        return ndtri_exp(-np.logaddexp(0, log_t) / self.theta)

    def _log_derivative(self, order: int, log_t: Array) -> Array:
        rising = np.log(1 / self.theta + np.arange(order)).sum()
        return rising - (1 / self.theta + order) * np.logaddexp(0, log_t)

    def _next(self, order: int, total: Array, drop: Array) -> Array:
        return np.logaddexp(0, total) + _log_expm1(drop / (1 / self.theta + order))


class Gumbel(Archimedean):
    def _log_t(self, score: Array) -> Array:
        return self.theta * np.log(-log_ndtr(score))

    def _score(self, log_t: Array) -> Array:
        return ndtri_exp(-np.exp(log_t / self.theta))

    def _log_derivative(self, order: int, log_t: Array) -> Array:
        power = np.exp(log_t / self.theta)
        polynomial = np.polynomial.polynomial.polyval(power, _gumbel_terms(1 / self.theta, order)[1:])
        return np.log(polynomial) - power + (1 / self.theta - order) * log_t


@functools.cache
def _gumbel_terms(alpha: float, order: int) -> Array:
    """|ψ⁽ᵐ⁾| tᵐ / ψ as a polynomial in t^α. No term is negative, so none cancels."""
    terms = np.ones(1)
    for m in range(order):
        terms = alpha * np.r_[0, terms] + (m - alpha * np.arange(m + 2)) * np.r_[terms, 0]
    return terms


class Frank(Archimedean):
    @property
    def _mass(self) -> float:
        return float(-np.expm1(-self.theta))

    def _log_t(self, score: Array) -> Array:
        low = np.log(-np.log(-np.expm1(-self.theta * ndtr(score)) / self._mass))
        log_gap = _log_expm1(self.theta * ndtr(-score)) - self.theta - np.log(self._mass)
        high = np.where(log_gap < -30, log_gap, np.log(-np.log1p(-np.exp(log_gap))))
        return np.where(log_gap < -1, high, low)

    def _score(self, log_t: Array) -> Array:
        above = np.logaddexp(0, self._log_rest(log_t) + self.theta) / self.theta
        y = self._mass * np.exp(-np.exp(log_t))
        return score_from_tails(np.where(y < 0.5, -np.log1p(-y) / self.theta, 1 - above), above)

    def _log_derivative(self, order: int, log_t: Array) -> Array:
        """A polylogarithm of negative order, which is a ratio of Euler's polynomials."""
        log_y = np.log(self._mass) - np.exp(log_t)
        polynomial = np.polynomial.polynomial.polyval(np.exp(log_y), _eulerian(order - 1))
        return log_y + np.log(polynomial) - order * np.logaddexp(-self.theta, self._log_rest(log_t))

    def _log_rest(self, log_t: Array) -> Array:
        return np.log(self._mass) + np.where(log_t < -30, log_t, np.log(-np.expm1(-np.exp(log_t))))


@functools.cache
def _eulerian(n: int) -> Array:
    terms = np.ones(1)
    for m in range(2, n + 1):
        terms = np.arange(1, m + 1) * np.r_[terms, 0] + np.arange(m, 0, -1) * np.r_[0, terms]
    return terms
