"""Puts the places of a run's arrays on its mesh."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pfail.common.types import Array, Arrays
from pfail.core.maps import Maps
from pfail.problem.mesh import MeshShape, rows_among
from pfail.problem.outputs import points_of

_ASTRAY = 0.1  # of the mesh's size; places that lie so far from the nodes of their numbers are of another mesh


class Placed(NamedTuple):
    """For each place of an array, the row of its node or else of its element. The other is −1."""

    nodes: Array
    elements: Array
    points: Array


class Placing:
    """A place that has coordinates and is not on the mesh becomes a further node, in no element."""

    def __init__(self, maps: Maps) -> None:
        self.mesh, self._labels = maps.mesh or MeshShape.empty(), maps.labels
        self._own_nodes = len(self.mesh.points)
        self.placed: dict[str, Placed] = {}
        """By output or random field, for those that can be placed."""
        sizes = {name: len(values) for name, values in maps.at_means.fields.items()}
        for name, size in (sizes | {own.output: len(own.beta) for own in maps.checks.values()}).items():
            points = points_of(self._labels, name)
            if points is not None and len(points) == size and not np.isnan(points).all():
                self.placed[name] = self._place(name, points)

    def at_nodes(self, name: str, severity: Array) -> Array:
        """For each node, its severest place. It is −1 for a node with none."""
        return _severest(self.placed[name].nodes, severity, len(self.mesh.points))

    def at_nodes_or_their_elements(self, name: str, severity: Array) -> Array:
        """For each node, the severest of its own places and those of the elements that meet there."""
        counts = [np.full(len(own.nodes), own.nodes.shape[1]) for own in self.mesh.cells.values()]
        nodes = np.concatenate([self.placed[name].nodes, *(own.nodes.ravel() for own in self.mesh.cells.values())])
        places = np.r_[np.arange(len(severity)), self.at_elements(name, severity).repeat(np.concatenate(counts))]
        nodes, places = nodes[places >= 0], places[places >= 0]
        return np.append(places, -1)[_severest(nodes, severity[places], len(self.mesh.points))]

    def at_elements(self, name: str, severity: Array) -> Array:
        return _severest(self.placed[name].elements, severity, len(self.mesh.element_numbers))

    def _place(self, name: str, points: Array) -> Placed:
        mesh, none = self.mesh, np.full(len(points), np.nan)
        labels: Arrays = {part: self._labels.get(f"{name}.{part}", none) for part in ("node", "element", "frd_node")}
        nodes = rows_among(mesh.numbers[: self._own_nodes], labels["node"])
        elements = np.where(nodes < 0, rows_among(mesh.element_numbers, labels["element"]), -1)
        gaps = np.linalg.norm(mesh.points[nodes[nodes >= 0]] - points[nodes >= 0], axis=1)
        if len(gaps) and np.median(gaps) > _ASTRAY * np.ptp(mesh.points, axis=0).max():
            nodes[:] = -1
        # A beam or a shell is solved as a solid, whose nodes lie round those of the deck.
        is_expanded = ~np.isnan(labels["frd_node"] + points[:, 0]) & (self._own_nodes > 0)
        if is_expanded.any():
            nodes[is_expanded] = KDTree(mesh.points[: self._own_nodes]).query(points[is_expanded])[1]
            elements[is_expanded] = -1
        is_loose = (nodes < 0) & (elements < 0) & ~np.isnan(points[:, 0])
        if is_loose.any():
            loose, rows = np.unique(points[is_loose], axis=0, return_inverse=True)
            nodes[is_loose] = len(mesh.points) + rows.ravel()
            self.mesh = MeshShape(np.r_[mesh.numbers, none[: len(loose)]], np.vstack([mesh.points, loose]), mesh.cells)
        return Placed(nodes, elements, points)


def picked(values: Array, places: Array) -> Array:
    """NaN where there is no place."""
    return np.append(values, np.nan)[places]


def _severest(rows: Array, severity: Array, count: int) -> Array:
    order = np.argsort(np.nan_to_num(severity, nan=-np.inf), kind="stable")
    places = np.full(count + 1, -1)
    places[rows[order]] = order  # the last to be written stays
    return places[:count]
