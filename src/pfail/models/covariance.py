"""A kernel between very many new points and the fitted ones, which is where most of a run's own time goes."""

import math
from collections.abc import Iterator

import numpy as np

from pfail.common.types import Array
from pfail.models.kernel import CONSTANT, Kernel

_NUMBERS_AT_ONCE = 15_000  # so that a block stays in the cache, and its arrays need no fresh pages from the system
_FEWEST_ROWS = 32  # under which the products with a Cholesky factor lose more than that gains


def row_blocks(rows: int, columns: int) -> Iterator[slice]:
    size = max(_NUMBERS_AT_ONCE // columns, _FEWEST_ROWS)
    return (slice(start, start + size) for start in range(0, rows, size))


class Terms:
    """What every kernel reads of the points `x`."""

    def __init__(self, x: Array) -> None:
        self.x, self.squared = x, x * x
        centred = (self.squared - 1) / math.sqrt(x.shape[1])
        self.all = np.column_stack([x, np.ones(len(x)), centred])
        self.centred, self.radial = centred, centred.sum(axis=1)
        self.square_sizes = np.column_stack([self.radial**2, np.einsum("ij,ij->i", centred, centred)])


class Covariance:
    """With the fitted points `x`. Each part of the kernel is a product of the new points' terms with a fixed matrix."""

    def __init__(self, kernel: Kernel, x: Array) -> None:
        self._kernel, own = kernel, Terms(x)
        self._squared_relevance = np.ones(x.shape[1]) * kernel.relevance**2
        linear, quadratic, _, radial, each, _ = kernel.variances
        slopes = (x * self._squared_relevance + x @ kernel.directions @ kernel.directions.T).T
        self._to_sum = np.vstack(
            [linear * slopes, np.full(len(x), CONSTANT), radial * own.radial + each * own.centred.T]
        )
        self._to_root = math.sqrt(quadratic) * slopes
        self._to_distance = 5 / kernel.length**2 * np.vstack([-2 * slopes, self._norms(own), np.ones(len(x))])

    def blocks(self, terms: Terms) -> Iterator[tuple[slice, Array]]:
        """Some rows of the new points, with their covariances."""
        lifted = np.column_stack([terms.all[:, : len(self._to_root) + 1], self._norms(terms)])
        for rows in row_blocks(len(lifted), self._to_sum.shape[1]):
            total = self._rough(lifted[rows] @ self._to_distance)
            total += np.square(terms.x[rows] @ self._to_root)
            total += terms.all[rows] @ self._to_sum
            yield rows, total

    def whole(self, x: Array) -> Array:
        return np.vstack([block for _, block in self.blocks(Terms(x))])

    def prior(self, terms: Terms) -> Array:
        """The variance at each new point."""
        norms, variances = self._norms(terms), self._kernel.variances
        linear, quadratic, rough = variances[:3]
        return CONSTANT + norms * (linear + quadratic * norms) + rough + terms.square_sizes @ variances[3:5]

    def _norms(self, terms: Terms) -> Array:
        along = terms.x @ self._kernel.directions
        return terms.squared @ self._squared_relevance + np.einsum("ij,ij->i", along, along)

    def _rough(self, squared: Array) -> Array:
        """Matérn 5/2 from the scaled, squared distances, whose array it uses up."""
        distance = np.sqrt(np.abs(squared, out=squared))
        squared *= 1 / 3
        squared += distance
        squared += 1
        squared *= np.exp(np.subtract(math.log(self._kernel.variances[2]), distance, out=distance), out=distance)
        return squared
