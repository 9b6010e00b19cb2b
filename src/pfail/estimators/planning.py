"""Sample sizes for ImpSMC from its variance terms (Capasso et al. 2023, section 3.3)."""

import math

import numpy as np

from pfail.common.errors import InputError
from pfail.common.types import Array
from pfail.estimators.pair_sums import variance
from pfail.problem.problem import Problem

MAX_CAPACITIES = 30_000_000
MAX_BLOCK_PAIRS = 10**10


def cheapest_ratio(phi1: float, phi2: float, xi12: float, cost_ratio: float) -> float:
    """The M/N that minimises cost_ratio · N + M at a given φ2/N + ξ12/M."""
    floor = 1e-6 * max(phi1, phi2, xi12, 1e-300)
    return math.sqrt(cost_ratio * max(xi12, floor) / max(phi2, floor))


def _candidates(least: float, most: float) -> Array:
    return np.unique(
        np.r_[np.arange(least, min(least + 2000, most) + 1), np.round(np.geomspace(least, max(most, least), 4000))]
    )


def pairs_in_blocks(problem: Problem) -> bool:
    """With a margin or a system no sorting counts the failures, so every pair is worked out."""
    return len(problem.modes) > 1 or problem.margin is not None


def most_capacities(n: Array, has_blocks: bool) -> Array:
    """With `n` responses."""
    return np.minimum(MAX_CAPACITIES, MAX_BLOCK_PAIRS // n if has_blocks else np.inf)


def cheapest(
    terms: tuple[float, float, float], target: float, cost_ratio: float, least_n: int = 2, has_blocks: bool = False
) -> tuple[int, int]:
    """The (N, M) of least cost whose variance is at most `target`."""
    phi1, phi2, xi12 = terms
    least = max(math.floor(phi2 / target) + 1, least_n)
    n = _candidates(least, 1e4 * least)
    m = np.maximum(np.ceil((phi1 + (n - 1) * xi12) / np.maximum(n * target - phi2, 1e-300)), 2)
    is_allowed = m <= most_capacities(n, has_blocks)
    if not is_allowed.any():
        raise InputError(
            "ImpSMC cannot reach that CoV with as many capacity samples as it may take. Ask for a larger one."
        )
    best = np.argmin(np.where(is_allowed, cost_ratio * n + m, np.inf))
    return int(n[best]), int(m[best])


def best_within(
    terms: tuple[float, float, float], budget: float, cost_ratio: float, has_blocks: bool = False
) -> tuple[int, int, float]:
    """The (N, M) of least variance that cost no more than `budget` responses, and that variance."""
    n = np.unique(np.r_[_candidates(2, budget - 1), budget - _candidates(1, budget - 2)])
    m = np.clip(np.floor((budget - n) * cost_ratio), 2, most_capacities(n, has_blocks))
    variances = variance(*terms, n, m)
    best = np.argmin(variances)
    return int(n[best]), int(m[best]), float(variances[best])
