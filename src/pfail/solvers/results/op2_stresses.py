"""Where each type of Nastran element has its stresses in an .op2 file. They are in the element's own axes."""

import numpy as np

from pfail.common.types import Array
from pfail.solvers.external import CallFailed
from pfail.solvers.results.model import ELEMENT, NODE, Values

_RODS, _BEAM, _SHEAR_PANEL, _BAR = (1, 3, 10), 2, 4, 34
_SHELLS, _SHELLS_WITH_CORNERS = (33, 74), (64, 70, 75, 82, 144)
_LAYERS, _SOLIDS = (95, 96, 97, 98, 232, 233), (39, 67, 68, 255)
_WITH_NO_STRESS = (11, 12, 13, 14, 38, 40, 102)  # springs, gaps and bushes give forces under that name
_XX, _YY, _ZZ, _XY, _XZ, _YZ = range(6)


def stresses(kind: int, words: Array) -> Values | None:
    """`words` has a row for each element of that type. A place is a centre or a corner, on each face or fibre."""
    reals, elements, none = words.view("<f4").astype(float), words[:, 0] // 10, np.zeros((len(words), 1))
    if kind in _RODS:
        return _at(elements, none, {_XX: reals[:, 1:2], _XY: reals[:, 3:4]})
    if kind == _SHEAR_PANEL:
        return _at(elements, none, {_XY: reals[:, 1:2]})
    if kind == _BAR:
        return _at(elements, none, {_XX: reals[:, [1, 2, 3, 4, 9, 10, 11, 12]] + reals[:, 5:6]})
    if kind == _BEAM:
        stations, nodes = reals[:, 1:].reshape(-1, 11, 10), words[:, 1::10]
        values = _at(elements, np.repeat(nodes, 4, axis=1), {_XX: stations[..., 2:6].reshape(-1, 44)})
        return values.at(np.flatnonzero(np.repeat((nodes > 0) | (stations[..., 1] > 0), 4)))
    if kind in (*_SHELLS, *_SHELLS_WITH_CORNERS):
        return _of_shells(elements, words, reals, has_corners=kind in _SHELLS_WITH_CORNERS)
    if kind in _LAYERS:
        values = _at(elements, none, {k: reals[:, 2 + j, None] for j, k in enumerate((_XX, _YY, _XY, _XZ, _YZ))})
        return Values({ELEMENT: values.labels[ELEMENT], "point": words[:, 1].astype(float)}, values.table)
    if kind in _SOLIDS:
        places = reals[:, 4:].reshape(len(words), -1, 21)
        columns = {_XX: 1, _XY: 2, _YY: 9, _YZ: 10, _ZZ: 15, _XZ: 16}
        return _at(elements, words[:, 4::21], {k: places[..., column] for k, column in columns.items()})
    if kind in _WITH_NO_STRESS:
        return None
    raise CallFailed(f"pfail cannot read the stresses of Nastran's element type {kind}", fatal=True)


def _of_shells(elements: Array, words: Array, reals: Array, has_corners: bool) -> Values:
    places = (reals[:, 2:] if has_corners else reals).reshape(len(words), -1, 17)
    nodes = np.zeros(places.shape[:2])
    nodes[:, 1:] = words[:, 19::17]
    faces = places[..., 1:].reshape(len(words), -1, 8)
    return _at(elements, np.repeat(nodes, 2, axis=1), {_XX: faces[..., 1], _YY: faces[..., 2], _XY: faces[..., 3]})


def _at(elements: Array, nodes: Array, components: dict[int, Array]) -> Values:
    """Each component has a column for each of an element's places. A node of 0 stands for its centre."""
    shape = next(iter(components.values())).shape
    table = np.zeros((shape[0] * shape[1], 6))
    for k, values in components.items():
        table[:, k] = values.ravel()
    at_nodes = np.where(nodes > 0, nodes, np.nan) + np.zeros(shape)
    return Values({ELEMENT: np.repeat(elements, shape[1]).astype(float), NODE: at_nodes.ravel()}, table)
