"""Sums over all N × M pairs of a response and a capacity (Capasso et al. 2023, Eq. 24 to 26)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pfail.common.types import Array

_BLOCK_PAIRS = 200_000


@dataclass(frozen=True)
class PairSums:
    """Sums of T_ij = w_i · w_j · [pair fails], for response i and capacity j."""

    n: int
    m: int
    rows: Array
    """Σ_j T_ij for each response."""
    squares: float
    """Σ T_ij²."""
    shared_capacity: float
    """Σ T_ij · T_kj over i ≠ k."""

    @property
    def pf(self) -> float:
        return float(self.rows.sum()) / (self.n * self.m)

    def terms(self) -> tuple[float, float, float]:
        """φ1, φ2 and ξ12 of Eq. 25.

        Eq. 26 estimates them with a bias of order 1/N and 1/M, from products of a sample with itself. Those products
        are left out here, and the covariance uses all pairs of responses and not only neighbours.
        """
        n, m, row_squares = self.n, self.m, float(self.rows @ self.rows)
        shared_response = (row_squares - self.squares) / (n * m * (m - 1))
        shared_capacity = self.shared_capacity / (m * n * (n - 1))
        pf_squared = (float(self.rows.sum()) ** 2 - row_squares - self.shared_capacity) / (n * (n - 1) * m * (m - 1))
        return (
            max(self.squares / (n * m) - shared_response, 0.0),
            max(shared_response - pf_squared, 0.0),
            max(shared_capacity - pf_squared, 0.0),
        )


def variance(phi1: float, phi2: float, xi12: float, n: float | Array, m: float | Array) -> Array:
    """Eq. 24."""
    return np.asarray(phi1 / (n * m) + phi2 / n + (n - 1) / (n * m) * xi12)


class SortedPairs:
    """Where failure is S ≥ R, prefix sums over the sorted capacities give every term, with no N × M array."""

    def __init__(self) -> None:
        self._s, self._ws, self._r, self._wr = (np.zeros(0) for _ in range(4))
        self._below = self._below_squares = np.zeros(1)

    def add(self, s: Array, ws: Array, r: Array, wr: Array) -> None:
        """Responses and capacities in shape (·, 1), and their weights. A failed call, NaN, fails against all."""
        self._s, self._ws = _merged(self._s, self._ws, np.where(np.isnan(s[:, 0]), np.inf, s[:, 0]), ws)
        if len(r):
            self._r, self._wr = _merged(self._r, self._wr, r[:, 0], wr)
            self._below, self._below_squares = np.zeros((2, len(self._r) + 1))
            np.cumsum(self._wr, out=self._below[1:])
            np.cumsum(np.square(self._wr, out=self._below_squares[1:]), out=self._below_squares[1:])

    def sums(self) -> PairSums:
        beaten = np.searchsorted(self._r, self._s, side="right")
        ws, squares = self._ws, self._below_squares[beaten]
        higher = np.r_[np.cumsum(ws[:0:-1])[::-1], 0.0]  # two responses share the capacities that the lower one beats
        return PairSums(
            len(ws), len(self._r), ws * self._below[beaten], float(ws**2 @ squares), float(2 * (ws * higher) @ squares)
        )

    def causes(self, sums: PairSums) -> Array:
        total, failed_points = sums.rows.sum(), sums.rows[self._s == np.inf].sum()
        return np.array([total, failed_points, total - failed_points])


def _merged(values: Array, weights: Array, new: Array, new_weights: Array) -> tuple[Array, Array]:
    order = np.argsort(new)
    new, new_weights = new[order], new_weights[order]
    if not len(values):
        return new, new_weights
    places = np.searchsorted(values, new)
    return np.insert(values, places, new), np.insert(weights, places, new_weights)


class BlockPairs:
    """Any rule of failure, a block of pairs at a time. Each pair is judged once, however the samples grow.

    `margins(r, s)` gives the margins of pairs, `fails` and `causes` judge them as `LimitState` does.
    """

    def __init__(
        self,
        modes: int,
        margins: Callable[[Array, Array], Array],
        fails: Callable[[Array], Array],
        causes: Callable[[Array], Array],
    ) -> None:
        self._margins, self._fails, self._judge = margins, fails, causes
        self._s, self._r = np.zeros((0, modes)), np.zeros((0, modes))
        self._ws, self._wr, self._rows, self._columns, self._column_squares = (np.zeros(0) for _ in range(5))
        self._causes = np.zeros(2 + modes)

    def add(self, s: Array, ws: Array, r: Array, wr: Array) -> None:
        n, m = len(self._s), len(self._r)
        self._s, self._r = np.vstack([self._s, s]), np.vstack([self._r, r])
        self._ws, self._wr = np.r_[self._ws, ws], np.r_[self._wr, wr]
        self._rows = np.pad(self._rows, (0, len(s)))
        self._columns = np.pad(self._columns, (0, len(r)))
        self._column_squares = np.pad(self._column_squares, (0, len(r)))
        self._cover(0, n, m)
        self._cover(n, len(self._s), 0)

    def sums(self) -> PairSums:
        shared = np.maximum(self._columns**2 - self._column_squares, 0)
        return PairSums(
            len(self._s),
            len(self._r),
            self._rows,
            float(self._wr**2 @ self._column_squares),
            float(self._wr**2 @ shared),
        )

    def causes(self, sums: PairSums) -> Array:
        return self._causes.copy()

    def _cover(self, first_row: int, end_row: int, first_column: int) -> None:
        width = max(min(len(self._r) - first_column, _BLOCK_PAIRS), 1)
        for top in range(first_row, end_row, _BLOCK_PAIRS // width):
            rows = slice(top, min(top + _BLOCK_PAIRS // width, end_row))
            for left in range(first_column, len(self._r), width):
                columns = slice(left, left + width)
                margins = self._margins(self._r[None, columns], self._s[rows, None])
                flat = margins.reshape(-1, margins.shape[2])
                failing = np.flatnonzero(self._fails(flat))
                i, j = np.divmod(failing, margins.shape[1])
                ws, wr = self._ws[rows][i], self._wr[columns][j]
                self._rows[rows] += np.bincount(i, ws * wr, margins.shape[0])
                self._columns[columns] += np.bincount(j, ws, margins.shape[1])
                self._column_squares[columns] += np.bincount(j, ws * ws, margins.shape[1])
                self._causes += (ws * wr) @ self._judge(flat[failing])
