"""Nastran's coordinate systems. A grid point may be placed in one, and have its displacements given in another."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pfail.common.types import Array
from pfail.solvers.external import CallFailed
from pfail.solvers.results.model import Located, Values


class System(NamedTuple):
    """As a CORD2 card states it."""

    kind: str
    """R, C or S."""
    within: int
    points: Array
    """Its origin, a point on its z axis and one in its x-z plane."""


class Grids:
    """`table` has a row for each: its number, the system that it is placed in, its place, and its own system."""

    def __init__(self, table: Array, systems: Mapping[int, System]) -> None:
        self._systems, self._own, points = systems, table[:, 5], table[:, 2:5].astype(float)
        for number in np.unique(table[:, 1]).astype(int).tolist():
            points[table[:, 1] == number] = self._in_basic(number, points[table[:, 1] == number])
        self.nodes = Located(table[:, 0].astype(float), points)

    def in_global_axes(self, vectors: Values) -> Values:
        if not (self._own > 0).any():
            return vectors
        rows, table = self.nodes.rows_of(vectors.labels["node"]), vectors.table.copy()
        own = np.where(rows >= 0, self._own[rows], 0)
        for number in np.unique(own[own > 0]).astype(int).tolist():
            origin, axes = self._frame(number)
            local = (self.nodes.points[rows[own == number]] - origin) @ axes.T
            directions = _directions(self._systems[number].kind, local)
            table[own == number] = np.einsum("pi,pij->pj", table[own == number], directions) @ axes
        return Values(vectors.labels, table)

    def _frame(self, number: int) -> tuple[Array, Array]:
        """Its origin, and its axes as rows."""
        if number not in self._systems:
            raise CallFailed(f"the coordinate system {number} is not stated by a CORD2 card, so use one", fatal=True)
        origin, on_z, in_plane = self._in_basic(self._systems[number].within, self._systems[number].points)
        y = np.cross(on_z - origin, in_plane - origin)
        axes = np.array([np.cross(y, on_z - origin), y, on_z - origin])
        return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)

    def _in_basic(self, number: int, points: Array) -> Array:
        if not number:
            return points
        (origin, axes), (r, first, second) = self._frame(number), points.T
        theta, phi = np.radians([first, second])
        if self._systems[number].kind == "C":
            points = np.column_stack([r * np.cos(theta), r * np.sin(theta), second])
        elif self._systems[number].kind == "S":
            points = (r * [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]).T
        return origin + points @ axes


def _directions(kind: str, local: Array) -> Array:
    """At each point, the three along which its vectors are given."""
    x, y, z = local.T
    round_z, from_z, zero = np.arctan2(y, x), np.arctan2(np.hypot(x, y), z), np.zeros(len(x))
    outward = np.column_stack([np.cos(round_z), np.sin(round_z), zero])
    around, up = np.column_stack([-np.sin(round_z), np.cos(round_z), zero]), np.column_stack([zero, zero, zero + 1])
    if kind == "C":
        return np.stack([outward, around, up], axis=1)
    if kind == "S":
        sin, cos = np.sin(from_z)[:, None], np.cos(from_z)[:, None]
        return np.stack([sin * outward + cos * up, cos * outward - sin * up, around], axis=1)
    return np.broadcast_to(np.eye(3), (len(x), 3, 3))
