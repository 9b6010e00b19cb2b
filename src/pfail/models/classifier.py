"""A Gaussian process classifier, for a response that only says pass or fail."""

import math
from dataclasses import dataclass
from typing import Any, Self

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
    sweeps: int = 20  # damped by half, they settle to about a millionth


SETTINGS = ClassifierSettings()


class Classifier:
    """Expectation propagation (Rasmussen and Williams 2006, section 3.6) with damped parallel updates.

    It predicts a latent value that is positive where the label is true. Labels are taken as exact.
    """

    def fit(self, X: Array, labels: Array) -> Self:
        self._x, signs = X, np.where(labels, 1.0, -1.0)
        fits = [self._propagate(self._kernel(X, X, *shape), signs) for shape in SETTINGS.shapes]
        best = int(np.argmax([fit[0] for fit in fits]))
        self._shape, (self.log_chance, self._alpha, self._whitener) = SETTINGS.shapes[best], fits[best]
        # Labels say nothing of the latent value's overall size, so doubt about that is no doubt about a label.
        # Predictions are conditioned on it: on the projection of the latent function onto its mean.
        mean = self._kernel(X, X, *self._shape) @ self._alpha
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
    def _propagate(kernel: Array, signs: Array) -> tuple[float, Array, Array]:
        """(leave-one-out log probability of the labels, weights of the mean, whitener of the variance)."""
        precision, shift = np.full(len(signs), SETTINGS.first_precision), np.zeros(len(signs))
        for _ in range(SETTINGS.sweeps):
            root = np.sqrt(precision)
            matrix = np.outer(root, root)
            matrix *= kernel
            matrix.flat[:: len(signs) + 1] += 1
            factor = cholesky(matrix)
            whitener = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0] * root
            site = shift / precision
            alpha, diagonal = whitener.T @ (whitener @ site), np.einsum("ij,ij->j", whitener, whitener)
            mean, variance = site - alpha / diagonal, np.maximum(1 / diagonal - 1 / precision, 1e-9)
            spread = np.sqrt(variance + SETTINGS.noise)
            z = signs * mean / spread
            ratio = np.exp(-0.5 * z**2 - log_ndtr(z)) / math.sqrt(2 * math.pi)
            shrink = np.clip(variance / spread**2 * ratio * (z + ratio), 0, 1 - 1e-6)
            tilted_mean, tilted_variance = mean + signs * variance / spread * ratio, variance * (1 - shrink)
            precision = np.maximum(0.5 * (precision + shrink / tilted_variance), 1e-6)
            shift = 0.5 * (shift + tilted_mean / tilted_variance - mean / variance)
        return float(log_ndtr(z).sum()), alpha, whitener
