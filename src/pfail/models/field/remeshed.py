"""Where a model fails whose mesh changes from call to call. Its places have only coordinates in common."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.models.field.layout import Layout
from pfail.problem.outputs import output_of, points_of

_ONE_PLACE = 0.1  # of the mesh's size


class Worst(NamedTuple):
    output: str
    at: Array
    size: float


def worst_places(layout: Layout, values: Arrays, outputs: Arrays) -> dict[str, Worst]:
    """For each peak over an output with coordinates. `values` has one call's arrays and the variables."""
    values, found = values | {name: formula(values) for name, formula in layout.learnt.items()}, {}
    for name, reduction, inner in layout.reduce(values):
        usage = (reduction.sign * inner).max(axis=0)
        for stored in map(layout.output_of, layout.learnt_in(reduction.inner) if reduction.operation.is_peak else ()):
            points = points_of(outputs, stored)
            if points is not None and len(points) == len(usage):
                found[name] = Worst(output_of(stored), points[usage.argmax()], float(np.ptp(points, axis=0).max()))
    return found


def clusters(each: list[Worst], shares: Array) -> Iterator[tuple[Worst, float]]:
    """Each place that stands for those near it, and their whole share."""
    points, left = np.array([worst.at for worst in each]), shares.copy()
    while left.any():
        leader = each[int(left.argmax())]
        is_near = ~(np.linalg.norm(points - leader.at, axis=1) > _ONE_PLACE * leader.size)
        yield leader, float(left[is_near].sum())
        left[is_near] = 0
