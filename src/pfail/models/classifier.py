"""A Gaussian process classifier, for a response that only says pass or fail."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import lapack
from scipy.special import log_ndtr

from pfail.common.types import Array
from pfail.models import tails
from pfail.models.covariance import row_blocks
from pfail.models.kernel import cholesky, matern


@dataclass(frozen=True)
class ClassifierSettings:
    noise: float = 1e-5  # labels are exact, and this only keeps the updates finite
    offset: float = 9.0  # the variance of the latent constant: a boundary some three deviations out
    # (variance of the curved part, its length): from an almost flat boundary to a tangled one.
    shapes: tuple[tuple[float, float], ...] = ((0.002, 3.0), (0.1, 3.0), (3.0, 3.0), (10.0, 1.0))
    quadratic: float = 0.05  # beside the Matérn part, so that a closed boundary is possible
    first_precision: float = 1e-3  # of each site: next to no knowledge
    depth_units: tuple[float, ...] = (0.06, 0.15, 0.4)  # by which a load factor falls for a unit of β
    depth_noises: tuple[float, ...] = (0.05, 1.0)  # of the depths' spread: they follow the border, or tell nothing
    sweeps: int = 20  # damped by half, they settle to about a millionth


SETTINGS = ClassifierSettings()


class Depths(NamedTuple):
    """How far past the border each point lies, in the logarithm of a load factor. It is NaN where that is unknown."""

    values: Array
    noise: float


class _Sites(NamedTuple):
    """Noisy values of the latent function at some of the points, beside their labels."""

    rows: Array
    values: Array
    variance: float
    log_jacobian: float


class Classifier:
    """Expectation propagation (Rasmussen and Williams 2006, section 3.6) with damped parallel updates.

    It predicts a latent value that is positive where the label is true. Labels are taken as exact.
    """

    def fit(self, X: Array, labels: Array, depths: Depths | None = None) -> Self:
        signs, each = np.where(labels, 1.0, -1.0), _ways_to_read(depths)
        self._x = x = np.vstack([X, X[each[0].rows]])
        kernels = {shape: self._kernel(x, x, *shape) for shape in SETTINGS.shapes}
        fits = [(*self._propagate(kernels[shape], signs, sites), shape) for shape in kernels for sites in each]
        self.log_chance, self._alpha, self._whitener, self._shape = max(fits, key=lambda fit: fit[0])
        # Labels say nothing of the latent value's overall size, so doubt about that is no doubt about a label.
        # Predictions are conditioned on it: on the projection of the latent function onto its mean.
        mean = kernels[self._shape] @ self._alpha
        along = self._alpha - self._whitener.T @ (self._whitener @ mean)
        self._size = along / math.sqrt(max(mean @ along, 1e-300))
        return self

    def predict(self, X: Array, return_std: bool = False) -> Any:
        mean, explained = np.empty((2, len(X)))
        for rows in row_blocks(len(X), len(self._x)):
            cross = self._kernel(X[rows], self._x, *self._shape)
            mean[rows] = cross @ self._alpha
            if return_std:
                whitened = cross @ self._whitener.T
                explained[rows] = np.einsum("ij,ij->i", whitened, whitened) + (cross @ self._size) ** 2
        if not return_std:
            return mean
        norms = (X * X).mean(axis=1)
        prior = SETTINGS.offset + norms + self._shape[0] * (1 + SETTINGS.quadratic * norms**2)
        return mean, np.sqrt(np.maximum(prior - explained, 0) + SETTINGS.noise)

    def side(self, X: Array) -> Array:
        """Φ⁻¹ of the chance that the label is true, at a border that either side may be the safe one of."""
        scores = np.divide(*self.predict(X, return_std=True))
        return -np.sign(scores) * tails.thinned(-np.abs(scores), tails.OF_LABELS)

    @staticmethod
    def _kernel(a: Array, b: Array, curved: float, length: float) -> Array:
        gram = a @ b.T / a.shape[1]
        shape = matern(gram, (a * a).mean(axis=1), (b * b).mean(axis=1), length)[0]
        return SETTINGS.offset + gram + curved * (shape + SETTINGS.quadratic * gram**2)

    @staticmethod
    def _propagate(kernel: Array, signs: Array, sites: _Sites) -> tuple[float, Array, Array]:
        """(leave-one-out log probability of the labels, weights of the mean, whitener of the variance)."""
        count = len(signs)
        precision = np.r_[np.full(count, SETTINGS.first_precision), np.full(len(sites.rows), 1 / sites.variance)]
        shift = np.r_[np.zeros(count), sites.values / sites.variance]
        for _ in range(SETTINGS.sweeps):
            root = np.sqrt(precision)
            matrix = np.outer(root, root)
            matrix *= kernel
            matrix.flat[:: len(matrix) + 1] += 1
            factor = cholesky(matrix)
            whitener = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0] * root
            site = shift / precision
            alpha, diagonal = whitener.T @ (whitener @ site), np.einsum("ij,ij->j", whitener, whitener)
            mean, variance = (site - alpha / diagonal)[:count], np.maximum(1 / diagonal - 1 / precision, 1e-9)[:count]
            spread = np.sqrt(variance + SETTINGS.noise)
            z = signs * mean / spread
            ratio = np.exp(-0.5 * z**2 - log_ndtr(z)) / math.sqrt(2 * math.pi)
            shrink = np.clip(variance / spread**2 * ratio * (z + ratio), 0, 1 - 1e-6)
            tilted_mean, tilted_variance = mean + signs * variance / spread * ratio, variance * (1 - shrink)
            precision[:count] = np.maximum(0.5 * (precision[:count] + shrink / tilted_variance), 1e-6)
            shift[:count] = 0.5 * (shift[:count] + tilted_mean / tilted_variance - mean / variance)
        of_values = 0.5 * (np.log(diagonal) - alpha**2 / diagonal)[count:].sum() + sites.log_jacobian
        return float(log_ndtr(z).sum() + of_values), alpha, whitener


def _ways_to_read(depths: Depths | None) -> list[_Sites]:
    if depths is None:
        return [_Sites(np.zeros(0, dtype=int), np.zeros(0), 1.0, 0.0)]
    rows = np.flatnonzero(~np.isnan(depths.values))
    values = depths.values[rows]
    noises = [np.hypot(depths.noise, share * values.std()) for share in SETTINGS.depth_noises]
    return [
        _Sites(rows, values / unit, (noise / unit) ** 2, -len(rows) * math.log(unit))
        for unit in SETTINGS.depth_units
        for noise in noises
    ]
