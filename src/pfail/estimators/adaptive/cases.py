"""Sees that every case, as every record of a set, is tried before a run ends."""

from dataclasses import replace

import numpy as np

from pfail.common.types import Array
from pfail.estimators.adaptive.search import SearchPlan
from pfail.variables.mixture import rounded
from pfail.variables.space import Space

_LEFT_TO_CHANCE = 1.5  # calls for each case; the scored draws favour the untried ones, and count towards the answer


def with_untried_cases(searches: SearchPlan, space: Space, called: Array, drawn: Array) -> SearchPlan:
    """Each is tried at one of the points that have been `drawn`, which lie near failure."""
    for name in space.response_names:
        distribution = space.random.get(name)
        if distribution is None or not distribution.names_cases:
            continue
        states, column = distribution.states, space.columns[name].start
        tried = space.physical(called[:, : space.response_dim], space.response_names)[name]
        untried = states[~np.isin(distribution.from_standard(states), tried)]
        scores = space.scores(np.resize(drawn, (len(untried), drawn.shape[1]))).copy()
        scores[:, column] = untried
        points = rounded(space.from_scores(np.pad(scores, ((0, 0), (0, space.dim - scores.shape[1])))))
        count = len(drawn) if len(called) >= _LEFT_TO_CHANCE * len(states) else 0
        u = np.vstack([searches.u, points[:count, : space.response_dim]])
        searches = replace(searches, u=u, due=searches.due + len(untried))
    return searches
