"""Learns where a structure collapses, from the load factors at which its analyses stopped.

The latent function is the logarithm of the whole load over the load at collapse. A call that diverged gives its value,
and one that finished says only that it is negative.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pfail.common.types import Array
from pfail.models.covariance import Covariance, Terms
from pfail.models.kernel import Kernel, plain_start, tuned
from pfail.models.propagation import Sites, propagate


@dataclass(frozen=True)
class CollapseSettings:
    unit: float = 0.15  # by which that logarithm rises for a unit of β, in a usual structure
    rounds: int = 3  # of fitting the kernel and the sites to each other
    steps: int = 15  # of the optimiser, in each


SETTINGS = CollapseSettings()


def can_be_learnt(reached: Array) -> bool:
    return len(np.unique(reached[reached > 0])) > 1


class CollapseProcess:
    """It predicts as a `Classifier` does."""

    def fit(self, X: Array, has_failed: Array, reached: Array) -> Self:
        """`reached` is NaN where the call finished, or gave no load factor."""
        signs, is_known, theta = np.where(has_failed, 1.0, -1.0), reached > 0, plain_start(X.shape[1])
        sites = Sites.blank(len(X))
        sites.values[is_known], sites.precisions[is_known] = _shortfalls(reached[is_known])
        for turn in range(SETTINGS.rounds + 1):
            theta = tuned(theta, X, sites.values, 0, SETTINGS.steps if turn else 0, more_noise=1 / sites.precisions)
            kernel = Kernel.from_vector(theta, X.shape[1], 0)
            self._covariance, self._noise = Covariance(kernel, X), kernel.noise
            matrix = self._covariance.whole(X) + kernel.noise * np.eye(len(X))
            self.log_chance, self._weights, self._whitener, sites = propagate(matrix, signs, sites, is_known)
        return self

    def predict(self, X: Array, return_std: bool = False) -> Any:
        terms = Terms(X)
        mean, explained = np.empty((2, len(X)))
        for rows, cross in self._covariance.blocks(terms):
            mean[rows], explained[rows] = cross @ self._weights, ((cross @ self._whitener.T) ** 2).sum(axis=1)
        std = np.sqrt(np.maximum(self._covariance.prior(terms) - explained, 0) + self._noise)
        return (mean, std) if return_std else mean


def _shortfalls(reached: Array) -> tuple[Array, float]:
    """The latent values, and their precision. The collapse lay somewhere in the step after the last good one.

    The whole load is taken as a little over the most that any call reached, so the factors may be in any unit.
    """
    levels = np.unique(reached)
    step = np.diff(levels).min()
    whole = levels[-1] + max(step, np.ptp(levels) / len(reached))
    values = np.log(whole / (reached + step / 2)) / SETTINGS.unit
    return values, float(12 / max(step / whole / SETTINGS.unit, 1e-3) ** 2)
