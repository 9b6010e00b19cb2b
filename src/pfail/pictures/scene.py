"""What can be seen of a mesh: the outer faces of its solids, its shells, its beams, and nodes that stand alone."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pfail.common.types import Array
from pfail.problem.mesh import DIMENSIONS, MeshShape

MOST_PIECES = 30_000
"""A finer mesh is drawn on a grid, each cell of which shows its worst place."""
# Each piece has four corners, of which the last may repeat. Those of a solid are in order round each face.
_PIECES = {
    "vertex": [[0, 0, 0, 0]],
    "line": [[0, 1, 1, 1]],
    "line3": [[0, 2, 2, 2], [2, 1, 1, 1]],
    "triangle": [[0, 1, 2, 2]],
    "quad": [[0, 1, 2, 3]],
    "tetra": [[0, 1, 2, 2], [0, 1, 3, 3], [1, 2, 3, 3], [0, 2, 3, 3]],
    "pyramid": [[0, 1, 2, 3], [0, 1, 4, 4], [1, 2, 4, 4], [2, 3, 4, 4], [3, 0, 4, 4]],
    "wedge": [[0, 1, 2, 2], [3, 4, 5, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
_FLAT = 1e-3  # of the largest extent


@dataclass(frozen=True)
class Scene:
    mesh: MeshShape
    points: Array
    pieces: Array
    """The rows of each one's four corners."""
    owners: Array
    """For each piece of the whole mesh: its element; or after all elements, its lone node."""
    merged: Array | None = None
    """On a grid: for each piece of the whole mesh, the rows of its corners."""

    @classmethod
    def of(cls, mesh: MeshShape, with_values: Array) -> Self:
        """A node that is in no element is shown if it is among those `with_values`, or if there is nothing else."""
        pieces, owners = _outer_pieces(mesh)
        is_alone = with_values.copy() if len(pieces) else np.ones(len(mesh.points), dtype=bool)
        for cells in mesh.cells.values():
            is_alone[cells.nodes] = False
        alone = np.flatnonzero(is_alone)
        pieces, owners = (
            np.vstack([pieces, alone[:, None].repeat(4, 1)]),
            np.r_[owners, len(mesh.element_numbers) + alone],
        )
        used, rows = np.unique(pieces, return_inverse=True)
        points, pieces = mesh.points[used], rows.reshape(pieces.shape)
        if len(pieces) <= MOST_PIECES:
            return cls(mesh, points, pieces, owners)
        points, merged, kept = _on_a_grid(points, pieces)
        return cls(mesh, points, merged[kept], owners, merged)

    @property
    def is_flat(self) -> bool:
        extents = np.ptp(self.points, axis=0)
        return bool(extents.min() <= _FLAT * extents.max())

    def severest(self, at_nodes: Array, at_elements: Array) -> Array:
        """For each piece, the largest of its element's values and those of its nodes. It is NaN if there are none."""
        of_nodes = [np.fmax.reduce(at_nodes[cells.nodes], axis=1) for cells in self.mesh.cells.values()]
        values = np.r_[np.fmax(at_elements, np.concatenate([np.zeros(0), *of_nodes])), at_nodes][self.owners]
        if self.merged is None:
            return values
        at_points = np.full(len(self.points), np.nan)
        np.fmax.at(at_points, self.merged.ravel(), values.repeat(4))
        return np.asarray(np.fmax.reduce(at_points[self.pieces], axis=1))


def dimensions_of(pieces: Array) -> Array:
    """0 for a dot, 1 for a line and 2 for a face."""
    return np.minimum((np.diff(np.sort(pieces, axis=1), axis=1) > 0).sum(axis=1), 2)


def _outer_pieces(mesh: MeshShape) -> tuple[Array, Array]:
    """With the row of each one's element. A face that two solids share is inside."""
    pieces, owners, of_solids, first = [np.zeros((0, 4), np.int32)], [np.zeros(0, int)], [np.zeros(0, bool)], 0
    for kind, cells in mesh.cells.items():
        corners = _PIECES.get(kind) or _PIECES[kind.rstrip("0123456789")]
        pieces.append(cells.nodes[:, corners].reshape(-1, 4).astype(np.int32))
        owners.append(np.arange(first, first + len(cells.nodes)).repeat(len(corners)))
        of_solids.append(np.full(len(pieces[-1]), DIMENSIONS[kind] == 3))
        first += len(cells.nodes)
    every, is_of_a_solid = np.vstack(pieces), np.concatenate(of_solids)
    _, alike, counts = np.unique(_keys(every[is_of_a_solid]), return_inverse=True, return_counts=True)
    is_seen = ~is_of_a_solid
    is_seen[is_of_a_solid] = counts[alike] == 1
    return every[is_seen], np.concatenate(owners)[is_seen]


def _keys(pieces: Array) -> Array:
    """The same for the same corners, in any order and however they repeat."""
    corners = np.sort(pieces, axis=1)
    salts = np.random.default_rng(0).integers(2**64, size=corners.max(initial=0) + 1, dtype=np.uint64)
    keys = salts[corners[:, 0]]
    for k in range(1, 4):
        keys += np.where(corners[:, k] > corners[:, k - 1], salts[corners[:, k]], np.uint64(0))
    return keys


def _on_a_grid(points: Array, pieces: Array) -> tuple[Array, Array, Array]:
    """The merged points, each piece's corners among them, and the pieces that are left."""
    dimensions, size = dimensions_of(pieces), np.ptp(points, axis=0).max() / 400
    while True:
        cells = np.ravel_multi_index(((points - points.min(axis=0)) // size).astype(int).T, (402,) * 3)
        _, rows, counts = np.unique(cells, return_inverse=True, return_counts=True)
        merged = rows[pieces]
        is_whole = dimensions_of(merged) == dimensions
        is_shown = np.zeros(len(counts), dtype=bool)
        is_shown[merged[is_whole]] = True
        left = np.flatnonzero(is_whole | ~is_shown[merged].all(axis=1))  # a slender part stays, as a line
        kept = left[np.unique(_keys(merged[left]), return_index=True)[1]]
        if len(kept) <= MOST_PIECES:
            return np.column_stack([np.bincount(rows, x) / counts for x in points.T]), merged, kept
        size *= max((len(kept) / MOST_PIECES) ** 0.5, 1.1)
