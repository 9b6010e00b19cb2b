"""What test values leave unknown of a family's parameters, under the usual flat priors.

Each function maps two independent standard normals to the native parameters. A larger first one gives a wider family.
For all but the gamma family, a fractile of the resulting prediction is passed exactly as often as it says.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pfail.common.types import Array
from pfail.variables import families
from pfail.variables.distribution import Distribution, score_from_tails
from pfail.variables.mixture import log_sum

Posterior = Callable[[Array, Array], tuple[Array, ...]]
_AT_ONCE = 1000  # test values, for each of which the whole grid is held
_GRID, _REACH = 2001, 45.0  # points; and the drop of the log density to which they go, past a score of 9


class Prior(NamedTuple):
    """Of a normal variable, or a lognormal one's logarithm. Its `mean` is worth so many `tests`."""

    mean: float
    tests: float
    std: float
    dof: float

    def updated(self, y: Array) -> "Prior":
        """By the conjugate rule, as in ISO 2394 and the JCSS code."""
        tests, dof = self.tests + len(y), self.dof + len(y) - (self.tests == 0)
        mean = (self.tests * self.mean + y.sum()) / tests
        if self.dof == math.inf:
            return Prior(mean, tests, self.std, dof)
        apart = self.tests * len(y) / tests * (y.mean() - self.mean) ** 2
        return Prior(mean, tests, math.sqrt((self.dof * self.std**2 + len(y) * y.var() + apart) / dof), dof)


def posterior(family: type[Distribution], x: Array, prior: Prior | None = None) -> Posterior:
    if family in (families.Normal, families.LogNormal):
        y = x if family is families.Normal else np.log(x)
        return _normal(Prior(y.mean(), len(y), y.std(ddof=1), len(y) - 1) if prior is None else prior.updated(y))
    if family is families.Exponential:
        return lambda a, b: (_gamma_quantile(len(x), -a) / x.sum(),)
    if family is families.Gamma:
        return _gamma(x)
    is_of_logs, side = issubclass(family, families.Weibull), 1 if family in (families.Gumbel, families.Frechet) else -1
    largest = _gumbel(side * (np.log(x) if is_of_logs else x))

    def natives(a: Array, b: Array) -> tuple[Array, ...]:
        location, scale = largest(a, b)
        return (1 / scale, np.exp(np.clip(side * location, -700, 700))) if is_of_logs else (side * location, scale)

    return natives


def _gamma_quantile(shape: Array | float, score: Array) -> Array:
    tail = special.ndtr(-np.abs(score))
    return np.where(score < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)) + 1e-300


def _normal(known: Prior) -> Posterior:
    def natives(a: Array, b: Array) -> tuple[Array, ...]:
        factor = 1 + 0 * a if known.dof == math.inf else np.sqrt(known.dof / (2 * _gamma_quantile(known.dof / 2, -a)))
        return known.mean + known.std * factor * b / known.tests**0.5, known.std * factor

    return natives


def _gumbel(y: Array) -> Posterior:
    """The location integrates out, which leaves one density to tabulate."""
    n, centred = len(y), y - y.mean()
    coarse = np.log(y.std()) + np.linspace(-6, 30, _GRID)

    def log_total(log_scale: Array) -> Array:
        blocks = np.array_split(log_scale, 1 + n // _AT_ONCE)
        return np.concatenate([log_sum(-np.outer(np.exp(-block), centred)) for block in blocks])

    scores, log_scales = _tabulated(lambda t: (1 - n) * t - n * log_total(t), coarse)
    totals = log_total(log_scales) * np.exp(log_scales)

    def natives(a: Array, b: Array) -> tuple[Array, ...]:
        scale = np.exp(np.interp(a, scores, log_scales))
        return y.mean() + scale * np.log(_gamma_quantile(n, b)) - np.interp(scale, np.exp(log_scales), totals), scale

    return natives


def _gamma(x: Array) -> Posterior:
    """With the reference prior for the shape (Liseo 1993)."""
    n, gap = len(x), np.log(x).mean() - np.log(x.sum())

    def log_density(t: Array) -> Array:
        k = np.exp(-t)
        information = np.where(k < 1e4, special.polygamma(1, k) - 1 / k, 0.5 / k**2)
        return special.gammaln(n * k) - n * special.gammaln(k) + n * k * gap + np.log(information) / 2 - t

    scores, logs = _tabulated(log_density, 2 * np.log(x.std() / x.mean()) + np.linspace(-6, 30, _GRID))

    def natives(a: Array, b: Array) -> tuple[Array, ...]:
        shape = np.exp(-np.interp(a, scores, logs))
        return shape, x.sum() / _gamma_quantile(n * shape, -b)

    return natives


def _tabulated(log_density: Callable[[Array], Array], coarse: Array) -> tuple[Array, Array]:
    """Normal scores, and the values that have them."""
    rough = log_density(coarse)
    first, last = np.flatnonzero(rough > rough.max() - _REACH)[[0, -1]]
    grid = np.linspace(coarse[max(first - 1, 0)], coarse[min(last + 1, len(coarse) - 1)], _GRID)
    logs = log_density(grid)
    masses = np.exp(logs - logs.max())
    masses /= masses.sum()
    scores = score_from_tails(np.cumsum(masses) - masses / 2, np.cumsum(masses[::-1])[::-1] - masses / 2)
    return scores[np.isfinite(scores)], grid[np.isfinite(scores)]
