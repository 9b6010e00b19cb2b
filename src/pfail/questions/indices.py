"""Sobol' indices of failure, from one block of importance samples on the emulator."""

import numpy as np
from scipy.special import ndtr

from pfail.common.types import Array
from pfail.estimators.adaptive.targets import Target
from pfail.estimators.adaptive.weighted_target import Weighted
from pfail.models.model import Model
from pfail.problem.limit_state import LimitState
from pfail.variables.mixture import normalised

_BIN_WIDTH = 0.025  # of a normal score; P(failure | score) changes by under a tenth across it
# Under evidence, a variable is drawn again by weighing candidates. These give an index to about 0.01 over all blocks.
_FAILURES, _CANDIDATES = 192, 32
_HELD_FAILURES = 12


class Indices:
    def __init__(self, state: LimitState, model: Model, u: Array, weights: Array, rng: np.random.Generator) -> None:
        self._state, self._space, self._model, self._u, self._rng = state, state.space, model, u, rng
        self._drawn_weights, self._weights = weights, self._updated(weights)
        self._failing = self._weights * self._chance(u)
        self._pf = float(np.clip(self._failing.sum(), 1e-300, 1 - 1e-12))
        self._failures = u[rng.choice(len(u), len(u), p=normalised(np.log(self._failing + 1e-300)))]
        self._surely = self._chance(self._failures).mean() + 1e-300  # the surrogate's doubt is no effect of a variable
        self._fresh, self._scores = rng.standard_normal(u.shape), state.space.scores(u)

    def of(self, name: str) -> tuple[float, float]:
        """The variable's first-order and total index."""
        own = self._space.columns[name]
        given = self._by_bins(self._scores[:, own.start]) if own.stop - own.start == 1 else self._holding(name)
        return (given - self._pf) / (1 - self._pf), (1 - self._redrawing(name) / self._surely) / (1 - self._pf)

    def _updated(self, weights: Array) -> Array:
        return weights

    def _chance(self, u: Array) -> Array:
        return np.exp(Target(self._state).moments(u, self._model(u))[0])

    def _by_bins(self, scores: Array) -> float:
        """The mean of P(failure | score) over failures. A sample is not paired with itself, which would bias it."""
        bins, rows = np.unique(np.floor(scores / _BIN_WIDTH), return_inverse=True)
        pairs = np.bincount(rows, self._failing) ** 2 - np.bincount(rows, self._failing**2)
        return float((pairs / np.maximum(self._masses(bins, rows), 1e-300)).sum() / (self._failing.sum() + 1e-300))

    def _masses(self, bins: Array, rows: Array) -> Array:
        inner = np.minimum(np.abs(bins), np.abs(bins + 1)) * _BIN_WIDTH
        return ndtr(-inner) - ndtr(-inner - _BIN_WIDTH)

    def _holding(self, name: str) -> float:
        """The chance of failure with only this variable as it is in a failure."""
        return float(self._weights @ self._chance(self._space.given(self._u, self._failures, name)))

    def _redrawing(self, name: str) -> float:
        """The chance that a failure stays one, once this variable is drawn anew."""
        return float(self._chance(self._space.redrawn(self._failures, self._fresh, name)).mean())


class UpdatedIndices(Indices):
    """The same under evidence, which ties the variables to each other."""

    def _likelihoods(self, u: Array) -> Array:
        return np.exp(Weighted(self._state).moments(u, self._model(u))[0])

    def _updated(self, weights: Array) -> Array:
        return normalised(np.log(weights * self._likelihoods(self._u) + 1e-300))

    def _masses(self, bins: Array, rows: Array) -> Array:
        return np.bincount(rows, self._weights)

    def _holding(self, name: str) -> float:
        chances = []
        for failure in self._failures[:_HELD_FAILURES]:
            u = self._space.given(self._u, np.broadcast_to(failure, self._u.shape), name)
            chances.append(np.average(self._chance(u), weights=self._drawn_weights * self._likelihoods(u) + 1e-300))
        return float(np.mean(chances))

    def _redrawing(self, name: str) -> float:
        failures = self._failures[:_FAILURES]
        starts = failures.repeat(_CANDIDATES, axis=0)
        u = self._space.redrawn(starts, self._rng.standard_normal(starts.shape), name)
        likelihoods, chances = (x.reshape(len(failures), -1) for x in (self._likelihoods(u), self._chance(u)))
        # Where no candidate agrees with the evidence, that leaves the variable no room to move.
        staying = 1e-3 * self._likelihoods(failures) + 1e-300
        kept = ((likelihoods * chances).sum(axis=1) + staying * self._surely) / (likelihoods.sum(axis=1) + staying)
        return float(kept.mean())
