"""F(s) = P(R ≤ s), from very many weighted capacity samples."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from pfail.common.types import Array
from pfail.problem.limit_state import LimitState
from pfail.variables.mixture import Mixture, fit_mixture, normalised, rounded


@dataclass(frozen=True)
class CapacitySettings:
    replicates: int = 8  # enough for a variance
    first_size: int = 4096  # of each; a power of two keeps Sobol points balanced
    most_doublings: int = 6
    most_numbers: float = 3e7  # samples times variables; bounds the time
    knots: tuple[float, float, float] = (-12, 4.5, 0.04)  # normal scores: from, to, and a step fine enough for a line
    fewest_knots: int = 50  # with fewer, R is a few values and no curve
    end_knots: int = 20  # from which each end's slope is taken
    steepest_end: float = 1e3  # times the overall slope; a bounded R would give an infinite one
    tail_width: float = 4.0  # of the proposal for one variable: it reaches a score of -12
    rungs: int = 14  # of the ladder in more variables
    rung_share: float = 0.05  # the lowest part of each rung's samples, to which the next is fitted
    rung_samples: tuple[int, int] = (1000, 60)  # and more for each variable
    rung_numbers: int = 20_000_000  # bounds their memory
    rung_components: int = 4  # R may be the least of several things
    lowest_log_weight: float = -36.0  # the ladder ends at about 1e-16
    bulk_weight: float = 2.0  # of the wide part
    rung_decay: float = 0.85  # deep rungs are needed less often


SETTINGS = CapacitySettings()


class CapacityCurve:
    """Independent scrambled Sobol replicates give F and its error. Each `level` doubles their size."""

    def __init__(self, state: LimitState, seed: int) -> None:
        self._state, self._seed, self._dim = state, seed, state.dim - state.response_dim
        self._proposal = self._tail_proposal(np.random.default_rng([seed, 0]))
        self._parts: list[tuple[Array, Array, Array]] = []
        self.max_level = int(
            np.clip(
                np.log2(SETTINGS.most_numbers / (SETTINGS.replicates * SETTINGS.first_size * self._dim)),
                0,
                SETTINGS.most_doublings,
            )
        )
        self.level, self.size = -1, 0

    def grow_to(self, level: int) -> None:
        if level <= self.level:
            return
        for step in range(self.level + 1, level + 1):
            size = SETTINGS.first_size * 2 ** max(step - 1, 0)
            self._parts += [self._draw(size, replicate, step) for replicate in range(SETTINGS.replicates)]
        r, weights, replicate = (np.concatenate(column) for column in zip(*self._parts, strict=True))
        order = np.argsort(r, kind="stable")
        self._r, weights, replicate = r[order], weights[order], replicate[order]
        self._cdf = np.r_[0.0, np.cumsum(weights)]
        self._cdf /= self._cdf[-1]
        self.level, self.size = level, len(r)
        # Knots even in the normal score: an even grid in s would misread a long tail.
        places = np.searchsorted(self._cdf[1:], ndtr(np.arange(*SETTINGS.knots)))
        knots = np.unique(self._r[np.minimum(places, len(r) - 1)])
        self._knots = knots[np.isfinite(knots)]
        self._scores = ndtri(np.clip(self(self._knots), 1e-300, 1 - 1e-9))
        counts = np.searchsorted(self._r, self._knots, side="right")
        each = [np.cumsum(weights * (replicate == k)) for k in range(SETTINGS.replicates)]
        self._ratios = np.array([sums[counts - 1] / sums[-1] for sums in each]) / ndtr(self._scores)

    @property
    def is_smooth(self) -> bool:
        """Whether R has enough distinct values for a smooth curve to stand for it."""
        return len(self._knots) > SETTINGS.fewest_knots

    def __call__(self, s: Array) -> Array:
        return self._cdf[np.searchsorted(self._r, s, side="right")]

    def score(self, s: Array) -> Array:
        """Φ⁻¹(F(s)), smoothed, and carried on as a line past the samples so that a search keeps its slope."""
        knots, scores = self._knots, self._scores
        overall = (scores[-1] - scores[0]) / (knots[-1] - knots[0])
        end, steepest = SETTINGS.end_knots, SETTINGS.steepest_end * overall
        low = min((scores[end] - scores[0]) / (knots[end] - knots[0]), steepest)
        high = min((scores[-1] - scores[-1 - end]) / (knots[-1] - knots[-1 - end]), steepest)
        beyond = low * np.minimum(s - knots[0], 0) + high * np.maximum(s - knots[-1], 0)
        return np.clip(np.interp(s, knots, scores) + beyond, -1e8, 1e8)

    def relative_variance(self, s: Array, shares: Array) -> float:
        """Of a probability to which the responses `s` contribute in these `shares`."""
        places = np.minimum(np.searchsorted(self._knots, s), len(self._knots) - 1)
        return float(np.var(self._ratios @ np.bincount(places, shares, len(self._knots)), ddof=1) / SETTINGS.replicates)

    def _draw(self, size: int, replicate: int, step: int) -> tuple[Array, Array, Array]:
        rng = np.random.default_rng([self._seed, 1 + replicate, step])
        u = self._proposal.even_sample(size, rng)
        return (
            self._state.capacity_alone(u)[:, 0],
            np.exp(self._proposal.log_weights(u)),
            np.full(size, replicate, np.int8),
        )

    def _tail_proposal(self, rng: np.random.Generator) -> Mixture:
        """A ladder of proposals down R's lower tail, so that F has about the same relative error all along it."""
        if self._dim == 1:
            return Mixture.at(np.zeros((2, 1)), scales=np.array([1.0, SETTINGS.tail_width]))
        ladder, (base, per_variable) = [Mixture.wide(self._dim)], SETTINGS.rung_samples
        size = min(base + per_variable * self._dim, SETTINGS.rung_numbers // self._dim)
        current = Mixture.at(np.zeros((1, self._dim)))
        for _ in range(SETTINGS.rungs):
            u = current.sample(size, rng)
            r, log_weights = self._state.capacity_alone(u)[:, 0], current.log_weights(u)
            lowest = r <= np.sort(r)[int(SETTINGS.rung_share * size)]
            if lowest.all() or log_weights[lowest].max() < SETTINGS.lowest_log_weight:
                break
            flattened = normalised(0.5 * log_weights[lowest])
            current = fit_mixture(rounded(u[lowest]), flattened, rng, most=SETTINGS.rung_components, narrowest=1.0)
            ladder.append(current)
        shares = [SETTINGS.bulk_weight, *(SETTINGS.rung_decay**rung for rung in range(1, len(ladder)))]
        return Mixture.blend(*zip(shares, ladder, strict=True))
