"""F(s) = P(R ≤ s), from very many weighted capacity samples."""

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from pfail.core.limit_state import LimitState
from pfail.core.mixture import Mixture, fit_mixture, normalised, rounded
from pfail.core.types import Array

_REPLICATES = 8
_FIRST_SIZE = 4096  # of each replicate
_LEVEL_SHARE = 0.05
_MAX_SOBOL = 64


class CapacityCurve:
    """Independent scrambled Sobol replicates give F and its error. Each `level` doubles their size."""

    def __init__(self, state: LimitState, seed: int) -> None:
        self._state, self._seed, self._dim = state, seed, state.dim - state.response_dim
        self._proposal = self._tail_proposal(np.random.default_rng([seed, 0]))
        self._parts: list[tuple[Array, Array, Array]] = []
        self.max_level = int(np.clip(np.log2(3e7 / (_REPLICATES * _FIRST_SIZE * self._dim)), 0, 6))
        self.level, self.size = -1, 0

    def grow_to(self, level: int) -> None:
        if level <= self.level:
            return
        for step in range(self.level + 1, level + 1):
            size = _FIRST_SIZE * 2 ** max(step - 1, 0)
            self._parts += [self._draw(size, replicate, step) for replicate in range(_REPLICATES)]
        r, weights, replicate = (np.concatenate(column) for column in zip(*self._parts, strict=True))
        order = np.argsort(r, kind="stable")
        self._r, weights, replicate = r[order], weights[order], replicate[order]
        self._cdf = np.r_[0.0, np.cumsum(weights)]
        self._cdf /= self._cdf[-1]
        self.level, self.size = level, len(r)
        # Knots even in the normal score: an even grid in s would misread a long tail.
        places = np.searchsorted(self._cdf[1:], ndtr(np.arange(-12, 4.5, 0.04)))
        knots = np.unique(self._r[np.minimum(places, len(r) - 1)])
        self._knots = knots[np.isfinite(knots)]
        self._scores = ndtri(np.clip(self(self._knots), 1e-300, 1 - 1e-9))
        counts = np.searchsorted(self._r, self._knots, side="right")
        each = [np.cumsum(weights * (replicate == k)) for k in range(_REPLICATES)]
        self._ratios = np.array([sums[counts - 1] / sums[-1] for sums in each]) / ndtr(self._scores)

    @property
    def is_smooth(self) -> bool:
        """Whether R has enough distinct values for a smooth curve to stand for it."""
        return len(self._knots) > 50

    def __call__(self, s: Array) -> Array:
        return self._cdf[np.searchsorted(self._r, s, side="right")]

    def score(self, s: Array) -> Array:
        """Φ⁻¹(F(s)), smoothed, and carried on as a line past the samples so that a search keeps its slope."""
        knots, scores = self._knots, self._scores
        overall = (scores[-1] - scores[0]) / (knots[-1] - knots[0])
        low = min((scores[20] - scores[0]) / (knots[20] - knots[0]), 1e3 * overall)
        high = min((scores[-1] - scores[-21]) / (knots[-1] - knots[-21]), 1e3 * overall)
        beyond = low * np.minimum(s - knots[0], 0) + high * np.maximum(s - knots[-1], 0)
        return np.clip(np.interp(s, knots, scores) + beyond, -1e8, 1e8)

    def relative_variance(self, s: Array, shares: Array) -> float:
        """Of a probability to which the responses `s` contribute in these `shares`."""
        places = np.minimum(np.searchsorted(self._knots, s), len(self._knots) - 1)
        return float(np.var(self._ratios @ np.bincount(places, shares, len(self._knots)), ddof=1) / _REPLICATES)

    def _draw(self, size: int, replicate: int, step: int) -> tuple[Array, Array, Array]:
        rng = np.random.default_rng([self._seed, 1 + replicate, step])
        if self._dim < _MAX_SOBOL:
            # Half a cell is added, since a scrambled point can be exactly 0.
            cube = qmc.Sobol(self._dim + 1, rng=rng).random(size) + 2.0**-31
            u = self._proposal.place(ndtri(cube[:, 1:]), cube[:, 0])
        else:
            u = self._proposal.sample(size, rng)
        return (
            self._state.capacity_alone(u)[:, 0],
            np.exp(self._proposal.log_weights(u)),
            np.full(size, replicate, np.int8),
        )

    def _tail_proposal(self, rng: np.random.Generator) -> Mixture:
        """A ladder of proposals down R's lower tail, so that F has about the same relative error all along it."""
        if self._dim == 1:
            return Mixture.at(np.zeros((2, 1)), scales=np.array([1.0, 4.0]))
        ladder, size = [Mixture.wide(self._dim)], min(1000 + 60 * self._dim, 20_000_000 // self._dim)
        current = Mixture.at(np.zeros((1, self._dim)))
        for _ in range(14):
            u = current.sample(size, rng)
            r, log_weights = self._state.capacity_alone(u)[:, 0], current.log_weights(u)
            lowest = r <= np.sort(r)[int(_LEVEL_SHARE * size)]
            if lowest.all() or log_weights[lowest].max() < -36:
                break
            current = fit_mixture(rounded(u[lowest]), normalised(0.5 * log_weights[lowest]), rng, most=4, narrowest=1.0)
            ladder.append(current)
        return Mixture.blend(*((2.0 if rung == 0 else 0.85**rung, part) for rung, part in enumerate(ladder)))
