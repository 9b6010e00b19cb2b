"""The one search for design points on the emulator: the point closest to the origin at which some conditions hold.

It takes Hasofer and Lind's steps, for many points at once, and for several conditions at each. Where a limit has no
slope to follow, as at a jump, samples close in on the point.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pfail.common.types import Array

DIFFERENCE = 1e-2
"""For a slope, in standard space. It is well above the features' rounding."""
_LONGEST_STEP = 2.5  # in standard space; a tangent plane says little of what lies further off
_SAMPLES = 2000  # a step; they place a point in some 30 variables
_LEAST_DAMPING = 0.02  # a point that still turns back lies on a kink, and will not settle


class Linearised(NamedTuple):
    """Each array has a row for each point, and then a column for each condition."""

    values: Array
    """They are to be 0, or else 0 or more."""
    slopes: Array
    errors: Array
    """By which each may give."""
    is_equal: Array


class Tolerance(NamedTuple):
    distance: float
    """In standard space."""
    steps: int


ROUGH, FINE = Tolerance(0.1, 14), Tolerance(0.005, 50)


def closest(
    linearised: Callable[[Array, Array], Linearised], starts: Array, tolerance: Tolerance, is_free: Array | bool = True
) -> tuple[Array, Array]:
    """The points, and whether each has settled. `linearised` is given some of them, with their numbers."""
    u, has_settled = starts.astype(float), np.zeros(len(starts), dtype=bool)
    damping, last_step, going = np.ones(len(u)), np.zeros_like(u), np.arange(len(u))
    for _ in range(tolerance.steps):
        if not going.size:
            break
        step = np.where(is_free, _least_distance(linearised(u[going], going), u[going]) - u[going], 0)
        length = np.linalg.norm(step, axis=1) + 1e-300
        turns_back = (step * last_step[going]).sum(axis=1) < 0  # as full steps do on a curved surface
        damping[going[turns_back]] /= 2
        u[going] += step * np.minimum(damping[going], _LONGEST_STEP / length)[:, None]
        last_step[going], has_settled[going] = step, length < tolerance.distance
        going = going[~has_settled[going] & (damping[going] > _LEAST_DAMPING)]
    return u, has_settled


def closest_by_samples(holds: Callable[[Array], Array], u: Array) -> Array:
    """From points `u` at which it `holds`: cross-entropy steps towards the nearest of them."""
    rng, dim = np.random.default_rng(0), u.shape[1]
    best, centre, covariance = u[(u**2).sum(axis=1).argmin()], u.mean(axis=0), np.eye(dim)
    for _ in range(FINE.steps):
        u = rng.multivariate_normal(centre, covariance, _SAMPLES, method="eigh", check_valid="ignore")
        u = np.vstack([best, u[holds(u)]])
        elite = u[np.argsort((u**2).sum(axis=1))[: _SAMPLES // 10]]
        # About the old centre, so that the samples keep their reach while they travel.
        covariance = (covariance + 4 * (elite - centre).T @ (elite - centre) / len(elite)) / 5
        best, centre = elite[0], elite.mean(axis=0)
        if covariance.diagonal().max() < FINE.distance**2:
            break
    return best


def _least_distance(planes: Linearised, at: Array) -> Array:
    """For each point, the u of least |u|² + Σ (a plane's value / its error)². An inequality counts only if short."""
    levels = planes.values - np.einsum("krd,kd->kr", planes.slopes, at)
    levels, slopes = np.clip(levels / planes.errors, -1e8, 1e8), planes.slopes / planes.errors[..., None]
    is_active, may_return = np.ones((2, *levels.shape), dtype=bool)
    while True:
        own = np.where(is_active[..., None], slopes, 0)
        normal = own @ own.swapaxes(1, 2) + np.eye(levels.shape[1])
        pulls = np.linalg.solve(normal, np.where(is_active, -levels, 0)[..., None])[..., 0]
        is_slack = is_active & ~planes.is_equal & (pulls <= 0)
        if is_slack.any():
            is_active &= ~is_slack
            continue
        u = np.einsum("kr,krd->kd", pulls, own)
        # Two that nearly oppose each other, as survival and later failure do, can both seem slack together.
        is_short = may_return & ~is_active & (levels + np.einsum("krd,kd->kr", slopes, u) < -1)
        if not is_short.any():
            return u
        is_active, may_return = is_active | is_short, may_return & ~is_short
