"""An element's shape, from its nodes and its type."""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from pfail.common.types import Array
from pfail.problem.mesh import KINDS, Cells, rows_among

_SOLID = re.compile(r"(D?C|F|AC|COH)3D|SC[68]|CSS8")
_FLAT = re.compile(r"D?S[0-9]|STRI|M3D|R3D|C[PG]|D?CAX|DC2D|COH2D")
_CORNERS_OF_SOLIDS = {13: 5, 15: 6, 18: 6}


def dimension_of(element_type: str) -> int:
    """By its name in Abaqus and CalculiX."""
    name = element_type.strip().upper()
    if _SOLID.match(name):
        return 3
    return 2 if _FLAT.match(name) else 1


def cells_of(node_numbers: Array, nodes: Mapping[int, list[int]], dimensions: Mapping[int, int]) -> dict[str, Cells]:
    """`nodes` are by element. One with no dimension is taken for the commonest shape with so many."""
    by_kind: dict[str, dict[int, list[int]]] = defaultdict(dict)
    for element, own in nodes.items():
        dimension = dimensions.get(element) or (1 if len(own) < 3 else 3 if len(own) in (8, 10, 20, 27) else 2)
        fitting = [count for count in KINDS[dimension] if count <= len(own)]
        if fitting:
            count = _CORNERS_OF_SOLIDS.get(len(own), fitting[-1]) if dimension == 3 else fitting[-1]
            by_kind[KINDS[dimension][count]][element] = own[:count]
    found = {}
    for kind, elements in by_kind.items():
        numbers = np.array(list(elements.values()), dtype=float)
        rows = rows_among(node_numbers, numbers.ravel()).reshape(numbers.shape)
        rows = rows[:, [0, 2, 1]] if kind == "line3" else rows  # VTK has the middle node last
        is_whole = (rows >= 0).all(axis=1)
        found[kind] = Cells(np.array(list(elements), dtype=float)[is_whole], rows[is_whole])
    return found
