"""Points that look for what the surrogate cannot suspect: the first design, and exploration points."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pfail.common.types import Array
from pfail.estimators.adaptive.tuning import ExplorationTuning
from pfail.variables.mixture import rounded


@dataclass(frozen=True)
class DesignSettings:
    fewest: int = 8  # enough to tell a curved response from a linear one
    spare: int = 3  # over the number of variables: a plane, and some check of it
    many_variables: int = 20  # from here the fit's shrinkage does with half as many points as variables
    repulsions: int = 30  # steps that spread the directions evenly
    repulsion_step: float = 0.3
    repulsion_sharpness: float = 3.0  # so that mainly near neighbours push
    few_variables: int = 8  # in fewer, a typical point is near the median, so the design must spread more
    innermost: float = 0.7  # of its width; radii that differ show curvature
    outermost: tuple[float, float] = (1.5, 1.3)
    jitter: float = 0.05  # so that two seeds never share their radii
    furthest: float = 4.0  # in any one variable; solvers fail at absurd inputs


@dataclass(frozen=True)
class ExplorationSettings:
    negligible: float = 0.05  # a mode below this share of Pf need not be found
    reach: tuple[float, float] = (2.0, 7.5)  # modes nearer show in the design, and further ones are under 1e-13
    imagined_modes: int = 600
    candidates: int = 300
    shortest: float = 0.97  # of its length; jitter that keeps clipped candidates apart
    progress_weight: float = 0.01  # of getting nearer to a mode, which breaks ties between candidates
    covered_weight: float = 1e-3  # the same, once every mode has been met
    most_credited: int = 60  # exploration points that other runs' calls can stand in for; few runs make more


DESIGN, SETTINGS = DesignSettings(), ExplorationSettings()


def padded(u: Array, dim: int) -> Array:
    """With the capacity's variables at their medians."""
    return np.pad(u, ((0, 0), (0, dim - u.shape[1])))


def design_size(dim: int) -> int:
    if dim < DESIGN.many_variables:
        return max(DESIGN.fewest, dim + DESIGN.spare)
    return max(DESIGN.many_variables - 1 + DESIGN.spare, dim // 2)


def first_design(count: int, dim: int, widths: tuple[float, float], rng: np.random.Generator) -> Array:
    """The median point, then points in directions that repel each other, spread wider than the inputs."""
    if not dim or count == 1:
        return np.zeros((1, dim))
    directions = _on_sphere(count - 1, dim, rng)
    if dim == 1:
        directions[:, 0] = (-1.0) ** np.arange(count - 1)
    for _ in range(DESIGN.repulsions if dim > 1 and count > 2 else 0):
        push = np.exp(DESIGN.repulsion_sharpness * (directions @ directions.T - 1))
        np.fill_diagonal(push, 0)
        directions = directions - DESIGN.repulsion_step * push @ directions / push.sum(axis=1, keepdims=True)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    width, outermost = (pair[0] if dim < DESIGN.few_variables else pair[1] for pair in (widths, DESIGN.outermost))
    radii = width * math.sqrt(dim) * np.linspace(DESIGN.innermost, outermost, count - 1)
    radii = radii * rng.uniform(1 - DESIGN.jitter, 1 + DESIGN.jitter)
    return rounded(np.vstack([np.zeros(dim), np.clip(directions * radii[:, None], -DESIGN.furthest, DESIGN.furthest)]))


def reach(pf: float) -> float:
    """How far from the median point a failure mode could lie and still matter."""
    return float(np.clip(-ndtri(SETTINGS.negligible * min(max(pf, 1e-300), 0.5)), *SETTINGS.reach))


class Coverage:
    """Which of many imagined failure modes, half-spaces at some distance, one of the `seen` points would have met."""

    def __init__(self, dim: int, tuning: ExplorationTuning, rng: np.random.Generator) -> None:
        self._dim, self._tuning = dim, tuning
        count, (oblique, axial) = SETTINGS.imagined_modes, tuning.shares
        self._modes = np.vstack([_on_sphere(count, dim, rng), np.eye(dim), -np.eye(dim)])
        self._weights = np.r_[np.full(count, oblique / count), np.full(2 * dim, axial / (2 * dim))]

    def extents(self, seen: Array) -> Array:
        """How far the points have gone towards each mode."""
        return (seen @ self._modes.T).max(axis=0, initial=-np.inf)

    def share(self, extents: Array, distance: float) -> float:
        return float(self._weights @ (extents >= distance))

    def worth(self, extents: Array, distance: float, rng: np.random.Generator) -> int:
        """How many exploration points would meet no more of the modes than points with these extents have."""
        points = self.points(np.zeros_like(extents), SETTINGS.most_credited, distance, rng)
        shares = (np.maximum.accumulate(points @ self._modes.T) >= distance) @ self._weights
        return int((shares <= self.share(extents, distance)).sum())

    def points(
        self, extents: Array, count: int, distance: float, rng: np.random.Generator, stretch: float = 1.0
    ) -> Array:
        """Points that each meet as many of the modes still open as can be. A `stretch` takes them further out."""
        directions = _on_sphere(SETTINGS.candidates + count, self._dim, rng)
        candidates = self.in_the_box(stretch * self.radius(distance) * directions, distance)
        candidates = rounded(candidates * rng.uniform(SETTINGS.shortest, 1.0, (len(candidates), 1)))
        along = candidates @ self._modes.T
        chosen: list[int] = []
        for _ in range(count):
            meets = (along >= distance) + SETTINGS.progress_weight * np.maximum(along - extents, 0) / distance
            gains = meets @ (self._weights * ((extents < distance) + SETTINGS.covered_weight))
            gains[chosen] = -1
            chosen.append(int(gains.argmax()))
            extents = np.maximum(extents, along[chosen[-1]])
        return candidates[chosen]

    def radius(self, distance: float) -> float:
        """How far out a point must go, to meet the modes at this `distance` that lie at an angle to it."""
        overshoot = self._tuning.overshoot + self._tuning.overshoot_per_doubling * math.log2(self._dim)
        return distance * max(overshoot, self._tuning.corner * math.sqrt(self._dim))

    def in_the_box(self, u: Array, distance: float) -> Array:
        """No variable goes much further than that `distance`, since solvers fail at absurd inputs."""
        furthest = self._tuning.overshoot * distance
        return rounded(np.clip(u, -furthest, furthest))


def _on_sphere(count: int, dim: int, rng: np.random.Generator) -> Array:
    directions = rng.standard_normal((count, dim))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)
