"""Draws the scored calls from the pool, at random, and mostly where the surrogate is unsure."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from pfail.common.types import Array
from pfail.estimators.adaptive.batch import NO_FAILURE_SEEN, Batch
from pfail.estimators.adaptive.targets import SmoothTarget, Target
from pfail.estimators.adaptive.tuning import DrawTuning
from pfail.models.model import Posterior
from pfail.variables.mixture import normalised

_COMMON_PF = 0.1  # above it the weights serve as a control variate too, which keeps a Pf near 1 exact
_CAPACITY_VARIANCE = 0.2  # over the pool's size: a small part of what the pool allows
_SURE = 6  # the power of the chance of a collapse, which leaves out the points that may hold
_LEAST_PF = 1e-16  # under which more capacity samples are not worth drawing


@dataclass(frozen=True)
class Pool:
    u: Array
    weights: Array
    """The inputs' density over the proposal's."""
    posterior: Posterior
    collapse_share: float = 0.0
    """Of the calls, for points at which the solver is sure to fail."""


def draw(
    pool: Pool,
    targets: list[Target],
    size: int,
    needs: Array,
    tuning: DrawTuning,
    rng: np.random.Generator,
) -> Batch:
    """`needs` weighs the targets by how uncertain they are."""
    u, w, count = pool.u, pool.weights, len(pool.u)
    m, spread = np.exp(np.stack([target.moments(u, pool.posterior) for target in targets], axis=2))
    terms = _pool_terms(w, m)
    surrogate_pf = np.maximum(terms.mean(axis=0), 0)
    emphasis = np.sqrt(needs) / np.maximum(surrogate_pf, NO_FAILURE_SEEN)
    q = _chances(w, emphasis, spread, _spread_if_wider(pool, targets, tuning.overconfidence), m, tuning)
    if pool.collapse_share and pool.posterior.solver_failure is not None:
        collapsing = w * ndtr(pool.posterior.solver_failure) ** _SURE + 1e-300
        q = (1 - pool.collapse_share) * q + pool.collapse_share * collapsing / collapsing.sum()
    rows = np.minimum(np.searchsorted(np.cumsum(q), rng.random(size)), count - 1)
    capacity = [_capacity_error(target, pool.posterior, w * m[:, j]) for j, target in enumerate(targets)]
    return replace(
        Batch.unscored(u[rows], len(targets), len(pool.posterior.predictors)),
        gain=w[rows] / (count * q[rows]),
        expected=m[rows],
        surrogate_pf=surrogate_pf,
        point_variance=((w[:, None] * spread) ** 2 / (q[:, None] + 1e-300)).sum(axis=0) / count**2,
        pool_variance=terms.var(axis=0) / count,
        capacity_variance=np.array([variance for variance, _ in capacity]),
        capacity_level=np.array([level for _, level in capacity]),
        pool_size=count,
    )


def _spread_if_wider(pool: Pool, targets: list[Target], factor: float) -> Array:
    posterior = pool.posterior.widened(factor)
    return np.exp(np.column_stack([target.moments(pool.u, posterior)[1] for target in targets]))


def _pool_terms(w: Array, m: Array) -> Array:
    """Their mean is the surrogate's Pf."""
    terms, excess = w[:, None] * m, w - 1
    slope = (excess - excess.mean()) @ terms / (len(w) * excess.var() + 1e-300)
    return terms - excess[:, None] * np.where(terms.mean(axis=0) > _COMMON_PF, slope, 0)


def _chances(w: Array, emphasis: Array, spread: Array, wider_spread: Array, m: Array, tuning: DrawTuning) -> Array:
    pulls = [w * np.linalg.norm(part * emphasis, axis=1) for part in (spread, wider_spread, m)] + [w]
    defensive = tuning.overconfident_share, tuning.failing_share, tuning.input_share
    shares = 1 - sum(defensive), *defensive
    parts = (share * (pull + 1e-300) / (pull + 1e-300).sum() for share, pull in zip(shares, pulls, strict=True))
    return sum(parts, np.zeros(len(w)))


def _capacity_error(target: Target, posterior: Posterior, contributions: Array) -> tuple[float, int]:
    """The capacity curve's relative variance and level, after adding samples until that variance is small."""
    if not isinstance(target, SmoothTarget):
        return 0.0, 0
    predictor, curve = posterior.predictors[0], target.curve
    s = predictor.output_transform.inverse(posterior.mean[:, 0] + posterior.std[:, 0])
    if predictor.levels:
        s = np.where(posterior.mean[:, 0] > 0, predictor.levels[1], predictor.levels[0])
    shares, can_matter = normalised(np.log(contributions + 1e-300)), contributions.mean() >= _LEAST_PF
    while True:
        variance = curve.relative_variance(s, shares)
        if variance < _CAPACITY_VARIANCE / len(s) or curve.level >= curve.max_level or not can_matter:
            return variance, curve.level
        curve.grow_to(curve.level + 1)
