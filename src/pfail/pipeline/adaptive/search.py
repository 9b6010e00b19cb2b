"""Calls that look for what the surrogate cannot suspect: the first design, and probes of unseen directions."""

import math

import numpy as np
from scipy.special import ndtri

from pfail.core.mixture import rounded
from pfail.core.types import Array

_NEGLIGIBLE = 0.05  # a mode below this share of Pf need not be found
_MEMORY = 0.9


def _on_sphere(count: int, dim: int, rng: np.random.Generator) -> Array:
    directions = rng.standard_normal((count, dim))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def design_size(dim: int) -> int:
    return max(8, dim + 3) if dim < 20 else max(22, dim // 2)


def fewest_calls(dim: int) -> int:
    """However soon a response is learnt, the search goes on to this many calls: more variables hide more modes."""
    return min(4 * dim - 2, dim + 25)


def first_design(count: int, dim: int, rng: np.random.Generator) -> Array:
    """The median point, then points in directions that repel each other, spread wider than the inputs."""
    if not dim or count == 1:
        return np.zeros((1, dim))
    directions = _on_sphere(count - 1, dim, rng)
    if dim == 1:
        directions[:, 0] = (-1.0) ** np.arange(count - 1)
    for _ in range(30 if dim > 1 and count > 2 else 0):
        push = np.exp(3 * (directions @ directions.T - 1))
        np.fill_diagonal(push, 0)
        directions = directions - 0.3 * push @ directions / push.sum(axis=1, keepdims=True)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = (
        (2.0 if dim < 8 else 1.5)
        * math.sqrt(dim)
        * np.linspace(0.7, 1.5 if dim < 8 else 1.3, count - 1)
        * rng.uniform(0.95, 1.05)
    )
    return rounded(np.vstack([np.zeros(dim), np.clip(directions * radii[:, None], -4, 4)]))


def reach(pf: float) -> float:
    """How far from the median point a failure mode could lie and still matter."""
    return float(np.clip(-ndtri(_NEGLIGIBLE * min(max(pf, 1e-300), 0.5)), 2.0, 7.5))


class Coverage:
    """Which of many imagined failure modes, half-spaces at the distance `reach`, some call would have run into.

    A third of them lie along single variables, as real modes often do.
    """

    def __init__(self, dim: int, rng: np.random.Generator) -> None:
        axes = np.vstack([np.eye(dim), -np.eye(dim)])
        self._modes = np.vstack([_on_sphere(600, dim, rng), axes])
        self._weights = np.r_[np.full(600, 2 / 3 / 600), np.full(2 * dim, 1 / 3 / (2 * dim))]
        self._seen, self._count = np.full(len(self._modes), -np.inf), 0

    def update(self, u: Array) -> None:
        """Take in the points of `u` that are new since the last update."""
        self._seen = np.maximum(self._seen, (u[self._count :] @ self._modes.T).max(axis=0, initial=-np.inf))
        self._count = len(u)

    def share(self, distance: float) -> float:
        return float(self._weights @ (self._seen >= distance))

    def probes(self, count: int, distance: float, rng: np.random.Generator) -> Array:
        """Points that each run into as many of the modes still open as can be."""
        dim, seen = self._modes.shape[1], self._seen
        radius = distance * max(1.15 + 0.25 * math.log2(dim), 0.72 * math.sqrt(dim))
        candidates = np.clip(radius * _on_sphere(300 + count, dim, rng), -1.15 * distance, 1.15 * distance)
        candidates = rounded(candidates * rng.uniform(0.97, 1.0, (len(candidates), 1)))
        along = candidates @ self._modes.T
        chosen: list[int] = []
        for _ in range(count):
            gains = ((along >= distance) + 0.01 * np.maximum(along - seen, 0) / distance) @ (
                self._weights * ((seen < distance) + 1e-3)
            )
            gains[chosen] = -1
            chosen.append(int(gains.argmax()))
            seen = np.maximum(seen, along[chosen[-1]])
        return candidates[chosen]


def open_leads(u: Array, suspect: Array, searching: Array, known: Array) -> Array:
    """The `suspect` points that lie in none of the `known` failure regions and have not been followed up yet.

    Far out and in many variables, one such point teaches a surrogate nothing about the region that it came from.
    """
    lengths = np.linalg.norm(u, axis=1) + 1e-300
    explained = (u @ known.T >= 0.6 * (known**2).sum(axis=1)).any(axis=1)
    rows = np.flatnonzero(suspect & ~explained)
    near = (u[rows] / lengths[rows, None]) @ (u[searching] / lengths[searching, None]).T > 0.8
    rows = rows[(near & (np.flatnonzero(searching) > rows[:, None])).sum(axis=1) < min(2 + u.shape[1] // 2, 10)]
    return rows[np.argsort(lengths[rows], kind="stable")]


def follow_up(leads: Array, failed: Array, distance: float, rng: np.random.Generator) -> Array:
    """From a failure, a Markov step towards that region's likely part; from a near miss, a step further out."""
    u = np.where(failed[:, None], _MEMORY, 1.2) * leads + math.sqrt(1 - _MEMORY**2) * rng.standard_normal(leads.shape)
    return rounded(np.clip(u, -1.15 * distance, 1.15 * distance))
