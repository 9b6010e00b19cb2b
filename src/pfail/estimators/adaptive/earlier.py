"""Calls of other runs. They teach the surrogate and can stand in for the search, but are never scored."""

from dataclasses import dataclass

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.models.scales import Points, Views
from pfail.problem.functions import named_values
from pfail.problem.limit_state import LimitState
from pfail.problem.outputs import Outputs, unpack
from pfail.variables.mixture import rounded


@dataclass(frozen=True)
class Earlier:
    points: Points
    s: Array
    outputs: Outputs
    u: Array
    """The same points in this run's standard space. There are none if they may be another model's."""
    unsolved: Array
    """There too, the points at which the solver failed, nearest first."""
    counts_unsolved: bool
    unsolved_points: Points
    """The same from any source."""

    def __len__(self) -> int:
        return len(self.s)

    def responses_of(self, other: "Earlier", views: Views, its_views: Views) -> Array:
        """At these points, by an `other` model that may read fewer variables. NaN where it has no call."""
        found = np.full(self.s.shape, np.nan)
        if len(self) and len(other):
            rows = {point.tobytes(): row for row, point in enumerate(rounded(other.points.x))}
            for row, point in enumerate(rounded(views.columns_of(self.points, its_views))):
                if (match := rows.get(point.tobytes())) is not None:
                    found[row] = other.s[match]
        return found

    def unsolved_within(self, distance: float) -> Array:
        """Those that matter: all if they count as failures."""
        return self.unsolved[(np.linalg.norm(self.unsolved, axis=1) <= distance) | self.counts_unsolved]


def earlier_of(state: LimitState, views: Views, given: Arrays | None) -> Earlier:
    """`given` is from `pipeline.earlier`. An earlier release kept only the solved calls."""
    problem, nowhere = state.problem, np.zeros((0, state.solver_dim))
    counts_unsolved = problem.on_failure != "stop"
    if not given or not len(given["x"]):
        none = views.points(nowhere)
        return Earlier(none, np.zeros((0, state.modes)), [], nowhere, nowhere, counts_unsolved, none)
    points, s = views.from_physical(given["x"]), given["values"]
    packed = [given.get(f"outputs{row}") for row in range(len(s))]
    outputs: Outputs = [None if own is None else unpack(own.tobytes()) for own in packed]
    if problem.checks:
        outputs = named_values(problem.solver, s, outputs if any(outputs) else None)
        medians = state.variables(np.zeros((1, state.dim)))
        variables = {name: np.broadcast_to(x, (len(s), *x.shape[1:])) for name, x in medians.items()}
        s = problem.checks.demands(outputs, variables | views.named(points, variables))
    rows = np.flatnonzero(~np.isnan(s).any(axis=1))
    points, s, outputs = points[rows], s[rows], [outputs[row] for row in rows.tolist()]
    u, unsolved, failed = nowhere, nowhere, views.from_physical(given.get("unsolved", given["x"][:0]))
    if given.get("is_of_the_model") and views.has_inverse:
        u, unsolved = views.standard(points), views.standard(failed)
    unsolved = unsolved[np.argsort((unsolved**2).sum(axis=1), kind="stable")]
    return Earlier(points, -s if problem.is_limit_state else s, outputs, u, unsolved, counts_unsolved, failed)
