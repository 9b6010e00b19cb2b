"""Whether a structure had already failed when its analysis stopped."""

from collections.abc import Mapping

import numpy as np

from pfail.common.errors import InputError
from pfail.common.types import Array, Arrays, Inputs
from pfail.problem.problem import Problem

_CAPACITIES, _WIDER = 64, 2.0  # samples, and their spread: the largest lies some 4.5 standard deviations out


def has_already_failed(problem: Problem, point: Inputs, so_far: Mapping[str, Array]) -> bool:
    """Only a check that holds unloaded counts, since more load cannot mend it. It must fail at every likely capacity.

    With time or evidence, more is asked of a call than whether it fails.
    """
    is_plain = problem.times is None and not (problem.evidence or problem.margin or problem.is_limit_state)
    if not (is_plain and so_far.keys() >= set(problem.checks.fields if problem.checks else problem.modes)):
        return False
    u = _WIDER * np.random.default_rng(0).standard_normal((_CAPACITIES, problem.space.dim))
    unloaded = {name: np.zeros_like(x) if name in _read(problem) else x for name, x in so_far.items()}
    try:
        r = problem.capacity.solve(problem.capacity_values(u)).values
        has_failed = (_demands(problem, point, u, dict(so_far)) >= r).all(axis=0)
        has_failed &= (_demands(problem, point, u, unloaded) < r).mean(axis=0) > 0.5
    except InputError:  # as when a check needs the whole of a history
        return False
    return any(has_failed[cut].all() for cut in problem.cut_sets)


def _read(problem: Problem) -> list[str]:
    return problem.checks.fields if problem.checks else list(problem.modes)


def _demands(problem: Problem, point: Inputs, u: Array, outputs: Arrays) -> Array:
    if not problem.checks:
        return np.array([[outputs[mode].max() for mode in problem.modes]])
    variables = problem.space.some(u, problem.checks.variables)
    variables |= {name: np.repeat(x, len(u), axis=0) for name, x in point.items() if name in variables}
    rows = range(len(u) if problem.checks.is_joint else 1)
    each = ({name: x[row : row + 1] for name, x in variables.items()} for row in rows)
    return np.vstack([problem.checks.demands([outputs], own) for own in each])
