"""The shape of a solver's mesh, which is kept for pictures."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pfail.common.types import Array, Arrays

# By dimension and count of nodes, under meshio's names. An element with more nodes is cut to the next that is here.
KINDS = {
    0: {1: "vertex"},
    1: {2: "line", 3: "line3"},
    2: {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"},
    3: {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10", 20: "hexahedron20"},
}
DIMENSIONS = {kind: dimension for dimension, own in KINDS.items() for kind in own.values()}
_NUMBERS = ".numbers"


class Cells(NamedTuple):
    """Elements of one kind."""

    numbers: Array
    nodes: Array
    """For each, the rows of its nodes, in VTK's order."""


@dataclass(frozen=True)
class MeshShape:
    numbers: Array
    """Of the nodes."""
    points: Array
    cells: Mapping[str, Cells]

    @classmethod
    def empty(cls) -> Self:
        return cls(np.zeros(0), np.zeros((0, 3)), {})

    @property
    def element_numbers(self) -> Array:
        """One kind after another."""
        return np.concatenate([np.zeros(0), *(own.numbers for own in self.cells.values())])

    def to_arrays(self) -> Arrays:
        arrays = {"numbers": self.numbers, "points": self.points}
        for kind, own in self.cells.items():
            arrays |= {kind: own.nodes.astype(np.int32), kind + _NUMBERS: own.numbers}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        cells = {kind: Cells(arrays[kind + _NUMBERS], arrays[kind]) for kind in DIMENSIONS if kind in arrays}
        return cls(arrays["numbers"], arrays["points"], cells)


def rows_among(known: Array, numbers: Array) -> Array:
    """Where each of the `numbers` stands in `known`. It is −1 for one that is not there."""
    if not len(known):
        return np.full(len(numbers), -1)
    order = np.argsort(known, kind="stable")
    rows = order[np.minimum(np.searchsorted(known, numbers, sorter=order), len(order) - 1)]
    return np.where(known[rows] == numbers, rows, -1)
