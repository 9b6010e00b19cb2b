"""A field at fixed points, whatever its mesh."""

import numpy as np

from pfail.common.types import Array
from pfail.solvers.external import CallFailed
from pfail.solvers.results.model import Values

_NEIGHBOURS = 10
_FLAT = 1e-7  # of the largest singular value; the places of a plate or a beam say nothing across it


def sampled(values: Values, places: Array | None, points: Array) -> Values:
    """By a plane through the nearest of its `places`, which passes through any that a point lies on."""
    from scipy.spatial import KDTree

    if places is None or np.isnan(places).any():
        raise CallFailed("its results have no coordinates, so take points out of the output", fatal=True)
    tree = KDTree(places)
    distances, rows = tree.query(points, range(1, min(_NEIGHBOURS, len(places)) + 1))
    spacing = tree.query(places[rows[:, 0]], [rows.shape[1]])[0][:, 0]
    if (distances[:, 0] > spacing).any():
        furthest = points[(distances[:, 0] - spacing).argmax()].tolist()
        raise CallFailed(f"the point {furthest} lies far outside its mesh, so check its place and its unit", fatal=True)
    reach = distances[:, -1:] + 1e-300
    weights = 1 / (distances / reach + 1e-4)
    terms = np.dstack([np.ones(rows.shape), (places[rows] - places[rows[:, :1]]) / reach[..., None]])
    at_the_point = np.column_stack([np.ones(len(points)), (points - places[rows[:, 0]]) / reach])
    shares = np.einsum("pt,ptn->pn", at_the_point, np.linalg.pinv(terms * weights[..., None], _FLAT)) * weights
    return Values({"point": np.arange(1.0, len(points) + 1)}, np.einsum("pn,pnc->pc", shares, values.table[rows]))
