"""Sequential importance sampling (Papaioannou, Papadimitriou and Straub)."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy
from scipy.special import log_ndtr

from pfail.common.errors import InputError, one_of, real
from pfail.common.types import Array
from pfail.core.estimator import Estimate, Estimator
from pfail.estimators.chains import DEFAULT_SIZE, Genealogy, Guides, Mover, Pass, Population, deepest, repeated
from pfail.problem.limit_state import LimitState
from pfail.variables.mixture import fit_mixture, log_sum, normalised


@dataclass(frozen=True, kw_only=True)
class SIS(Estimator):
    """Moves `n` samples through the densities Φ(−g/σ) φ(u) of Eq. 15, with each σ set by Eq. 16.

    `weight_cov` is that equation's target. Each level runs `chains` chains (n/10 by default), and drops the first
    `burn_in` states of each. The `sampler` is "conditional", tuned unless `rho` is given; plain "metropolis"; or
    "guided", which alternates conditional moves with draws from a mixture fitted to the weighted samples.
    """

    name: ClassVar[str] = "sis"
    cap: ClassVar[int] = 10_000_000
    n: int | None = None
    burn_in: int = 0
    chains: int | None = None
    weight_cov: float = 1.5
    sampler: str = "guided"
    rho: float | None = None

    def __post_init__(self) -> None:
        self._whole("n", 20)
        self._whole("burn_in", 0, 10_000)
        self._whole("chains")
        if (self.chains or 0) > (self.n or DEFAULT_SIZE):
            raise InputError(f"chains cannot be more than the {self.n or DEFAULT_SIZE:,} samples of a level. Lower it.")
        real("weight_cov", self.weight_cov, 0.05, 10)
        one_of("sampler", self.sampler, ("guided", "conditional", "metropolis"))
        real("rho", 0.5 if self.rho is None else self.rho, 0, 1)

    def estimates(self, state: LimitState, rng: np.random.Generator) -> Iterator[Estimate]:
        return repeated(state, self.n, functools.partial(self._pass, state, rng))

    def _pass(self, state: LimitState, rng: np.random.Generator, n: int) -> Iterator[Pass]:
        mover, family = Mover(state, self.sampler, self.rho, rng), Genealogy([], [np.arange(n)], [np.arange(n)])
        count = self.chains * n // (self.n or DEFAULT_SIZE) if self.chains else max(n // 10, 2)
        samples = Population.at(state, rng.standard_normal((n, state.dim)))
        target = min(self.weight_cov, 0.5 * math.sqrt(n))
        log_constant, current, sigma, stuck = 0.0, np.zeros(n), math.inf, 0
        levels: list[dict[str, Any]] = []
        clans = np.arange(n) % 2 == 0
        while stuck < max(5, 2000 // n) and log_constant > math.log(deepest(n)) and len(levels) < 500:
            final = np.where(samples.g <= 0, -current, -np.inf)
            if (samples.g <= 0).any() and _scatter(final) <= target:
                weights = normalised(final)
                family.weights.append(weights)
                pf = math.exp(log_constant + log_sum(final)) / n
                yield Pass(pf, family.relative_variance(), levels, weights @ state.causes(samples.margins))
                return
            previous, sigma = sigma, _next_sigma(samples.g, current, sigma, target)
            stuck += sigma == previous
            log_weights = _smoothed(sigma, samples.g) - current
            weights = normalised(log_weights)
            family.weights.append(weights)
            log_constant += float(log_sum(log_weights)) - math.log(n)
            levels.append({"sigma": sigma, "probability": math.exp(log_constant)})
            # Φ(−g/σ) is at least 1/2 wherever g ≤ 0, so twice the constant bounds Pf.
            yield Pass(
                min(2 * math.exp(log_constant), 1.0), len(levels) * 50 / n, levels[: 1 if sigma == math.inf else None]
            )
            seeds = _resample(samples, weights, count, rng)
            family.seeds.append(seeds)
            guides = _guides(samples, weights, clans, seeds, rng) if self.sampler == "guided" else None
            samples, chains = mover.run(
                samples[seeds], n, functools.partial(_smoothed, sigma), 1 + self.burn_in, guides
            )
            clans = clans[seeds][chains]
            family.chains.append(chains)
            current = _smoothed(sigma, samples.g)


def _guides(samples: Population, weights: Array, clans: Array, seeds: Array, rng: np.random.Generator) -> Guides | None:
    """Each of two clans of descent is guided by a fit to the other. A fit to its own states would bias a chain."""
    if not 0.02 < weights[clans].sum() < 0.98:
        return None
    fits = (fit_mixture(samples.u[clan], weights[clan], rng, most=6, narrowest=0.8) for clan in (clans, ~clans))
    return list(zip(fits, (~clans[seeds], clans[seeds]), strict=True))


def _smoothed(sigma: float, g: Array) -> Array:
    return np.zeros(len(g)) if sigma == math.inf else log_ndtr(-g / sigma)


def _scatter(log_weights: Array) -> float:
    weights = normalised(log_weights)
    return math.sqrt(max(len(weights) * weights @ weights - 1, 0))


def _next_sigma(g: Array, current: Array, sigma: float, target: float) -> float:
    """It stays as it is if the samples cannot tell one σ from another."""

    def excess(log_sigma: float) -> float:
        return _scatter(_smoothed(math.exp(log_sigma), g) - current) - target

    finite = g[np.isfinite(g)]
    scale = float(np.abs(finite).mean()) if finite.size else 0.0
    high = math.log(min(sigma, 1e3 * scale)) if scale else 0.0
    low = high - 16
    if not scale or excess(low) < 0:
        return sigma if not (g <= 0).any() else math.exp(high - 1)
    step = (high - low) / 2**13
    return math.exp(high - step if excess(high) > 0 else scipy.optimize.bisect(excess, low, high, xtol=1.5 * step))


def _resample(samples: Population, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Systematic resampling along the samples' main direction, so that each failure region keeps its share."""
    offsets = samples.u - weights @ samples.u
    direction = rng.standard_normal(offsets.shape[1])
    for _ in range(3):
        direction = (weights * (offsets @ direction)) @ offsets
        direction /= np.linalg.norm(direction) or 1.0
    order = np.argsort(offsets @ direction)
    places = np.searchsorted(np.cumsum(weights[order]), (np.arange(count) + rng.random()) / count)
    return rng.permutation(order[np.minimum(places, len(order) - 1)])
