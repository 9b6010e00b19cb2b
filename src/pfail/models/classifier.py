"""A Gaussian process classifier, for a response that only says pass or fail."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pfail.common.types import Array
from pfail.models import tails
from pfail.models.covariance import row_blocks
from pfail.models.kernel import marks_a_case, matern
from pfail.models.labels import CASE_MARK
from pfail.models.propagation import LABEL_NOISE, Sites, propagate


@dataclass(frozen=True)
class ClassifierSettings:
    offset: float = 9.0  # the variance of the latent constant: a boundary some three deviations out
    # (variance of the curved part, its length): from an almost flat boundary to a tangled one.
    shapes: tuple[tuple[float, float], ...] = ((0.002, 3.0), (0.1, 3.0), (3.0, 3.0), (10.0, 1.0))
    quadratic: float = 0.05  # beside the Matérn part, so that a closed boundary is possible
    of_a_case: float = 0.2  # the weight of its feature, beside another input's


SETTINGS = ClassifierSettings()


class Classifier:
    """It predicts a latent value that is positive where the label is true. Labels are taken as exact."""

    def fit(self, X: Array, labels: Array) -> Self:
        self._scales = _scales(X)
        self._x = X = X * self._scales
        signs = np.where(labels, 1.0, -1.0)
        fits = {shape: propagate(self._kernel(X, X, *shape), signs, Sites.blank(len(X))) for shape in SETTINGS.shapes}
        self._shape = max(fits, key=lambda shape: fits[shape].log_chance)
        self.log_chance, self._alpha, self._whitener, _ = fits[self._shape]
        # Labels say nothing of the latent value's overall size, so doubt about that is no doubt about a label.
        # Predictions are conditioned on it: on the projection of the latent function onto its mean.
        mean = self._kernel(X, X, *self._shape) @ self._alpha
        along = self._alpha - self._whitener.T @ (self._whitener @ mean)
        self._size = along / math.sqrt(max(mean @ along, 1e-300))
        return self

    def predict(self, X: Array, return_std: bool = False) -> Any:
        X = X * self._scales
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
        return mean, np.sqrt(np.maximum(prior - explained, 0) + LABEL_NOISE)

    def side(self, X: Array) -> Array:
        """Φ⁻¹ of the chance that the label is true, at a border that either side may be the safe one of."""
        scores = np.divide(*self.predict(X, return_std=True))
        return -np.sign(scores) * tails.thinned(-np.abs(scores), tails.OF_LABELS)

    @staticmethod
    def _kernel(a: Array, b: Array, curved: float, length: float) -> Array:
        gram = a @ b.T / a.shape[1]
        shape = matern(gram, (a * a).mean(axis=1), (b * b).mean(axis=1), length)[0]
        return SETTINGS.offset + gram + curved * (shape + SETTINGS.quadratic * gram**2)


def _scales(X: Array) -> Array:
    """The many features of a set of records must not drown the few other inputs."""
    if not marks_a_case(X).any():
        return np.ones(X.shape[1])
    is_an_input = ~np.isin(X, (0, CASE_MARK)).all(axis=0)
    return np.where(is_an_input, 1.0, SETTINGS.of_a_case) * math.sqrt(X.shape[1] / max(is_an_input.sum(), 1))
