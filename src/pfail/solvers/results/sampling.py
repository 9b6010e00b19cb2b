"""A field at fixed points, whatever its mesh."""

import numpy as np
import scipy

from pfail.common.types import Array
from pfail.solvers.external import CallFailed
from pfail.solvers.results.model import ELEMENT, NODE, Values

_NEIGHBOURS = 10
_FLAT = 1e-7  # of the largest singular value; the places of a plate or a beam say nothing across it


def sampled(values: Values, places: Array | None, points: Array) -> Values:
    """A field at nodes is interpolated. An element's own values, as on a shell's two faces, would cancel in that.

    So there, a point takes all the values of the nearest place.
    """
    if places is None or np.isnan(places).any():
        raise CallFailed("its results have no coordinates, so take points out of the output", fatal=True)
    if "frd_node" in values.labels:
        raise CallFailed('a point within a beam or a shell would miss its bending, so add at = "points"', fatal=True)
    tree = scipy.spatial.KDTree(places)
    distances, nearest = tree.query(points)
    spacing = scipy.spatial.KDTree(np.unique(places, axis=0)).query(places[nearest], [*range(1, _NEIGHBOURS + 1)])[0]
    beyond = distances - np.where(np.isfinite(spacing), spacing, 0).max(axis=1)
    if beyond.max() > 0 and spacing[0, 1] < np.inf:
        furthest = points[beyond.argmax()].tolist()
        raise CallFailed(f"the point {furthest} lies far outside its mesh, so check its place and its unit", fatal=True)
    blank = np.full(len(places), np.nan)
    keys = np.nan_to_num(np.column_stack([values.labels.get(ELEMENT, blank), places]), nan=-1)
    _, groups, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    groups = groups.ravel()
    is_nodal = (counts[groups] == 1) & ~np.isnan(values.labels.get(NODE, blank))
    between = _interpolated(values.table[is_nodal], places[is_nodal], points) if is_nodal.any() else points
    each = [between[k, None] if is_nodal[row] else values.table[groups == groups[row]] for k, row in enumerate(nearest)]
    return Values({"point": np.repeat(np.arange(1.0, len(points) + 1), [*map(len, each)])}, np.vstack(each))


def _interpolated(table: Array, places: Array, points: Array) -> Array:
    """By a plane through the nearest places, which passes through any that a point lies on."""
    distances, rows = scipy.spatial.KDTree(places).query(points, range(1, min(_NEIGHBOURS, len(places)) + 1))
    reach = distances[:, -1:] + 1e-300
    weights = 1 / (distances / reach + 1e-4)
    terms = np.dstack([np.ones(rows.shape), (places[rows] - places[rows[:, :1]]) / reach[..., None]])
    at_the_point = np.column_stack([np.ones(len(points)), (points - places[rows[:, 0]]) / reach])
    shares = np.einsum("pt,ptn->pn", at_the_point, np.linalg.pinv(terms * weights[..., None], _FLAT)) * weights
    return np.einsum("pn,pnc->pc", shares, table[rows])
