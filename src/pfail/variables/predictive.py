"""A fit that carries its own uncertainty: the distribution of the next value, given the test values."""

import copy
import functools
from typing import Any, Self

import numpy as np
import scipy
from scipy.special import log_ndtr, ndtri_exp

from pfail.common.errors import InputError
from pfail.common.types import Array, Inputs
from pfail.identity.objects import fingerprint
from pfail.variables import families
from pfail.variables.distribution import Distribution
from pfail.variables.mixture import log_sum
from pfail.variables.posterior import Posterior, Prior, posterior
from pfail.variables.tabulated import along

_SCORES = np.linspace(-9, 9, 73), np.linspace(-7.5, 7.5, 31)  # of the two parameters; the trapezoid rule is then exact
_KNOTS, _TRUSTED = 601, 8.0  # quantiles in the table, and the score past which it goes on as a line
_OF_LOGS = (families.LogNormal, families.Weibull, families.Gamma, families.Exponential)
_PARAMETERS = 2


class Predictive(Distribution):
    """The unknown parameters are the same for all that is drawn: for the members of a size, and for a `maximum_of`."""

    family, natives = "predictive", ()
    tests: Array

    def __init__(
        self,
        plain: Distribution,
        tests: Array,
        prior: Prior | None = None,
        *,
        size: int | str | None = None,
        **modifiers: Any,
    ) -> None:
        self._plain, self.tests, self.prior = plain, tests, prior
        self._is_of_logs = isinstance(plain, _OF_LOGS)
        super().__init__(size=size, **modifiers)
        self.fitted_to = len(tests)

    def _check_draws(self) -> None:
        super()._check_draws()
        if (self.size or self.is_sized_by_time) and self.parameters.keys() - {"maximum_of", "fractile"}:
            raise InputError("A predictive fit with a size cannot be truncated, shifted or absent. Leave that out.")
        if self._joint_draws != 1 and self._numbers.get("present", 1) < 1:
            raise InputError(
                "A predictive fit cannot have both maximum_of and present. Give maximum_of the number of times that "
                "the load is there, and leave out present."
            )

    @property
    def plain(self) -> Distribution:
        """The fit that takes its parameters as known."""
        return self._plain

    @property
    def is_block(self) -> bool:
        return self.size is not None

    @property
    def width(self) -> int:
        return self.size + _PARAMETERS if self.size else 1

    @property
    def marginal(self) -> Self:
        copied = copy.copy(self)
        copied.size = None
        return copied

    def from_standard(self, u: Array, parents: Inputs | None = None) -> Array:
        if not self.is_block or np.ndim(u) < 2:
            return super().from_standard(u, parents)
        own = ndtri_exp(log_ndtr(u[:, _PARAMETERS:]) / self._numbers.get("maximum_of", 1))
        natives = _posterior(self._plain, self.tests.tobytes(), self.prior)
        with np.errstate(all="ignore"):
            return self._plain._quantile(own, *natives(u[:, :1], u[:, 1:2]))

    def _stated(self) -> str:
        stated = f"{self._plain.family}, {len(self.tests):,} test values, {fingerprint(self.tests.tolist())[:12]}"
        if self.prior:
            known = self.prior.dof == np.inf and not self.prior.tests
            stated += f", a known scatter of {self.prior.std:.6g}" if known else f", {self.prior}"
        return stated

    @property
    def _draws(self) -> float:
        """They are not independent, so its own table allows for them."""
        return 1.0

    @property
    def _joint_draws(self) -> float:
        return self._numbers.get("maximum_of", 1.0)

    def _of_one_draw(self, score: Array) -> Array:
        one = self.marginal
        one._numbers = {key: value for key, value in self._numbers.items() if key != "maximum_of"}
        return Distribution._of_one_draw(one, score)

    def _choices(self) -> str:
        return "Its parameters come from the test values."

    def _finite_moments(self, *native: Any) -> int:
        if self.prior and self.prior.dof == np.inf:
            return 2
        has_none = isinstance(self._plain, families.LogNormal | families.Weibull)
        return 0 if has_none else int(min(len(self.tests) + (self.prior.dof if self.prior else 0) - 2, 2))

    def _quantile(self, u: Array, *native: Any) -> Array:
        y = along(u, *_table(self._plain, self.tests.tobytes(), self._joint_draws, self.prior))
        return np.exp(np.clip(y, -700, 700)) if self._is_of_logs else y

    def _score(self, x: Array, *native: Any) -> Array:
        y = np.log(np.maximum(x, 0)) if self._is_of_logs else x
        return along(y, *_table(self._plain, self.tests.tobytes(), self._joint_draws, self.prior)[::-1])


@functools.lru_cache(64)
def _posterior(plain: Distribution, tests: bytes, prior: Prior | None) -> Posterior:
    return posterior(type(plain), np.frombuffer(tests), prior)


@functools.lru_cache(64)
def _table(plain: Distribution, tests: bytes, draws: float, prior: Prior | None) -> tuple[Array, Array]:
    """Normal scores and their quantiles, or the quantiles' logarithms, averaged over the parameters."""
    natives, reach = _posterior(plain, tests, prior), np.linspace(-9, 9, _KNOTS)
    a, b = (each.ravel() for each in np.meshgrid(*_SCORES))
    log_weights = -(a**2 + b**2) / 2 - log_sum(-(a**2 + b**2) / 2)
    with np.errstate(all="ignore"):
        x = np.unique(plain._quantile(reach, *natives(np.abs(reach) * 0.9, 0 * reach)))
        scores = plain._score(x[:, None], *natives(a, b))
        below = draws * log_ndtr(scores)
        above = np.where(below < -1e-12, np.log(-np.expm1(below)), np.log(draws) + log_ndtr(-scores))
        below, above = (log_sum(np.nan_to_num(tail, nan=-np.inf) + log_weights) for tail in (below, above))
        scores = np.where(below < above, 1.0, -1.0) * ndtri_exp(np.minimum(below, above))
        y = np.log(x) if isinstance(plain, _OF_LOGS) else x
    is_kept = np.isfinite(y) & (np.abs(scores) < _TRUSTED) & (np.diff(scores, prepend=-np.inf) > 0)
    scores, y = scores[is_kept], y[is_kept]
    fine = np.linspace(scores[0], scores[-1], 20 * _KNOTS)
    return fine, scipy.interpolate.PchipInterpolator(scores, y)(fine)
