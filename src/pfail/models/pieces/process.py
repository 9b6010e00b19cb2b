"""One Gaussian process for each piece, all with one kernel and correlated with each other."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pfail.common.types import Array
from pfail.models.covariance import Covariance, Terms
from pfail.models.kernel import CONSTANT, Kernel, cholesky, left_out_misses


@dataclass(frozen=True)
class Design:
    """Points, with their covariance on any one piece."""

    kernel: Kernel
    x: Array

    @functools.cached_property
    def covariance(self) -> Array:
        return self.with_others.whole(self.x)

    @functools.cached_property
    def with_others(self) -> Covariance:
        return Covariance(self.kernel, self.x)


class Process:
    """Each value `y` is of one `piece`, numbered from 0. A value can have more `noise` than the kernel's."""

    def __init__(self, design: Design, y: Array, piece: Array, noise: Array | float = 0.0) -> None:
        self.design, self.y, self.piece, self.count = design, y, piece, int(piece.max()) + 1
        matrix = np.where(piece[:, None] == piece, design.covariance, self.across(design.covariance))
        matrix.flat[:: len(y) + 1] += design.kernel.noise + noise
        self.whitener = lapack.dtrtri(cholesky(matrix), lower=True)[0]
        self._white = self.whitener @ y

    def across(self, covariance: Array) -> Array:
        """Between two pieces, from the covariance on one."""
        return (covariance - CONSTANT) * self.design.kernel.likeness

    @property
    def amplitude(self) -> float:
        """The likeliest factor on all standard deviations."""
        return math.sqrt(self._white @ self._white / len(self.y) + 1e-300)

    @property
    def log_likelihood(self) -> float:
        return float(np.log(self.whitener.diagonal()).sum() - len(self.y) * (math.log(self.amplitude) + 0.5))

    @property
    def sizes(self) -> Array:
        return np.bincount(self.piece)

    @property
    def misses(self) -> Array:
        """Each value less what the others predict."""
        return left_out_misses(self.whitener, self._white)

    @functools.cached_property
    def surprise(self) -> Array:
        """Each value's standard score, as the others predict it."""
        return self.whitener.T @ self._white / np.linalg.norm(self.whitener, axis=0) / self.amplitude

    @functools.cached_property
    def explained(self) -> Array:
        """Shape (pieces, points, values): the whitened covariance of each piece at each point with the values."""
        return np.array(list(self._whitened(self.design.covariance)))

    def at_points(self) -> tuple[Array, Array]:
        """Means and variances of shape (pieces, points), before the amplitude."""
        return self._moments(self.explained, self.design.covariance.diagonal())

    def left_out(self) -> tuple[Array, Array]:
        """Means and standard deviations of each piece at each point, from the other points' values."""
        mean, variance = self.at_points()
        own = np.einsum("kiv,vi->ki", self.explained, self.whitener) / np.linalg.norm(self.whitener, axis=0)
        return mean - own * self.surprise * self.amplitude, self.amplitude * np.sqrt(variance + own**2)

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Means and variances of shape (pieces, points), before the amplitude."""
        terms, found = Terms(x), np.empty((2, self.count, len(x)))
        prior = self.design.with_others.prior(terms)
        for rows, covariance in self.design.with_others.blocks(terms):
            for number, whitened in enumerate(self._whitened(covariance)):
                found[:, number, rows] = self._moments(whitened, prior[rows])
        return found[0], found[1]

    def _whitened(self, covariance: Array) -> Iterator[Array]:
        shared = self.across(covariance)
        own, white = covariance - shared, shared @ self.whitener.T
        for columns, whitener in self._each_piece:
            yield white + own[:, columns] @ whitener

    @functools.cached_property
    def _each_piece(self) -> list[tuple[Array, Array]]:
        members = (np.flatnonzero(self.piece == number) for number in range(self.count))
        return [(columns, self.whitener.T[columns]) for columns in members]

    def _moments(self, whitened: Array, prior: Array) -> tuple[Array, Array]:
        left = prior - np.einsum("...v,...v->...", whitened, whitened)
        return whitened @ self._white, np.maximum(left, 0) + self.design.kernel.noise
