"""Ties a coarse model to the fine one, through the points at which both have been solved."""

from typing import NamedTuple

import numpy as np

from pfail.common.types import Array
from pfail.models.input_transforms import InputTransforms, Points
from pfail.models.model import Model
from pfail.models.multi_fidelity import Pairs
from pfail.variables.mixture import rounded

_SLIGHTLY_WORSE = 0.05  # of the responses' scatter; so little worse, a coarse model still saves the search's calls


class Solved(NamedTuple):
    """One model's calls. `s` has a column for each mode."""

    input_transforms: InputTransforms
    points: Points
    s: Array

    def rows_by_point(self, names: list[str]) -> dict[bytes, int]:
        """By the values of these inputs. Any other input is a constant, and must have today's value."""
        values = self.input_transforms.by_name(self.points.x)
        today = self.input_transforms.by_name(self.input_transforms.median.x)
        is_current = np.ones(len(self.s), dtype=bool)
        for name in values.keys() - names:
            is_current &= (values[name] == today[name]).all(axis=1)
        x = rounded(np.hstack([np.zeros((len(self.s), 0)), *(values[name] for name in names)]))
        return {x[row].tobytes(): row for row in np.flatnonzero(is_current).tolist()}


def paired(fine: Solved, coarse: Solved) -> Pairs:
    names = [name for name in fine.input_transforms.names if name in coarse.input_transforms.names]
    fine_rows, coarse_rows = fine.rows_by_point(names), coarse.rows_by_point(names)
    shared = [point for point in fine_rows if point in coarse_rows]
    rows = np.array([fine_rows[point] for point in shared], dtype=int)
    return Pairs(fine.points[rows], fine.s[rows], coarse.s[[coarse_rows[point] for point in shared]])


def linked(alone: Model, coarse: Model, pairs: Pairs, near_failure: Array) -> Model:
    """With the `coarse` model behind each mode that it makes surer at the points `near_failure`, if any are known."""
    links = pairs.links(alone.input_transforms, np.flatnonzero(alone.regressed).tolist())
    if not (links and len(near_failure)):
        return alone.linked(links, coarse)
    with_it = _spreads(alone.linked(links, coarse), near_failure)
    is_surer = with_it <= _spreads(alone, near_failure) + _SLIGHTLY_WORSE * pairs.fine.std(axis=0)
    return alone.linked({mode: link for mode, link in links.items() if is_surer[mode]}, coarse)


def _spreads(model: Model, u: Array) -> Array:
    """Each mode's typical one, in the response's own units."""
    posterior = model(u)
    return np.median(np.abs(posterior.shifted(1).likeliest() - posterior.likeliest()), axis=0)
